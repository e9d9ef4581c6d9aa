"""The fiducial densities of linear regressions."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.core.noise import Noise
from efi_lightning.inference.regression.pilot import Estimate, RegressionFit


class NormalRegressionDensity(Density):
    """Normal noise: σ² is a scaled inverse χ², and β given σ is normal."""

    def __init__(self, fits: Sequence[Estimate], derive: Callable[[Tensor], Tensor]) -> None:
        self._fits, self._derive = fits, derive
        self._sizes = [len(fit.coefficients) + (fit.freedom is not None) for fit in fits]
        self.rows = 1  # A draw's cost does not depend on them.

    @property
    def covariance(self) -> Tensor:  # type: ignore[override]
        return torch.eye(sum(self._sizes), dtype=torch.float64)

    def log_prob(self, points: Tensor) -> Tensor:
        """Points hold the normal noise of each β given σ, then log σ in units of its standard error."""
        total = points.new_zeros(len(points))
        for fit, part in zip(self._fits, points.split(self._sizes, -1), strict=True):
            total -= part[:, : len(fit.coefficients)].square().sum(-1) / 2
            if fit.freedom is not None:
                log_ratio = part[:, -1] / math.sqrt(2 * fit.freedom)
                total -= fit.freedom * (log_ratio + (-2 * log_ratio).exp() / 2)
        return total

    def parameters(self, points: Tensor) -> Tensor:
        coefficients, scales = [], []
        for fit, part in zip(self._fits, points.split(self._sizes, -1), strict=True):
            shift = part[..., : len(fit.coefficients)] @ fit.whitening
            if fit.freedom is not None:
                ratio = (part[..., -1:] / math.sqrt(2 * fit.freedom)).exp()
                shift *= ratio
                scales.append(fit.sigma * ratio)
            coefficients.append(fit.coefficients + shift)
        return self._derive(torch.cat(coefficients + scales, dim=-1))

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        # In NumPy: the work takes two milliseconds, and waking torch's threads for it can take thirty.
        coefficients, scales = [], []
        for centre, whitening, sigma, freedom in self._fits:
            shift = rng.standard_normal((count, len(centre)))
            if freedom is not None:
                ratio = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
                shift *= ratio
                scales.append(sigma * ratio)
            coefficients.append(centre.numpy() + shift @ whitening.numpy())
        return self._derive(torch.as_tensor(np.concatenate(coefficients + scales, axis=-1)))


class RegressionDensity(Density):
    """Any noise law: q is the likelihood, flat in β and log σ. Points are (b, log σ/σ̂)."""

    smooth = True

    def __init__(self, fit: RegressionFit, noise: Noise, derive: Callable[[Tensor], Tensor]) -> None:
        assert fit.precision is not None
        self._fit, self._noise, self._derive = fit, noise, derive
        self.rows = len(fit.latent)
        self.covariance = torch.linalg.inv(fit.precision)

    def covariance_along(self, basis: Tensor) -> Tensor:
        """The covariance of z(θ) along orthonormal directions, (direction, row)."""
        _, jacobian = self.embed(torch.zeros(1, len(self.covariance), dtype=torch.float64))
        along = basis @ jacobian[0].T
        return along @ self.covariance @ along.T

    def parameters(self, points: Tensor) -> Tensor:
        fit = self._fit
        coefficients = fit.coefficients + points[..., :-1] @ fit.whitening
        return self._derive(torch.cat([coefficients, fit.sigma * points[..., -1:].exp()], dim=-1))

    def _latent(self, points: Tensor) -> Tensor:
        return (self._fit.latent - points[:, :-1] @ self._fit.basis) * (-points[:, -1:]).exp()

    def log_prob(self, points: Tensor) -> Tensor:
        return self._noise.log_prob(self._latent(points)).sum(-1) - self.rows * points[:, -1]

    def gradient(self, points: Tensor) -> Tensor:
        latent = self._latent(points)
        score = self._noise.add_score(torch.zeros_like(latent), latent)
        to_scale = -(score * latent).sum(-1, keepdim=True) - self.rows
        return torch.cat([score @ self._fit.basis.T * -(-points[:, -1:]).exp(), to_scale], dim=-1)

    def guide(self, points: Tensor) -> Tensor:
        return self.log_prob(points) + points.shape[-1] * points[:, -1]

    def embed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        latent = self._latent(points)
        return latent, -torch.cat([self._fit.basis * (-points[:, -1:, None]).exp(), latent[:, None]], dim=1)
