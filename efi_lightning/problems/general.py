"""Any continuous equation, differentiated automatically."""

import math

import torch
from torch import Tensor

from efi_lightning.exact.general import EquationDensity
from efi_lightning.pilot.general import Pilot
from efi_lightning.problems.base import ALL, Rows
from efi_lightning.problems.continuous import ContinuousProblem

HARMLESS_BIAS = 0.04  # in standard deviations


class EquationProblem(ContinuousProblem):
    """`generate` runs in the user's units, so this problem stays in float64."""

    x: Tensor
    y: Tensor

    def __init__(self, pilot: Pilot) -> None:
        mode, likelihood = pilot.mode, pilot.likelihood
        self.equation = likelihood.equation
        super().__init__(self.equation.names, len(mode.free), len(mode.latent))
        self.noise = self.equation.noise
        self.doubts, self.warnings = list(pilot.doubts), list(pilot.warnings)
        # A large λ makes a curved tube hard to follow. The first figure suits additive normal noise.
        usual = max(40, 12 * math.sqrt(self.rows))
        self.lam = float(round(min(max(usual, likelihood.blur_bias(mode) / HARMLESS_BIAS), 5 * usual)))
        self.chains = max(4, min(32, 2**12 // self.rows))
        self.step_size = 0.3
        self.density = EquationDensity(pilot)
        self.hold(by_row=True, x=likelihood.x[None], y=likelihood.y[None])
        features = torch.cat([likelihood.y[None], likelihood.x])
        self.hold_pilot(mode.free, mode.whitening, features, mode.basis.square().sum(0))
        self.hold_tube(mode.latent, mode.basis, mode.covariance, mode.scale, likelihood.scale_freedom(mode))

    def report(self, coordinates: Tensor) -> Tensor:
        return self.equation.constrain(self.unconstrained(coordinates)).cpu()

    def residual(self, latent: Tensor, coordinates: Tensor, rows: Rows = ALL) -> Tensor:
        value = self.equation(self.x[..., rows], latent, self.unconstrained(coordinates))
        return (self.y[..., rows] - value) / self.scale[..., rows]

    def linearise(self, latent: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, jacobian, slope = self.equation.linearise(self.x, latent, self.unconstrained(coordinates))
        inverse = -1 / self.scale
        jacobian = (self.whitening[:, None] @ jacobian).mul_(inverse[:, None])
        return (value - self.y).mul_(inverse), jacobian, slope * inverse
