"""How a network's output f meets the rows: as a mean, as log odds, or as the log of the noise's scale."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from efi_lightning.core.design import Rows


@dataclass(frozen=True)
class Loss:
    """`y` and `offset` are (row,), and f is (network, row). The law of y depends on `f + offset`."""

    y: Tensor
    offset: Tensor

    def take(self, rows: Rows) -> Self:
        return replace(self, y=self.y[rows], offset=self.offset[rows])

    def deviance(self, f: Tensor) -> Tensor:
        """Minus twice each row's log likelihood, but for a constant."""
        raise NotImplementedError

    def slopes(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score and Fisher information."""
        raise NotImplementedError

    def steepness(self, score: Tensor, information: Tensor) -> Tensor:
        """Each row's curvature for a step of descent."""
        return information


class Squares(Loss):
    """Normal noise about f. Its variance is in the rows' weights."""

    def deviance(self, f: Tensor) -> Tensor:
        return (self.y - self.offset - f).square_()

    def slopes(self, f: Tensor) -> tuple[Tensor, Tensor]:
        return self.y - self.offset - f, torch.ones_like(f)


class Classes(Loss):
    """y is 1 with log odds f, and otherwise 0."""

    def deviance(self, f: Tensor) -> Tensor:
        return 2 * torch.nn.functional.softplus((f + self.offset) * (1 - 2 * self.y))

    def slopes(self, f: Tensor) -> tuple[Tensor, Tensor]:
        chance = torch.sigmoid(f + self.offset)
        return self.y - chance, (chance * (1 - chance)).clamp_(min=1e-5)


class Spread(Loss):
    """y is the square of a normal number whose sd is exp(f)."""

    def deviance(self, f: Tensor) -> Tensor:
        return 2 * (f + self.offset) + self.y * torch.exp(-2 * (f + self.offset))

    def slopes(self, f: Tensor) -> tuple[Tensor, Tensor]:
        return self.y * torch.exp(-2 * (f + self.offset)) - 1, torch.full_like(f, 2.0)

    def steepness(self, score: Tensor, information: Tensor) -> Tensor:
        # Midway to the observed information. The expected one overshoots by far where the sd is too small.
        return information / 2 + score + 1
