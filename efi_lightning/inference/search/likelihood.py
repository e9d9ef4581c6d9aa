"""The second stage of the pilot for a general equation: climb the likelihood from where least squares ended."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.inference.search.newton import SETTLED, maximise

NO_ROOT = 1e100  # the cost of a row that no noise could have produced
RANK_TOLERANCE = 1e-9  # of a singular value to the largest: below it, a direction is lost in rounding


@dataclass(frozen=True)
class Linearisation:
    """An equation near a maximum of `EquationLikelihood`.

    Attributes:
        free: The unconstrained parameters.
        latent: z(θ) there.
        scale: Each row's slope of f in its latent value.
        basis, whitening: `jacobian / scale = inverse(whitening) @ basis`, with orthonormal rows in `basis`.
        flat: For each parameter, whether it can move without changing the fit.
        covariance: The inverse curvature in whitened coordinates.
        converged: Whether the gradient there is negligible.
    """

    free: Tensor
    value: float
    latent: Tensor
    scale: Tensor
    basis: Tensor
    whitening: Tensor
    flat: Tensor
    covariance: Tensor
    converged: bool


class EquationLikelihood:
    """The log likelihood, plus `p/n` times the log of every row's noise scale.

    The extra term stands in for the fiducial density's Jacobian. It turns σ̂² into RSS/(n − p), and keeps the
    maximum away from the edge of a bounded noise law. It is left out unless `corrected`.
    """

    def __init__(self, equation: GeneratingEquation, x: Tensor, y: Tensor, corrected: bool = True) -> None:
        self.equation, self.x, self.y = equation, x, y
        self.affine = False  # whoever knows that f is affine in the latent value may say so, to save a search
        self.share = 1 - (len(equation.names) - 1) / len(y) if corrected else 1.0

    def terms(self, free: Tensor, latent: Tensor) -> Tensor:
        """Each row's term, (point, row), differentiable in `free`, given the root `latent`."""
        with torch.enable_grad():
            _, slope = self.equation.slope(self.x, latent, free[:, None])
            value = self.equation(self.x, latent, free[:, None])
            # One Newton step from the root leaves it in place and gives it its derivative in θ.
            moving = latent - (value - value.detach()) / slope
            if moving.requires_grad:
                _, slope = self.equation.slope(self.x, moving, free[:, None], differentiable=True)
        return self.equation.noise.log_prob(moving) - self.share * slope.abs().log()

    def root(self, free: Tensor, guess: Tensor | None = None) -> Tensor:
        guess = torch.zeros_like(self.y) if guess is None else guess
        return self.equation.invert(self.x, self.y, free.detach()[:, None], guess.expand(len(free), -1), self.affine)

    def log_density(self, free: Tensor, guess: Tensor | None = None) -> Tensor:
        terms = self.terms(free, self.root(free, guess))
        return terms.nan_to_num(-NO_ROOT, -NO_ROOT, -NO_ROOT).clamp(min=-NO_ROOT).sum(-1)

    def scan(self, free: Tensor, axes: Sequence[int] | None = None) -> Tensor:
        """Search along each of the `axes`, or all, over many orders of magnitude, for what least squares cannot see."""
        moves = torch.logspace(-3, 1.6, 14, dtype=torch.float64)
        moves = torch.cat([moves.new_zeros(1), moves, -moves])
        for sweep in range(4):
            before = free
            for index in axes or range(len(free)):
                trials = free.repeat(len(moves), 1)
                trials[:, index] += moves * (max(1.0, abs(float(free[index]))) if sweep else 1.0)
                values = self.log_density(trials)
                free = trials[int(values.argmax())]
            if float(values.max()) > -NO_ROOT and float((free - before).abs().max()) < 1:
                break
        return free

    def mode(self, free: Tensor) -> Linearisation | None:
        """The maximum near `free`. None when that start is impossible."""
        if (first := self._linearised(free, self.root(free[None])[0])) is None:
            return None
        latent = first.latent

        def derivatives(free: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal latent
            latent = self.root(free[None], latent)[0]
            return self._derivatives(free, root, latent)

        root = (torch.linalg.cholesky(first.covariance).T @ first.whitening)[first.whitening.any(-1)]
        if first.converged:
            return first
        best = maximise(
            lambda points: self.log_density(points, latent), len(self.y), free, root, derivatives, plateau=True
        )
        return self._linearised(best.free, self.root(best.free[None], latent)[0]) or first

    def _linearised(self, free: Tensor, latent: Tensor) -> Linearisation | None:
        _, jacobian, scale = self.equation.linearise(self.x, latent, free[None])
        if not (scaled := jacobian / scale).isfinite().all():
            return None
        basis, whitening, flat = _whiten(scaled)
        gradient, precision = self._derivatives(free, whitening, latent)
        if not precision.isfinite().all():
            return None
        values, vectors = torch.linalg.eigh(precision)
        covariance = (vectors / values.abs().clamp(min=0.05)) @ vectors.T
        converged = max(float(gradient @ covariance @ gradient), float(gradient @ gradient)) < 10 * SETTLED
        value = float(self.log_density(free[None], latent))
        return Linearisation(free, value, latent, scale, basis, whitening, flat, covariance, converged)

    def _derivatives(self, free: Tensor, whitening: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient in whitened coordinates, and minus the Hessian, or at a kink the scores' covariance."""
        size, spacing = len(whitening), 1e-3
        eye = torch.eye(size, dtype=torch.float64)
        with torch.enable_grad():
            shifts = torch.cat([0 * eye[:1], spacing * eye, -spacing * eye]).requires_grad_()
            points = free + shifts @ whitening
            terms = self.terms(points, self.root(points, latent))
            (gradients,) = torch.autograd.grad(terms.sum(), shifts)
        if self.equation.noise.kinked:
            scores = (terms[1 : 1 + size] - terms[1 + size :]).detach() / (2 * spacing)
            return gradients[0], scores @ scores.T
        precision = (gradients[1 + size :] - gradients[1 : 1 + size]) / (2 * spacing)
        return gradients[0], (precision + precision.T) / 2

    def blur_gradient(self, mode: Linearisation) -> Tensor:
        """λ times the slope, in whitened coordinates, that a finite λ adds to the log density of θ.

        A finite λ blurs each response by noise of variance s² / 2λ, which adds s² p″ / 4λ to its density p.
        """
        spacing = 0.05
        with torch.enable_grad():
            shift = torch.zeros_like(mode.free[None]).requires_grad_()
            free = mode.free + shift @ mode.whitening
            moved = [
                EquationLikelihood(self.equation, self.x, self.y + way * spacing * mode.scale) for way in (-1, 0, 1)
            ]
            below, at, above = (one.terms(free, one.root(free, mode.latent)) for one in moved)
            blur = ((below - at).exp() + (above - at).exp()).sum() / (4 * spacing**2)
            (gradient,) = torch.autograd.grad(blur, shift)
        return gradient[0]

    def scale_freedom(self, mode: Linearisation) -> float | None:
        """The degrees of freedom of a χ² with the spread that the least certain row's noise scale has."""
        spacing = 1e-3
        points = mode.free + spacing * torch.linalg.cholesky(mode.covariance).T @ mode.whitening
        _, slope = self.equation.slope(self.x, self.root(points, mode.latent), points[:, None])
        variance = float(((slope / mode.scale).log() / spacing).square().sum(0).nan_to_num(math.inf).max())
        return None if variance < 1e-9 else max(1.0, 0.5 / variance)


def _whiten(jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By singular values, so that a direction that the data do not identify is named and left alone."""
    lengths = jacobian.norm(dim=-1).clamp(min=np.finfo(float).tiny ** 0.25)
    left, values, basis = torch.linalg.svd(jacobian / lengths[:, None], full_matrices=False)
    lost = values <= RANK_TOLERANCE * values[0]
    whitening = (left / values).T.masked_fill(lost[:, None], 0.0) / lengths
    return basis, whitening, left[:, lost].norm(dim=-1) > 0.05
