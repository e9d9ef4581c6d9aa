"""The likelihood of normal errors that are correlated, about any predictor and with any formula for σ."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.predictors.layout import Layout, Spread
from efi_lightning.inference.serial.structures import Structure
from efi_lightning.inference.serial.windows import Windows
from efi_lightning.inference.target.regression import Regression

STEP = 1e-5  # of the differences that give the innovations' slopes in the errors' own parameters


class CorrelatedRows(LawRows):
    """Each row's term is its density given the rows before it. No series may be divided among groups.

    `free` ends with the structure's coordinates. The weight is that of independent errors, times the structure's.
    """

    law: LocationScale

    def __init__(
        self, layout: Layout, regression: Regression, start: Tensor, structure: Structure, windows: Windows, own: Tensor
    ) -> None:
        super().__init__(layout, regression, start)
        self.structure, self.windows, self.start = structure, windows, torch.cat([self.start, own])

    def innovations(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """(..., point, row), and the log of each one's slope in its own response."""
        taps, (errors, log_slopes) = self.taps(free), self.scaled_errors(free, effects)
        return self.windows.whiten(taps, errors), log_slopes + self.windows.log_scales(taps)

    def scaled_errors(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Likewise, for the errors over their sd."""
        predictor, extras = self.parts(free, effects)
        log_slopes = (self.seen.size.log() / 2 - self.law.log_scale(extras)).expand(len(free), -1)
        return (self.seen.low - predictor) * log_slopes.exp(), log_slopes

    def taps(self, free: Tensor) -> Tensor:
        return self.structure.taps(self.structure.state(free[:, len(self.names) :])[0], self.windows)

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        scores, log_slopes = self.innovations(free, effects)
        return log_slopes - (scores.square() + math.log(math.tau)) / 2

    def pull(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        return self.structure.state(free[:, len(self.names) :])[1]

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        return super().log_jacobian(free, scales, effects) + self.pull(free, effects)

    def steering(self, free: Tensor, spread: Spread, effects: Sequence[Tensor]) -> Tensor:
        return spread.rough_jacobian + self.pull(free, effects)

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The mean's parameters are orthogonal to the errors', whose information is Gauss and Newton's."""
        regression, size, taps = self.regression, self.size, self.taps(free)
        root = self.root_weights(free, effects)
        _, fixed, slopes = regression.mean.linearise(
            self.table.x, free[:, :size], regression.inside(self.shifts(free, effects))
        )
        whitened = self.windows.whiten(taps, (fixed[0] * root)[:, None])[:, 0].T
        columns = [
            self.windows.whiten(taps, (e.x * slopes[e.parameter] * root).view(1, -1))[0] for e in self.layout.effects
        ]
        count = free.shape[1] - size
        ways = STEP * torch.eye(free.shape[1], dtype=free.dtype)[size:]
        scores, log_slopes = self.innovations(torch.cat([free, free + ways]), effects)
        changes = torch.cat([scores[1:] - scores[0], log_slopes[1:] - log_slopes[0]], dim=1).T / STEP
        # Where a correlation is all but 1, its weight is all that holds its coordinate.
        weight = torch.eye(count, dtype=free.dtype)[len(self.names) - size :]
        own = torch.linalg.qr(torch.cat([changes, weight]), mode="r").R
        return torch.cat([pad(whitened, (0, count)), pad(own, (size, 0))]), columns

    def parameters(self, free: Tensor, scales: Sequence[Tensor]) -> Tensor:
        """The regression's, the structure's, and then the spreads."""
        own = self.structure.values(self.structure.state(free[:, len(self.names) :])[0])
        return torch.cat([self.regression.constrain(self.plain(free)), own, *scales], dim=-1)
