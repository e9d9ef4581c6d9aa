"""Classes with no order: the multinomial logit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.inference.laws.base import Information, Law, Observed

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Categorical(Law):
    """The first class has the score 0. The predictor is the score of the second, and the extras are the others'."""

    link, step, dispersed = "logit", 1.0, False

    def __init__(self, levels: Sequence[str]) -> None:
        self.names, self.classes = tuple(levels[2:]), len(levels)

    def _log_chances(self, predictor: Tensor, extras: Tensor) -> Tensor:
        """The log chance of each class, (..., class, row)."""
        scores = torch.broadcast_tensors(predictor.new_zeros(()), predictor, *extras.unbind(-2))
        return torch.log_softmax(torch.stack(scores, dim=-2), dim=-2)

    def _own(self, by_class: Tensor, seen: Observed) -> Tensor:
        """Each row's value for its class."""
        return by_class.gather(-2, seen.low.long().clamp(min=0).expand_as(by_class[..., 0, :])[..., None, :])[..., 0, :]

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return self._own(self._log_chances(predictor, extras), seen)

    def blocks(self, predictor: Tensor, extras: Tensor) -> Tensor:
        """Each row's information about the scores, (..., score, score, row)."""
        chance = self._log_chances(predictor, extras).exp()
        # One less a chance is taken as the sum of the others, which keeps its precision near 1.
        others = (1 - torch.eye(self.classes, dtype=chance.dtype)[1:]) @ chance
        own = torch.eye(self.classes - 1, dtype=torch.bool)[..., None]
        return chance[..., 1:, None, :] * torch.where(own, others[..., None, :, :], -chance[..., None, 1:, :])

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        blocks = self.blocks(predictor, extras)
        others = (blocks[..., 1:, 0, :], blocks[..., 1:, 1:, :]) if self.names else ()
        return Information(blocks[..., 0, 0, :], *others)

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """Those of each class's share of the unit interval, with the classes in their order."""
        edges = torch.special.ndtri(
            pad(self._log_chances(predictor, extras).exp().cumsum(-2).clamp(max=1), (0, 0, 1, 0))
        )
        return self._own(edges[..., :-1, :], seen), self._own(edges[..., 1:, :], seen)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return self._log_chances(predictor, extras).exp().mT

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        scores = self._log_chances(predictor, extras).mT
        return (scores + torch.as_tensor(rng.gumbel(size=scores.shape))).argmax(-1).double()

    def working(self, seen: Observed) -> Tensor:
        return torch.zeros_like(seen.low)

    def constrain(self, extras: Tensor) -> Tensor:
        return extras

    def unconstrain(self, values: Tensor) -> Tensor:
        return values

    def sides(self, seen: Observed) -> Tensor:
        return 2 * (seen.low == 1).double() - 1

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        """How far each row's own class outscores each other."""
        from scipy import sparse

        classes, rivals = seen.low.numpy(), range(self.classes)
        return [
            sparse.vstack([sparse.diags_array((classes == own) - float(own == rival)) for rival in rivals], "csr")
            for own in rivals[1:]
        ]

    def events(self, seen: Observed) -> float:
        """Those of the rarest class, for each class that has coefficients."""
        return float(class_counts(seen, self.classes).min()) * (self.classes - 1)


def class_counts(seen: Observed, classes: int) -> Tensor:
    return torch.bincount(seen.low.long(), seen.frequency, minlength=classes).double()
