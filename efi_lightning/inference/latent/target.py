"""What the samplers of this family need of a density, and the search for its mode."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CHUNK = 2**16  # values in one tensor: a few dozen of them then fit in the cache
MOST_STEPS = 60
PROBE = 0.3  # the step of a finite difference, in standard deviations
LONGEST_STEP = 1.0


class Weighed(NamedTuple):
    """A batch of proposals.

    Attributes:
        log_prob: (point,). Its exponential is an unbiased estimate of the points' marginal density.
        parameters: (point, parameter), as reported.
        effects: (point, group of each effect in turn).
    """

    log_prob: Tensor
    parameters: Tensor
    effects: Tensor


class Mode(NamedTuple):
    """The middle of a density, from which the engine starts. Each tensor but `free` has one point.

    Attributes:
        free: The parameters of the rows' law.
        wide_scales: Spreads that are large but plausible.
        correlations: Their coordinates.
    """

    free: Tensor
    effects: list[Tensor]
    scales: list[Tensor]
    wide_scales: list[Tensor]
    correlations: Tensor


class Target:
    """A density on a few coordinates, the *points*, and on the *noise* from which all other unknowns follow.

    Given the point, the noise has nearly the law that `noise` draws from, and `evaluate` gives the ratio.

    Attributes:
        centre, covariance: The points' mode, and a first guess at their spread.
        hidden: The size of the noise.
        cells: About how many values one point needs in memory.
        differentiable: Whether `guide` is.
    """

    centre: Tensor
    covariance: Tensor
    hidden: int
    cells: int
    differentiable = True

    def noise(self, count: int, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.standard_normal((count, self.hidden)))

    def noise_log_prob(self, noise: Tensor) -> Tensor:
        return -noise.square().sum(-1) / 2

    def evaluate(self, points: Tensor, noise: Tensor) -> Weighed:
        raise NotImplementedError

    def guide(self, points: Tensor, noise: Tensor) -> Tensor:
        """Close to the `log_prob` of `evaluate`, for its gradient to steer by."""
        return self.evaluate(points, noise).log_prob

    def frozen(self) -> "Target | None":
        """The same density with cheaper and rougher proposals, if it has such a form."""
        return None

    def ready(self, rng: np.random.Generator) -> bool:
        """Prepare for `propose`, and say whether its estimates are steady enough to be worth a try."""
        return True

    def take_care(self) -> None:
        """Make `propose` steadier away from the centre, at some cost, if there is a way."""

    def propose(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        """`evaluate` with fresh noise. A target may know a steadier estimate."""
        return self.evaluate(points, self.noise(len(points), rng))

    def effects_given(self, parameters: Tensor, rng: np.random.Generator) -> Tensor:
        """A draw of the effects for each draw of the parameters, both as in `Weighed`."""
        raise NotImplementedError

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(CHUNK // self.cells, min(32, max(1, 16 * CHUNK // self.cells))))

    def climb(self, height: Callable[[Tensor], Tensor], start: Tensor, tolerance: float = 0.1) -> tuple[Tensor, Tensor]:
        return climb(lambda points: torch.cat([height(part) for part in self.chunks(points)]), start, tolerance)


def climb(height: Callable[[Tensor], Tensor], start: Tensor, tolerance: float = 0.1) -> tuple[Tensor, Tensor]:
    """The mode of a log density of few coordinates, and the inverse of its curvature there.

    Newton's method, with all of a step's finite differences in one batch. They are taken along the axes of the last
    covariance, so a narrow ridge is no harder than a round hill.
    """
    size = len(start)
    eye = torch.eye(size, dtype=torch.float64)
    rows, columns = torch.tril_indices(size, size, -1)
    ways = torch.cat([eye, eye[rows] + eye[columns]])
    stencil = PROBE * torch.cat([torch.zeros(1, size, dtype=torch.float64), ways, -ways])
    point, axes, last, top = start, 0.2 * eye, start, -math.inf
    for _ in range(MOST_STEPS):
        heights = height(point + stencil @ axes)
        if not (heights.isfinite().all() and heights[0] >= top - tolerance):
            point, axes = (point + 2 * last) / 3, axes / 2
            continue
        last, top = point, float(heights[0])
        ahead, behind = (heights[1:] - top).chunk(2)
        slope, bends = (ahead - behind)[:size] / (2 * PROBE), -(ahead + behind) / PROBE**2
        curvature = torch.diag(bends[:size])
        curvature[rows, columns] = (bends[size:] - bends[rows] - bends[columns]) / 2
        values, vectors = torch.linalg.eigh(curvature)
        turn = (vectors / values.abs().clamp(min=0.04).sqrt()).T
        axes, slope = turn @ axes, turn @ slope
        step = slope @ axes
        point = point + step * min(1.0, LONGEST_STEP / max(float(step.abs().max()), 1e-9))
        axes = axes / axes.norm(dim=-1, keepdim=True).clamp(min=1.0)
        if float(slope.norm()) < tolerance and float(values.min()) > -tolerance and float(values.max()) < 200:
            return point, axes.T @ axes
    return last, axes.T @ axes
