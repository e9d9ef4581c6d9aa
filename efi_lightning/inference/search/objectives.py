"""What the searches minimise, in the parameters' own units and on the scale of a log likelihood."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Normal

from efi_lightning.core.density import CHUNK
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.inference.search.subsample import with_rare_rows


class Local(NamedTuple):
    """An objective near each of a batch of points.

    Attributes:
        loss: (point,), infinite where it is not defined.
        pull: (point, parameter), minus the gradient, for steps that are measured in `unit`.
        gram: (point, parameter, parameter), the Gauss–Newton curvature for such steps. Its diagonal is 1, or 0 for a
            parameter that has no effect.
        unit: (point, parameter), the standard error that each parameter would have if the others were known.
    """

    loss: Tensor
    pull: Tensor
    gram: Tensor
    unit: Tensor

    def at(self, index: Tensor) -> "Local":
        return Local(*(part[index] for part in self))

    def put(self, index: Tensor, other: "Local") -> None:
        for part, new in zip(self, other, strict=True):
            part[index] = new


Objective = Callable[[Tensor, Tensor], Local]
"""Takes points, (point, parameter), and the place of each in the whole batch."""


def local_of(points: Tensor, loss: Tensor, jacobian: Tensor, residual: Tensor) -> Local:
    """For a loss whose gradient is `jacobian @ residual`. The Jacobian, (point, parameter, row), is overwritten."""
    # Where a term has overflowed and the value has not, that term is flat.
    jacobian.nan_to_num_(0.0, 0.0, 0.0)
    # Scaled before it is squared, because a slope may well be 1e200.
    peak = jacobian.abs().amax(-1)
    idle = peak < 1e-290
    jacobian /= peak.masked_fill_(idle, math.inf)[..., None]
    gram = jacobian @ jacobian.mT
    length = gram.diagonal(dim1=-2, dim2=-1).sqrt().masked_fill_(idle, 1.0)
    pull = (jacobian * residual[:, None]).sum(-1).div_(-length)
    unit = torch.where(idle, points.abs() + 1, 1 / (peak * length))
    loss = loss.nan_to_num(math.inf, math.inf, math.inf)
    return Local(loss, pull, gram.div_(length[:, None] * length[..., None]), unit)


def in_chunks(evaluate: Objective, points: Tensor, places: Tensor, rows: int) -> Local:
    size = max(1, CHUNK // rows)
    if len(points) <= size:
        return evaluate(points, places)
    parts = [evaluate(*part) for part in zip(points.split(size), places.split(size), strict=True)]
    return Local(*(torch.cat(part) for part in zip(*parts, strict=True)))


class Squares:
    """`n/2 · log RSS` of the equation's median, or of its value at the given `latent`."""

    def __init__(self, equation: GeneratingEquation, x: Tensor, y: Tensor, latent: Tensor | None = None) -> None:
        self.equation, self.x, self.y = equation.natural(), x, y
        self.latent = torch.zeros_like(y) if latent is None else latent

    def __call__(self, points: Tensor, places: Tensor) -> Local:
        return in_chunks(self._evaluate, points, places, len(self.y))

    def linearise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values, (point, row), and their Jacobian, (point, parameter, row)."""
        return self.equation.linearise(self.x, self.latent.expand(len(points), -1), points[:, None])[:2]

    def resolved(self, points: Tensor) -> Tensor:
        """Whether rounding is too small to matter at each point. Far along a ridge it can be fitted to the noise."""
        value, jacobian = self.linearise(points)
        noise = (value - self.y).square().mean(-1, keepdim=True).sqrt()
        jacobian = jacobian.nan_to_num_(0.0, 0.0, 0.0)
        peak = jacobian.abs().amax(-1)
        move = torch.minimum(0.003 * noise / peak, 1e-3 * points.abs()).nan_to_num(0.0) * (peak > 0)
        # Both ways, since a change point that lies on a row passes it in one of them.
        moved = torch.stack([points + move, points - move])
        change = self.equation(self.x, self.latent.expand(2, *value.shape), moved[:, :, None]) - value
        expected = ((moved - points)[:, :, None] @ jacobian)[:, :, 0]
        rounding = 2e-16 * (points[..., None] * jacobian).nan_to_num(0.0, 0.0, 0.0).abs().amax(1)
        error = torch.fmin(*((change - expected).abs() + rounding).mean(-1))
        return ~(error > 2e-4 * noise[:, 0] + 1e-12 * self.y.abs().mean())

    def some_rows(self, most: int) -> "Squares":
        some = torch.as_tensor(np.random.default_rng(0).permutation(len(self.y))[:most])
        some = with_rare_rows(self.x, some, max(1, most // 32))
        return Squares(self.equation, self.x[:, some], self.y[some], self.latent[some])

    def _evaluate(self, points: Tensor, places: Tensor) -> Local:
        value, jacobian = self.linearise(points)
        residual = value - self.y
        spread = residual.square().mean(-1, keepdim=True).clamp(min=1e-300).sqrt()
        return local_of(points, len(self.y) * spread[:, 0].log(), jacobian / spread[..., None], residual / spread)


class Deviance:
    """`Σ t²/2 + share · log s`, which is minus the log likelihood when `share` is 1.

    t is the normal score of a row's noise, and s = |∂y/∂t| is its scale. The Fisher information of any such model is
    the sum of the Gram matrices of ∂t/∂θ and ∂log s/∂θ, so Gauss–Newton steps serve for scales and shapes too.
    `share` counts the degrees of freedom that the fit leaves, as in `Likelihood`.
    """

    def __init__(self, equation: GeneratingEquation, x: Tensor, y: Tensor, affine: bool) -> None:
        self.equation, self.x, self.y, self.affine = equation.natural(), x, y, affine
        self.freedom = len(y) - len(equation.names) + 1
        self.share = self.freedom / len(y)
        law = equation.noise.law
        self.normal = isinstance(law, Normal) and float(law.loc) == 0 and float(law.scale) == 1

    def __call__(self, points: Tensor, places: Tensor) -> Local:
        return in_chunks(lambda part, _: self._evaluate(part, 0.0, self.share), points, places, len(self.y))

    def perturbed(self, noise: Tensor, weights: Tensor) -> Objective:
        """`Σ (t − noise)²/2 + weights · log s`, with one row of each, (draw, row), for each place in the batch."""

        def evaluate(points: Tensor, places: Tensor) -> Local:
            return self._evaluate(points, noise[places], weights[places])

        return lambda points, places: in_chunks(evaluate, points, places, len(self.y))

    def embedding(self, points: Tensor) -> Tensor:
        """t and log s side by side, (point, 2 × row). Distances between embeddings are in standard errors."""
        latent = self.root(points)
        _, slope = self.equation.slope(self.x, latent, points[:, None])
        score, log_rate, _ = self._scores(latent)
        return torch.cat([score * slope.sign(), slope.abs().log() - log_rate], dim=-1)

    def root(self, points: Tensor) -> Tensor:
        guess = self.y.new_zeros(len(points), len(self.y))
        return self.equation.invert(self.x, self.y, points[:, None], guess, self.affine)

    def _evaluate(self, points: Tensor, noise: Tensor | float, weights: Tensor | float) -> Local:
        latent = self.root(points)
        moving, slope, scaling, bend = self.equation.bends(self.x, latent, points[:, None])
        score, log_rate, rate_change = self._scores(latent)
        moving /= -slope[:, None]
        scaling /= slope[:, None]
        if not (self.affine and self.normal):
            scaling += moving * (bend / slope - rate_change)[:, None]
            moving *= log_rate.exp()[:, None]
        miss = score * slope.sign() - noise
        lever = (weights + torch.zeros_like(latent)).sqrt_()
        loss = (miss.square() / 2 + weights * (slope.abs().log() - log_rate)).sum(-1)
        jacobian = torch.cat([moving, scaling.mul_(lever[:, None])], dim=-1)
        return local_of(points, loss, jacobian, torch.cat([miss * slope.sign(), lever], dim=-1))

    def _scores(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """t, the log of its slope in the latent value, and the slope of that log."""
        zero = torch.zeros_like(latent)
        if self.normal:
            return latent, zero, zero
        grid, scores, constant = self._table
        score = torch.as_tensor(np.interp(latent.asinh().numpy(), grid, scores, math.nan, math.nan))
        log_rate = self.equation.noise.log_prob(latent) + score.square() / 2 + constant
        return score, log_rate, self.equation.noise.add_score(zero, latent) + score * log_rate.exp()

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Normal scores on a grid of asinh(latent), by quadrature from the nearer tail, and a normalising constant."""
        grid = torch.linspace(-20, 20, 80_001, dtype=torch.float64)
        log_mass = self.equation.noise.log_prob(grid.sinh()) + (grid.cosh() * (grid[1] - grid[0])).log()
        kept = log_mass.isfinite()
        total = log_mass[kept].logsumexp(0)
        mass = (log_mass[kept] - total).exp().numpy()
        below, above = mass.cumsum() - mass / 2, mass[::-1].cumsum()[::-1] - mass / 2
        scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        finite = np.isfinite(scores)
        return grid[kept].numpy()[finite], scores[finite], 0.5 * math.log(2 * math.pi) - float(total)
