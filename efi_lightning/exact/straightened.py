"""A density whose axes are each bent so that it is nearly normal along them."""

import torch
from torch import Tensor

from efi_lightning.core.density import Density

PROBE_DISTANCE = 2.0  # in standard deviations
KNEE = 1.5  # in standard deviations: about where an axis passes from its central slope to that of its tail
MOST_BEND = 0.85  # below 1, so that the map stays increasing: its slope is at least 1 − this


class Straightened(Density):
    """A point u is the inner density's `scale × (u + bend × (√(u² + KNEE²) − KNEE))`, axis by axis.

    The inner one must have its peak at the origin, and unit curvature there. A group with one event or none has a steep
    side and a long tail, which would otherwise cost a sampler short steps and long paths.
    """

    def __init__(self, inner: Density) -> None:
        self.inner, self.rows, self.covariance = inner, inner.rows, inner.covariance
        axes = PROBE_DISTANCE * torch.eye(len(self.covariance), dtype=torch.float64)
        found = torch.cat([inner.log_prob(part) for part in inner.chunks(torch.cat([0 * axes[:1], axes, -axes]))])
        # How far out a normal law would have fallen as much.
        up, down = (2 * (found[0] - found[1:])).clamp(0.5, 25).sqrt().view(2, -1)
        curve_up, curve_down = ((reach.square() + KNEE**2).sqrt() - KNEE for reach in (up, down))
        self.bend = ((down - up) / (curve_up + curve_down)).clamp(-MOST_BEND, MOST_BEND)
        self.scale = 2 * PROBE_DISTANCE / (up + down + self.bend * (curve_up - curve_down))

    def _inner(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inner points, their slopes over `scale`, and the slopes of those."""
        root = (points.square() + KNEE**2).sqrt()
        inner = self.scale * (points + self.bend * (root - KNEE))
        return inner, 1 + self.bend * points / root, self.bend * KNEE**2 / root**3

    def parameters(self, points: Tensor) -> Tensor:
        return self.inner.parameters(self._inner(points)[0])

    def log_prob(self, points: Tensor) -> Tensor:
        inner, slope, _ = self._inner(points)
        return self.inner.log_prob(inner) + slope.log().sum(-1)

    def gradient(self, points: Tensor) -> Tensor:
        inner, slope, curvature = self._inner(points)
        return self.inner.gradient(inner) * self.scale * slope + curvature / slope
