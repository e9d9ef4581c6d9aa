"""A fiducial density that is a likelihood times a weight: its peak, its shape and its samplers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK, Chains, Density
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ExactOnly
from efi_lightning.exact.hamiltonian import HamiltonianSampler
from efi_lightning.exact.independence import IndependenceSampler

Height = Callable[[Tensor], Tensor]
"""From points (point, parameter) to a differentiable value for each."""
LastWord = Callable[[Outcome], None]
"""A part of `Problem.conclude`."""

MOST_STEPS = 60
SPACING = 5e-3  # of differences of the gradient, in standard deviations
LENGTHS = (1.0, 2.0, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6)
MOST_WORK = 3e7  # rows × parameters³


class Target:
    """Functions of the unconstrained parameters, (point, parameter), on the CPU in float64.

    Attributes:
        scale: The place of the log noise scale, if there is one. The spread of the others grows with it.
    """

    names: tuple[str, ...]
    rows: int
    scale: int | None = None

    def log_likelihood(self, free: Tensor) -> Tensor:
        raise NotImplementedError

    def log_weight(self, free: Tensor) -> Tensor:
        raise NotImplementedError

    def constrain(self, free: Tensor) -> Tensor:
        return free

    def log_density(self, free: Tensor) -> Tensor:
        return self.log_likelihood(free) + self.log_weight(free)

    @property
    def light_weight(self) -> bool:
        """Whether the weight's curvature is worth its cost."""
        return self.rows * len(self.names) ** 3 < MOST_WORK

    def climb(self, free: Tensor, root: Tensor) -> "Peak":
        return climb(self.log_density, self.rows, free, root, None if self.light_weight else self.log_likelihood)


class Peak(NamedTuple):
    """A maximum. With standard normal u, `free + u @ root` is the normal law that fits it there."""

    free: Tensor
    root: Tensor
    height: float
    converged: bool


def heights(height: Height, rows: int, points: Tensor) -> Tensor:
    """`height` a few points at a time, with −∞ where it is not finite."""
    values = torch.cat([height(part) for part in points.split(max(1, CHUNK // rows))])
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)


def gradients(height: Height, rows: int, points: Tensor) -> Tensor:
    with torch.enable_grad():
        leaves = [part.detach().requires_grad_() for part in points.split(max(1, CHUNK // rows))]
        return torch.cat([torch.autograd.grad(height(leaf).sum() + 0 * leaf.sum(), leaf)[0] for leaf in leaves])


def derivatives(height: Height, rows: int, free: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and minus the Hessian, along the rows of `root`."""
    slopes = gradients(height, rows, torch.cat([free[None], free + SPACING * root])) @ root.T
    precision = (slopes[0] - slopes[1:]) / SPACING
    return slopes[0], (precision + precision.T) / 2


def climb(
    height: Height, rows: int, free: Tensor, root: Tensor, curved: Height | None = None, steps: int = MOST_STEPS
) -> Peak:
    """Newton's method with a line search, in coordinates that are whitened anew at each step.

    Args:
        root: A guess at the peak's own, whose rows are the directions that are searched.
        curved: A cheaper function to take the curvature from.
    """
    here, lengths = float(heights(height, rows, free[None])), free.new_tensor(LENGTHS)
    if not len(root):
        return Peak(free, root, here, True)
    for _ in range(steps):
        gradient, precision = derivatives(curved or height, rows, free, root)
        if curved is not None:
            gradient = gradients(height, rows, free[None])[0] @ root.T
        if not (precision.isfinite().all() and gradient.isfinite().all()):
            root = root / 10  # The differences may have reached past an edge.
            continue
        values, vectors = torch.linalg.eigh(precision)
        change = vectors.T * values.abs().clamp(0.02, 1e8).rsqrt()[:, None]
        root, gradient = change @ root, change @ gradient
        # On a plateau the gradient vanishes too, but the curvature keeps falling.
        steady, rise = bool(((values > 0.6) & (values < 1.6)).all()), float(gradient @ gradient)
        if steady and rise < 1e-4:
            return Peak(free, root, here, True)
        trials = free + lengths[:, None] * (gradient @ root)
        found = heights(height, rows, trials[:1])
        if not 0.35 * rise < float(found) - here < 0.6 * rise:
            found = torch.cat([found, heights(height, rows, trials[1:])])
        if float(found.max()) > here:
            free, here = trials[int(found.argmax())], float(found.max())
        elif steady:
            return Peak(free, root, here, rise < 0.05)
    return Peak(free, root, here, False)


class WeightedDensity(Density):
    """A point is a move from the peak, in its whitened coordinates.

    Where there is a noise scale, the other parameters move in units of it. That makes their heavy tails light.
    """

    def __init__(self, target: Target, peak: Peak) -> None:
        self.target, self.peak, self.rows = target, peak, target.rows
        self.covariance = torch.eye(len(peak.free), dtype=torch.float64)

    def _free(self, points: Tensor) -> tuple[Tensor, Tensor | float]:
        """The unconstrained parameters, and the log of their volume for each unit of the points'."""
        move, place = points @ self.peak.root, self.target.scale
        if place is None:
            return self.peak.free + move, 0.0
        others = torch.arange(move.shape[-1]) != place
        return self.peak.free + move * (move[..., place, None] * others).exp(), move[..., place] * others.sum()

    def parameters(self, points: Tensor) -> Tensor:
        return self.target.constrain(self._free(points)[0])

    def log_prob(self, points: Tensor) -> Tensor:
        free, volume = self._free(points)
        return (self.target.log_density(free) + volume).nan_to_num(-math.inf, -math.inf, -math.inf)

    def gradient(self, points: Tensor) -> Tensor:
        return gradients(self.log_prob, self.rows, points).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def lopsided(self) -> tuple[str, float]:
        """The parameter whose law is farthest from normal, and how far: about `1.3/√k` if it rests on k events."""
        covariance = self.peak.root.T @ self.peak.root
        moves = 2 * covariance * covariance.diagonal().rsqrt()[:, None]
        points = self.peak.free + torch.cat([0 * moves[:1], moves, -moves])
        found = heights(self.target.log_density, self.rows, points)
        gaps = (found[0] - found[1:] - 2).abs().nan_to_num(math.inf, math.inf).view(2, -1).amax(0)
        return self.target.names[int(gaps.argmax())], float(gaps.max())

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        sampler = IndependenceSampler(self, rng)
        if sampler.suitable:
            yield "independence", sampler
        sampler.widen()
        if sampler.suitable:
            yield "independence", sampler
        yield "hamiltonian", HamiltonianSampler(self, rng, skewed=True)


class Separated(ExactOnly):
    """The likelihood has no maximum, and Z leaves θ a set with no end. The weight still makes the density proper."""

    def __init__(
        self,
        names: Sequence[str],
        density: Density,
        reason: str,
        last_words: Sequence[LastWord],
        noise: np.ndarray | None,
    ) -> None:
        super().__init__(names, density, reason)
        self._last_words, self._noise = last_words, noise

    def noise_quantiles(self) -> np.ndarray | None:
        return self._noise

    def conclude(self, outcome: Outcome) -> None:
        for last_word in self._last_words:
            last_word(outcome)


def half_log_det(matrix: Tensor) -> Tensor:
    """Of a batch of information matrices, and −∞ for one that is singular."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1).masked_fill(failed > 0, -math.inf)


class Gram:
    """`basis · diag(weights) · basisᵀ` for many weights at once. `basis` is (column, row)."""

    MOST_PAIRS = 2**24

    def __init__(self, basis: Tensor) -> None:
        self.basis, fits = basis, basis.numel() * len(basis) <= self.MOST_PAIRS
        self._pairs = (basis[:, None] * basis).flatten(0, 1).T if fits else None

    def __call__(self, weights: Tensor) -> Tensor:
        """(..., column, column), from (..., row)."""
        if self._pairs is None:
            return (self.basis * weights[..., None, :]) @ self.basis.T
        return (weights @ self._pairs).view(*weights.shape[:-1], len(self.basis), len(self.basis))
