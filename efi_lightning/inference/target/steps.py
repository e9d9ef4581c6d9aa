"""The density of a model that jumps at a change point."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.outcome import Outcome
from efi_lightning.exact.independence import IndependenceSampler
from efi_lightning.inference.search.cells import Cells
from efi_lightning.inference.search.thresholds import Threshold

OVERHANG = 0.1  # of a gap between rows: so many of its draws go to each of its ends
JUMPS = "The equation jumps at {}, which EFI cannot follow."


class StepDensity(Density):
    """Its points are those of the `cells`, which propose them.

    Args:
        equation, x: What jumps, in its parameters' own units, and its columns.
        constrain: From points to the reported parameters.
    """

    def __init__(
        self,
        cells: Cells,
        log_density: Callable[[Tensor], Tensor],
        equation: GeneratingEquation,
        x: Tensor,
        constrain: Callable[[Tensor], Tensor],
    ) -> None:
        self.cells, self._log_density, self._equation, self._x, self._constrain = (
            cells,
            log_density,
            equation,
            x,
            constrain,
        )
        self.rows = x.shape[1]

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        yield "cells", IndependenceSampler(self, rng, given=self.cells)

    def log_prob(self, points: Tensor) -> Tensor:
        outside = ~self.cells.surface.region.holds(self.cells.coordinates.constrain(points))
        return self._log_density(points).nan_to_num(-math.inf, -math.inf, -math.inf).masked_fill(outside, -math.inf)

    def parameters(self, points: Tensor) -> Tensor:
        """All values in a gap fit alike, so some of its draws go to each end, and an interval holds the whole gap."""
        theta = self._constrain(points).clone()
        for threshold in (one for one in self.cells.thresholds if not one.sloping):
            value, breaks = theta[..., threshold.index].contiguous(), threshold.breaks
            above = torch.searchsorted(breaks, value).clamp(1, len(breaks) - 1)
            low, high = breaks[above - 1], breaks[above]
            along = (value - low) / (high - low) * (1 + 2 * OVERHANG) - OVERHANG
            first, last = (0.0, 1 - 1e-9) if self._holds_lower_end(threshold) else (1e-9, 1.0)
            theta[..., threshold.index] = torch.lerp(low, high, along.clamp(first, last))
        return theta

    def _holds_lower_end(self, threshold: Threshold) -> bool:
        low, high = threshold.breaks[(len(threshold.breaks) - 1) // 2 :][:2]
        points = self.cells.best.repeat(2, 1)
        points[:, threshold.index] = torch.stack([low, (low + high) / 2])
        return torch.equal(
            *self._equation(self._x, low.new_ones(2, self.rows), points[:, None, : len(self._equation.names)])
        )


def warn_at_the_ends(thresholds: list[Threshold], outcome: Outcome) -> None:
    for threshold in thresholds:
        name, breaks = outcome.names[threshold.index], threshold.breaks
        low, high = np.quantile(outcome.draws[..., threshold.index], [0.025, 0.975])
        if len(breaks) > 3 and (low < breaks[1] or high > breaks[-2]):
            outcome.warnings.append(
                f"The interval of {name} reaches the end of the data. The intervals assume that there is a change "
                f"between {breaks[0]:.6g} and {breaks[-1]:.6g}, and the data may hold none."
            )
