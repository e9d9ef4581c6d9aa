"""A density with latent effects, which are drawn with each proposal."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Weighed
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.search.newton import Function, by_values, maximise

CACHED_VALUES = 2**16  # in one tensor: a few dozen of them then fit in the cache
FIRST_WIDTH = 0.2  # a guess at the sd of a spread's coordinate, as a dozen groups give


class Middle(NamedTuple):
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


class LatentTarget:
    """A density on a few coordinates, the *points*, and on the *noise* from which all other unknowns follow.

    Given the point, the noise has nearly the law that `noise` draws from, and `evaluate` gives the ratio. What is
    `Weighed` has the reported parameters for its values, and carries each effect in each of its groups.

    Attributes:
        centre, covariance: The points' mode, and a first guess at their spread.
        table_rows: How many rows the table has.
        hidden: The size of the noise.
        cells: About how many values one point needs in memory.
        differentiable: Whether Hamiltonian steps can follow `guide`, and are worth a try.
    """

    layout: Layout
    centre: Tensor
    covariance: Tensor
    table_rows: int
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

    def frozen(self) -> "LatentTarget | None":
        """The same density with cheaper and rougher proposals, if it has such a form."""
        return None

    def ready(self, rng: np.random.Generator) -> bool:
        """Prepare for `propose`, and say whether its estimates are steady enough to be worth a try."""
        return True

    def steady(self) -> None:
        """Make `propose` steadier away from the centre, at some cost, if there is a way."""

    def propose(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        """`evaluate` with fresh noise. A target may know a steadier estimate."""
        return self.evaluate(points, self.noise(len(points), rng))

    def effects_given(self, parameters: Tensor, rng: np.random.Generator) -> Tensor:
        """A draw of the effects for each draw of the parameters, both as in `Weighed`."""
        raise NotImplementedError

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(CACHED_VALUES // self.cells, min(32, max(1, 16 * CACHED_VALUES // self.cells))))

    def chunked(self, function: Function) -> Function:
        return lambda points: torch.cat([function(part) for part in self.chunks(points)])


def mode_of_spreads(log_density: Function, start: Tensor, tolerance: float = 0.01) -> tuple[Tensor, Tensor]:
    """The mode in the spreads' coordinates, and the covariance there. No axis is wider than the weight's."""
    root = FIRST_WIDTH * torch.eye(len(start), dtype=torch.float64)
    mode = maximise(
        log_density, 1, start, root, partial(by_values, log_density, 1), tolerance=tolerance, plateau=True, longest=1.0
    )
    return mode.free, mode.root.T @ mode.root
