"""The part of the parameters' space that a search or a sampler keeps to."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.problem import Bounds


@dataclass(frozen=True)
class Region:
    """A box, less what lies behind any wall, less the piece that is shut.

    Attributes:
        low, high: (parameter,).
        walls, offsets: (wall, parameter) and (wall,). A point is inside while `walls @ point >= offsets`.
        shut: Rows of signs, (row, parameter), with zeros for the parameters that do not count. A point is in the shut
            piece when it has at least one of the signs in every row.
    """

    low: Tensor
    high: Tensor
    walls: Tensor
    offsets: Tensor
    shut: Tensor | None = None

    @classmethod
    def of(cls, equation: GeneratingEquation) -> "Region":
        """The region just inside the model's own constraints."""
        low, high = (
            torch.tensor([float(getattr(one, side, default)) for one in equation.space.values()], dtype=torch.float64)
            for side, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        size = torch.maximum(low.nan_to_num(0.0, 0.0, 0.0).abs(), high.nan_to_num(0.0, 0.0, 0.0).abs())
        margin = 1e-13 * size + 1e-300
        return cls(low + margin, high - margin, low.new_zeros(0, len(low)), low.new_zeros(0))

    def within(self, names: tuple[str, ...], bounds: Bounds) -> "Region":
        low, high = self.low.new_tensor([bounds.get(name, (-math.inf, math.inf)) for name in names]).T
        return replace(self, low=torch.maximum(self.low, low), high=torch.minimum(self.high, high))

    def clamp(self, points: Tensor) -> Tensor:
        return points.clamp(self.low, self.high)

    def holds(self, points: Tensor) -> Tensor:
        inside = ((points >= self.low) & (points <= self.high)).all(-1)
        if len(self.walls):
            inside &= (points @ self.walls.T >= self.offsets).all(-1)
        return inside if self.shut is None else inside & ~self.shuts(points)

    def shuts(self, points: Tensor) -> Tensor:
        if self.shut is None:
            return torch.zeros_like(points[..., 0], dtype=torch.bool)
        return (points[..., None, :] * self.shut > 0).any(-1).all(-1)
