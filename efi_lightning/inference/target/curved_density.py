"""The density of ranges about a nonlinear equation, whose parameters may lie along a curved ridge."""

import math

from torch import Tensor

from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.target.density import WeightedDensity
from efi_lightning.inference.target.likelihood import Likelihood


class CurvedDensity(WeightedDensity):
    """The exact method's samplers can follow the surface of its fitted values.

    `region` holds one name of each fit, and one side of any edge.
    """

    smooth = steerable = False

    def __init__(self, likelihood: Likelihood, mode: Mode, region: Region | None = None) -> None:
        super().__init__(likelihood, mode)
        self._embed = likelihood.embedding(mode)
        self._region = region if region and (len(region.walls) or region.shut is not None) else None

    def log_prob(self, points: Tensor) -> Tensor:
        found = super().log_prob(points)
        if self._region is None:
            return found
        return found.masked_fill(~self._region.holds(self.parameters(points)[:, : len(self._region.low)]), -math.inf)

    def embed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        place, jacobian = self._embed(self.mode.free + points @ self.mode.root)
        return place, self.mode.root @ jacobian

    def guide(self, points: Tensor) -> Tensor:
        return self.target.log_likelihood(self.mode.free + points @ self.mode.root)
