"""The generalized fiducial density of any equation that is monotone in its noise."""

import math

import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK, Density
from efi_lightning.core.equation import LONGEST_STEP
from efi_lightning.core.lu import log_abs_det
from efi_lightning.inference.equation.pilot import Pilot
from efi_lightning.inference.search.likelihood import EquationLikelihood
from efi_lightning.inference.search.newton import gradients

LEAST_SINE = 0.03  # a sine this small leaves an error of about 0.001 in the log density, in float32


class EquationDensity(Density):
    """`q(θ) ∝ Π π₀(z_i) |∂z_i/∂y_i| · det(JᵀJ)^½`, with J's rows scaled as the engine's residuals are."""

    def __init__(self, pilot: Pilot) -> None:
        self._mode, self._likelihood, self._affine = pilot.mode, pilot.likelihood, pilot.affine
        self._equation, self._region = pilot.likelihood.equation, pilot.region
        self.rows = len(pilot.mode.latent)
        self.covariance = pilot.mode.covariance
        self.steerable = pilot.affine and not self._equation.noise.kinked
        scale = pilot.mode.scale
        self._even = bool((scale == scale[0]).all())
        self._weights = (scale[0] / scale).float()
        origin = torch.zeros_like(self.covariance[:1])
        self._mild = bool(self._rough_volume(self._solve(origin)[1])[1] > 3 * LEAST_SINE)
        self._log_whitening = log_abs_det(pilot.mode.whitening / scale[0])

    def _free(self, points: Tensor) -> Tensor:
        return torch.addmm(self._mode.free, points, self._mode.whitening)

    def _guess(self, points: Tensor) -> Tensor:
        return self._mode.latent - (points.detach() @ self._mode.basis).clamp_(-LONGEST_STEP, LONGEST_STEP)

    def _solve(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z(θ), and there the equation's Jacobian in the free values and its slope in z."""
        x, y, free = self._likelihood.x, self._likelihood.y, self._free(points)[:, None]
        return self._equation.solve(x, y, free, lambda: self._guess(points), self._affine)

    def _whitened(self, jacobian: Tensor) -> Tensor:
        # The Jacobian is stored parameter by parameter, so one large product whitens it.
        whitened = self._mode.whitening @ jacobian.transpose(0, 1).flatten(1)
        return whitened.unflatten(1, (-1, self.rows)).transpose(0, 1)

    def _rough_volume(self, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """In float32 and not whitened. Also gives the smallest sine between a column and those before it."""
        single = jacobian.float() if self._even else jacobian.float().mul_(self._weights)
        gram = single @ single.mT
        root, failed = torch.linalg.cholesky_ex(gram)
        pivots = root.diagonal(dim1=1, dim2=2)
        # The small constant sends whatever is near underflow to float64.
        sines = pivots / (gram.diagonal(dim1=1, dim2=2).sqrt() + 1e-12)
        return pivots.double().log().sum(-1), sines.amin(-1).masked_fill_(failed > 0, 0.0)

    def _exact_volume(self, jacobian: Tensor) -> Tensor:
        whitened = self._whitened(jacobian).div_(self._mode.scale)
        return log_abs_det(whitened @ whitened.mT) / 2

    def _volume(self, jacobian: Tensor) -> Tensor:
        """`log det(JᵀJ)^½`. It is most of the work, and takes a quarter as long where the columns are far apart."""
        if not self._mild:
            return self._exact_volume(jacobian)
        volume, sines = self._rough_volume(jacobian)
        volume += self._log_whitening
        if (close := ~(sines > LEAST_SINE)).any():
            volume[close] = self._exact_volume(jacobian[close])
        return volume

    def parameters(self, points: Tensor) -> Tensor:
        return self._equation.constrain(self._free(points.flatten(0, -2))).view(points.shape)

    def log_prob(self, points: Tensor) -> Tensor:
        latent, jacobian, slope = self._solve(points)
        # A slope of the other sign belongs to a mirror image, or to a θ for which f is not monotone.
        if self._even and not slope.stride(-1):
            stretch = self.rows * (slope[:, 0] / self._mode.scale[0]).log()
        else:
            stretch = (slope / self._mode.scale).float().log_().sum(-1, dtype=torch.float64)
        log_density = self._equation.noise.log_prob(latent).sum(-1) - stretch + self._volume(jacobian)
        log_density.nan_to_num_(-math.inf, -math.inf, -math.inf)
        if len(self._region.walls):
            log_density.masked_fill_(~self._region.holds(self.parameters(points)), -math.inf)
        return log_density

    def embed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        latent, jacobian, slope = self._solve(points)
        return latent, self._whitened(jacobian).div_(-slope[:, None])

    def gradient(self, points: Tensor) -> Tensor:
        """The likelihood's. The Jacobian's share is slight where Hamiltonian steps are tried, and dear."""
        plain = EquationLikelihood(self._equation, self._likelihood.x, self._likelihood.y, corrected=False)
        plain.affine = self._affine
        return gradients(lambda part: plain.log_density(self._free(part)), self.rows, points).nan_to_num(0.0, 0.0, 0.0)

    def guide(self, points: Tensor) -> Tensor:
        free = self._free(points)
        return self._likelihood.terms(free, self._likelihood.root(free, self._guess(points))).sum(-1)

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        """The points in batches, small enough for the cache to hold the Jacobian too."""
        values = 2 * CHUNK * torch.get_num_threads()
        return points.split(max(1, values // (self.rows * max(2, min(8, points.shape[-1])))))
