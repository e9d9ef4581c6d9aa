"""The partial likelihood, under Jeffreys' weight."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from efi_lightning.inference.hazards.risk_sets import RiskSets
from efi_lightning.inference.search.newton import NEWTON_STEPS, Mode, maximise
from efi_lightning.inference.target.base import Target
from efi_lightning.inference.target.weight import half_log_det

SHARED = 8  # points that share one pass over the columns, which on a large table is half of their cost
FLAT = 1e-9  # information for each event, about columns of unit spread, that is all rounding


class Partial(Target):
    """`x`, (row, column), and `offset` are in the table's order.

    Attributes:
        tilt: The slope of the log weight, where events are so many that it is straight across the density.
        cut: The log of a further factor of the weight.
    """

    tilt: Tensor | None = None
    cut: Callable[[Tensor], Tensor] | None = None

    def __init__(self, names: Sequence[str], sets: RiskSets, x: Tensor, offset: Tensor) -> None:
        self.names, self.sets, self.rows = tuple(names), sets, len(offset)
        # A stratum's own level is its baseline's, so taking it out changes nothing and keeps the precision.
        strata, values = torch.as_tensor(sets.strata), torch.column_stack([x, offset])[sets.order]
        sizes = torch.bincount(strata).clamp(min=1)[:, None]
        values = (
            values - (values.new_zeros(len(sizes), values.shape[1]).index_add_(0, strata, values) / sizes)[strata]
        ).T
        self.x, self.offset, self._spread = (
            values[:-1].contiguous(),
            values[-1].contiguous(),
            x.std(0) if names else x[0],
        )
        self._of_events = values[:, sets.events].sum(-1)

    def predictor(self, free: Tensor) -> Tensor:
        return torch.addmm(self.offset, free, self.x)

    def log_likelihood(self, free: Tensor) -> Tensor:
        parts = self.predictor(free).split(super().batch)
        totals = torch.cat([self.sets.log_totals(part).sum(-1) for part in parts])
        return free @ self._of_events[:-1] + self._of_events[-1] - totals

    @property
    def batch(self) -> int:
        return super().batch if self.tilt is None else max(super().batch, SHARED)

    def information(self, free: Tensor) -> Tensor:
        return self.sets.moments(self.predictor(free), self.x)[1]

    def log_weight(self, free: Tensor) -> Tensor:
        if self.tilt is not None:
            return free @ self.tilt
        return half_log_det(self.information(free)) + self.rough_weight(free)

    def rough_weight(self, free: Tensor) -> Tensor:
        return super().rough_weight(free) if self.cut is None else self.cut(free)

    def curvature(self, free: Tensor, root: Tensor) -> Tensor:
        return root @ self.information(free[None])[0] @ root.T

    def best_fit(self, free: Tensor, root: Tensor, steps: int = NEWTON_STEPS, plateau: bool = False) -> Mode:
        def derivatives(free: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
            means, information = self.sets.moments(self.predictor(free[None]), self.x)
            return root @ (self._of_events[:-1] - means[0].sum(-1)), root @ information[0] @ root.T

        return maximise(self.log_likelihood, self.rows, free, root, derivatives, steps=steps, plateau=plateau)

    def start(self) -> tuple[Tensor, Tensor, Tensor]:
        """No effect, a root of the covariance there, and the directions, (direction, column), that no risk set sees."""
        free, unit = self.x.new_zeros(len(self.x)), self._spread.where(self._spread > 0, 1.0)
        values, vectors = torch.linalg.eigh(self.information(free[None])[0] / unit / unit[:, None])
        seen = values > FLAT * len(self.sets.events)
        return free, vectors.T[seen] * values[seen, None].rsqrt() / unit, vectors.T[~seen]
