"""The law of one row's response, given its predictor: what every model of this family supplies.

A *predictor* is (..., row), with any offset added. A law's *extras*, such as a shape or the cuts, are unconstrained,
and are (..., extra, 1), or (..., extra, row) where they differ among rows. All tensors are float64.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Rows

Kind = Literal["exact", "above", "below", "between"]
LARGEST_SCORE = 8.0


class Observed(NamedTuple):
    """What was seen in each row. Each tensor broadcasts against a predictor.

    Attributes:
        low, high: The response's range, on the law's own scale. They are equal for a count or a class.
        size: The number of trials, or a number's precision weight. Otherwise 1.
        kind: The kind of range that every row has, if that is known. It only saves work.
    """

    low: Tensor
    high: Tensor
    size: Tensor
    kind: Kind | None = None

    def take(self, rows: Rows) -> "Observed":
        return Observed(self.low[..., rows], self.high[..., rows], self.size[..., rows], self.kind)

    def recorded(self) -> Tensor:
        """One finite value of each range: its middle, or its closed end."""
        low, high = self.low, self.high
        return ((torch.where(low.isinf(), high, low) + torch.where(high.isinf(), low, high)) / 2).nan_to_num(0, 0, 0)

    def kinds(self) -> dict[Kind, Tensor]:
        """Which rows are of each kind."""
        exact, above = self.low == self.high, self.high.isinf()
        below = self.low.isinf() & ~above
        return {"exact": exact, "above": above, "below": below, "between": ~(exact | above | below)}


class Information(NamedTuple):
    """The expected information in blocks.

    Attributes:
        predictor: (..., row).
        cross: (..., extra, row), between the extras and each row's predictor. None where that is zero.
        extras: (..., extra, extra), summed over the rows. None where there are no extras, or their weight is flat.
    """

    predictor: Tensor
    cross: Tensor | None = None
    extras: Tensor | None = None


class Law:
    """It holds no data, so one law serves any rows, tables and devices.

    Attributes:
        names: The extras, as they are reported.
        discrete: Whether the fiducial density is the likelihood times Jeffreys' `det(I)^½`. For numbers it is the
            likelihood times the Jacobian of the uncensored equation, which is flat in the extras.
    """

    names: tuple[str, ...] = ()
    discrete = True
    largest_mean = math.inf

    def observe(self, data: Equation) -> Observed:
        y = data.y[:, 0].contiguous()
        return Observed(y, y, torch.ones_like(y) if data.trials is None else data.trials)

    def log_likelihood(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        """(..., row), with all its constants. It is differentiable, and runs on any device."""
        raise NotImplementedError

    def slopes(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of `log_likelihood` in the predictor."""
        raise NotImplementedError

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """For a number, that of an uncensored row, up to a constant of the noise law."""
        raise NotImplementedError

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The I of a discrete law's weight, `det(I)^½`."""
        return self.information(seen, predictor, extras)

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """The range of each row's normal score, `Φ⁻¹(F)`. Its ends may be equal or infinite. On the CPU only."""
        raise NotImplementedError

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        """The mean count or number, or the chance of a success: (..., row). Class chances are (..., row, class)."""
        raise NotImplementedError

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        """New responses, (..., row), none of them censored. Only `seen.size` is used."""
        raise NotImplementedError

    def working(self, seen: Observed) -> Tensor:
        """A rough value of each row's predictor, (row,), for least squares to give a start."""
        raise NotImplementedError

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        """Rough extras, (extra,), to go with a rough predictor, (row,)."""
        return predictor.new_zeros(len(self.names))

    def constrain(self, extras: Tensor) -> Tensor:
        """The reported values of extras that are laid out as (..., extra)."""
        return extras.exp()

    def unconstrain(self, values: Tensor) -> Tensor:
        return values.log()

    def sides(self, seen: Observed) -> Tensor:
        """(row,): 1 where a larger predictor always fits better, −1 where a smaller one does, and otherwise 0."""
        raise NotImplementedError

    def events(self, seen: Observed) -> float:
        """How many events the rows hold: what the precision rests on."""
        raise NotImplementedError


def draw_scores(low: Tensor, high: Tensor, uniform: Tensor) -> Tensor:
    """Standard normal values within their ranges, from uniform ones: randomised quantile residuals."""
    side = torch.where(low + high > 0, -1.0, 1.0)
    ends = [torch.erfc(end * side * -math.sqrt(0.5)) / 2 for end in (low, high)]
    scores = torch.special.ndtri(torch.lerp(ends[0], ends[1], uniform)) * side
    return torch.where(low == high, low, scores).clamp(-LARGEST_SCORE, LARGEST_SCORE)
