"""The generalized fiducial density of any equation that is monotone in its noise."""

import math

import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.core.equation import LONGEST_STEP
from efi_lightning.families.general.pilot import Pilot


class EquationDensity(Density):
    """`q(θ) ∝ Π π₀(z_i) |∂z_i/∂y_i| · det(JᵀJ)^½`, with J's rows scaled as the engine's residuals are."""

    def __init__(self, pilot: Pilot) -> None:
        self._mode, self._likelihood, self._affine = pilot.mode, pilot.likelihood, pilot.affine
        self._equation, self._region = pilot.likelihood.equation, pilot.region
        self.rows = len(pilot.mode.latent)
        self.covariance = pilot.mode.covariance

    def _free(self, points: Tensor) -> Tensor:
        return self._mode.free + points @ self._mode.whitening

    def _root(self, points: Tensor) -> Tensor:
        guess = self._mode.latent - (points.detach() @ self._mode.basis).clamp_(-LONGEST_STEP, LONGEST_STEP)
        free = self._free(points.detach())[:, None]
        return self._equation.invert(self._likelihood.x, self._likelihood.y, free, guess, self._affine)

    def _linearise(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        latent = self._root(points)
        _, jacobian, slope = self._equation.linearise(self._likelihood.x, latent, self._free(points)[:, None])
        # The Jacobian is stored parameter by parameter, so one large product whitens it.
        whitened = self._mode.whitening @ jacobian.transpose(0, 1).flatten(1)
        return latent, whitened.unflatten(1, latent.shape).transpose(0, 1), slope

    def parameters(self, points: Tensor) -> Tensor:
        return self._equation.constrain(self._free(points))

    def log_prob(self, points: Tensor) -> Tensor:
        latent, jacobian, slope = self._linearise(points)
        jacobian /= self._mode.scale
        volume = torch.linalg.slogdet(jacobian @ jacobian.mT).logabsdet / 2
        # A slope of the other sign belongs to a mirror image, or to a θ for which f is not monotone.
        terms = self._equation.noise.log_prob(latent) - (slope / self._mode.scale).log()
        height = (terms.sum(-1) + volume).nan_to_num(-math.inf, -math.inf, -math.inf)
        if len(self._region.walls):
            height.masked_fill_(~self._region.holds(self.parameters(points)), -math.inf)
        return height

    def embed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        latent, jacobian, slope = self._linearise(points)
        return latent, jacobian.div_(-slope[:, None])

    def guide(self, points: Tensor) -> Tensor:
        return self._likelihood.terms(self._free(points), self._root(points)).sum(-1)
