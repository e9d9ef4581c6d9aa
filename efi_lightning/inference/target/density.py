"""A fiducial density that is a likelihood times a weight: its peak, its shape and its samplers."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK, Chains, Density
from efi_lightning.core.design import Rows
from efi_lightning.exact.hamiltonian import FEWEST_AFTER_FAILURE, FEWEST_PARAMETERS, LEAST_STEP, HamiltonianSampler
from efi_lightning.exact.independence import IndependenceSampler
from efi_lightning.exact.straightened import Straightened

Height = Callable[[Tensor], Tensor]
"""From points (point, parameter) to a differentiable value for each."""

MOST_STEPS = 60
SPACING = 5e-3  # of differences of the gradient, in standard deviations
LENGTHS = (1.0, 2.0, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6)
MOST_WORK = 3e7  # rows × parameters³
PROBES, MOST_ROUGHNESS = 16, 1.0  # points at which a rough weight is tried, and the spread of its log's error
LOPSIDED = 0.45  # as a law is that rests on about ten events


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

    def quick_density(self, free: Tensor) -> Tensor:
        """`log_density` up to a constant, for `batch` points at a time. It need not be differentiable."""
        return self.log_density(free)

    @property
    def batch(self) -> int:
        return max(1, CHUNK // self.rows)

    def rough_weight(self, free: Tensor) -> Tensor:
        """A cheap function that has most of the curvature of `log_weight`."""
        return free.new_zeros(len(free))

    def rough_gradient(self, free: Tensor) -> Tensor:
        """That of the log likelihood plus `rough_weight`."""
        return gradients(lambda part: self.log_likelihood(part) + self.rough_weight(part), self.rows, free)

    @property
    def light_weight(self) -> bool:
        """Whether the weight's curvature is worth its cost."""
        return self.rows * len(self.names) ** 3 < MOST_WORK

    def climbed(self, free: Tensor) -> Tensor:
        """The height whose peak is the pilot."""
        return self.log_density(free)

    def climb(self, free: Tensor, root: Tensor) -> "Peak":
        return climb(self.climbed, self.rows, free, root, None if self.light_weight else self.log_likelihood)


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
    height: Height,
    rows: int,
    free: Tensor,
    root: Tensor,
    curved: Height | None = None,
    steps: int = MOST_STEPS,
    plateau: bool = False,
) -> Peak:
    """Newton's method with a line search, in coordinates that are whitened anew at each step.

    Args:
        root: A guess at the peak's own, whose rows are the directions that are searched.
        curved: A cheaper function to take the curvature from.
        plateau: Stop where there is no more to gain, even if that is no peak.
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
        if plateau and rise < 1e-4 and values.min() > 0.02:
            break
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
        if len(peak.free) >= FEWEST_PARAMETERS:
            peak = peak._replace(root=_one_by_one(peak.root))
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

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(self.target.batch * torch.get_num_threads())

    def log_prob(self, points: Tensor) -> Tensor:
        free, volume = self._free(points)
        height = self.target.log_density if points.requires_grad else self.target.quick_density
        return (height(free) + volume).nan_to_num(-math.inf, -math.inf, -math.inf)

    def gradient(self, points: Tensor) -> Tensor:
        if self._tilt is None:
            return gradients(self.log_prob, self.rows, points).nan_to_num(0.0, 0.0, 0.0)
        slopes = self.target.rough_gradient(self._free(points)[0]) + self._tilt
        return (slopes @ self.peak.root.T).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def _tilt(self) -> Tensor | None:
        """What the rough weight lacks of the true one's slope at the peak, if with that it can guide a sampler."""
        target, peak = self.target, self.peak
        if len(peak.free) < FEWEST_AFTER_FAILURE or target.scale is not None:
            return None
        if len(peak.free) < FEWEST_PARAMETERS and self.lopsided[1] > LOPSIDED:
            return None

        def lack(free: Tensor) -> Tensor:
            return target.log_weight(free) - target.rough_weight(free)

        tilt = gradients(lack, self.rows, peak.free[None])[0]
        moves = torch.as_tensor(np.random.default_rng(0).standard_normal((PROBES, len(tilt)))) @ peak.root
        return tilt if (heights(lack, self.rows, peak.free + moves) - moves @ tilt).std() < MOST_ROUGHNESS else None

    @cached_property
    def lopsided(self) -> tuple[str, float]:
        """The parameter whose law is farthest from normal, and how far: about `1.3/√k` if it rests on k events."""
        covariance = self.peak.root.T @ self.peak.root
        moves = 2 * covariance * covariance.diagonal().rsqrt()[:, None]
        points = self.peak.free + torch.cat([0 * moves[:1], moves, -moves])
        found = heights(self.target.quick_density, self.rows, points)
        gaps = (found[0] - found[1:] - 2).abs().nan_to_num(math.inf, math.inf).view(2, -1).amax(0)
        return self.target.names[int(gaps.argmax())], float(gaps.max())

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        if len(self.covariance) >= FEWEST_PARAMETERS:
            paths = HamiltonianSampler(Straightened(self), rng)
            yield (
                "hamiltonian",
                paths if paths.step > LEAST_STEP else HamiltonianSampler(paths.density, rng, skewed=True),
            )
            return
        sampler = IndependenceSampler(self, rng)
        if sampler.suitable:
            yield "independence", sampler
        if self._tilt is not None and (paths := HamiltonianSampler(self, rng)).step > LEAST_STEP:
            yield "hamiltonian", paths
        sampler.widen()
        if sampler.suitable:
            yield "independence", sampler
        yield "hamiltonian", HamiltonianSampler(self, rng, skewed=True)


def _one_by_one(root: Tensor) -> Tensor:
    """A root of the same covariance in which each level of a factor has an axis of its own.

    It is triangular, and the parameters that are least tied to the others come first.
    """
    sizes = root.norm(dim=0)
    inverse = torch.linalg.inv(root / sizes).T
    unit = inverse / inverse.norm(dim=0)
    order = (unit.T @ unit).square().sum(0).argsort(stable=True)
    triangle = torch.linalg.inv(torch.linalg.qr(inverse[:, order], mode="r").R).T
    return triangle[:, order.argsort()] * sizes


def half_log_det(matrix: Tensor) -> Tensor:
    """Of a batch of information matrices, and −∞ for one that is singular."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1).masked_fill(failed > 0, -math.inf)


class Gram:
    """`basis · diag(weights) · basisᵀ` for many weights at once. `basis` is (column, row)."""

    MOST_PAIRS = 2**24

    def __init__(self, basis: Tensor) -> None:
        self.basis, self._pairs = basis, None
        if basis.numel() * (len(basis) + 1) <= 2 * self.MOST_PAIRS:
            first, second = torch.tril_indices(len(basis), len(basis))
            self._pairs = basis[first].mul_(basis[second])
            self._places = first.new_empty(len(basis), len(basis))
            self._places[first, second] = self._places[second, first] = torch.arange(len(first))

    def __call__(self, weights: Tensor, rows: Rows = slice(None)) -> Tensor:
        """(..., column, column), from the weights of those rows, (..., row)."""
        flat = weights.flatten(0, -2)
        if self._pairs is None:
            basis = self.basis[:, rows]
            grams = torch.stack([(basis * one) @ basis.T for one in flat])
        else:
            grams = (self._pairs[:, rows] @ flat.T)[self._places].permute(2, 0, 1)
        return grams.reshape(*weights.shape[:-1], len(self.basis), len(self.basis))
