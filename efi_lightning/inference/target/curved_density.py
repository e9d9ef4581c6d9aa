"""The density of ranges about a nonlinear equation, whose parameters may lie along a curved ridge."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from efi_lightning.core.density import Chains
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.target.density import Peak, WeightedDensity
from efi_lightning.inference.target.likelihood import Likelihood


class CurvedDensity(WeightedDensity):
    """It leaves the choice to the exact method's own samplers, which follow the surface of the fitted values.

    `region` holds one name of each fit, and one side of any edge.
    """

    def __init__(self, likelihood: Likelihood, peak: Peak, region: Region | None = None) -> None:
        super().__init__(likelihood, peak)
        self._surface = likelihood.surface(peak)
        self._region = region if region and (len(region.walls) or region.shut is not None) else None

    def log_prob(self, points: Tensor) -> Tensor:
        found = super().log_prob(points)
        if self._region is None:
            return found
        return found.masked_fill(~self._region.holds(self.parameters(points)[:, : len(self._region.low)]), -math.inf)

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        return iter(())

    def embed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        place, jacobian = self._surface(self.peak.free + points @ self.peak.root)
        return place, self.peak.root @ jacobian

    def guide(self, points: Tensor) -> Tensor:
        return self.target.log_likelihood(self.peak.free + points @ self.peak.root)
