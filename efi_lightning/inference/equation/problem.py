"""Any continuous equation, differentiated automatically."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ALL, ExactOnly, Rows
from efi_lightning.inference.engine.continuous import TOLERANCE, ContinuousProblem
from efi_lightning.inference.equation.density import EquationDensity
from efi_lightning.inference.equation.pilot import Pilot
from efi_lightning.inference.residuals import noise_quantiles
from efi_lightning.inference.search.survey import Survey

CORRECTABLE = 0.25  # the shift, in standard deviations, up to which a first-order correction is enough
LARGEST_SHIFT = 10.0  # times √n / λ. Normal noise gives 0.35, and a figure beyond this one is not believed
MISS = 0.01  # in standard deviations: what the last Newton step may leave undone
LONGEST_LAST_STEP = 0.7  # in standard deviations: the step that is tried, and the longest that may end a solve
PROBES = 32  # points at which that step is tried, of which the worst decides
PROBE_VALUES = 2**18  # points × rows: a large table gets fewer points


class EquationProblem(ContinuousProblem):
    """`generate` runs in the user's units, so this problem stays in float64."""

    x: Tensor
    y: Tensor
    tilt: Tensor

    def __init__(self, pilot: Pilot) -> None:
        mode, likelihood = pilot.mode, pilot.likelihood
        self.equation = likelihood.equation
        super().__init__(self.equation.names, len(mode.free), len(mode.latent))
        self.noise = self.equation.noise
        self.doubts, self.warnings, self.notices = list(pilot.doubts), list(pilot.warnings), pilot.notices
        # A large λ makes a curved tube hard to follow, and a small one shifts θ. A constant force undoes the shift.
        gradient = likelihood.blur_gradient(mode)
        shift = float(gradient @ mode.covariance @ gradient) ** 0.5
        if self.noise.kinked or not shift < LARGEST_SHIFT * math.sqrt(self.rows):
            gradient, shift = torch.zeros_like(gradient), 3 * math.sqrt(self.rows)
        self.lam = float(round(max(40, 4 * math.sqrt(self.rows), shift / CORRECTABLE)))
        self.hold(by_row=True, tilt=(gradient @ mode.basis)[None])
        self.chains = max(4, min(32, 2**12 // self.rows))
        self.step_size = 0.3
        self.density = EquationDensity(pilot)
        self.hold(by_row=True, x=likelihood.x[None], y=likelihood.y[None])
        features = torch.cat([likelihood.y[None], likelihood.x])
        self.hold_pilot(mode.free, mode.whitening, features, mode.basis.square().sum(0))
        self.hold_tube(mode.latent, mode.basis, mode.covariance, mode.scale, likelihood.scale_freedom(mode))
        self.hold(tolerance=mode.free.new_tensor([self._last_step()]))

    def _last_step(self) -> float:
        """The longest Newton step that needs no other after it. Where the equation bends little, the first is such."""
        assert self.density is not None
        count, generator = max(4, min(PROBES, PROBE_VALUES // self.rows)), torch.Generator().manual_seed(0)
        places, ways = torch.randn(2, count, self.size, dtype=torch.float64, generator=generator)
        places = 1.5 * places @ self.along[0]
        latent = self.density.embed(places)[0][None]
        starts = places + ways * (LONGEST_LAST_STEP / ways.norm(dim=-1, keepdim=True))
        ends = self.solve(latent, starts[None], self.lam, 1).coordinates
        miss = float(self.residual(latent, ends[:, :, None]).norm(dim=-1).nan_to_num(math.inf).max())
        # What a step misses goes as the square of its length.
        return max(TOLERANCE, LONGEST_LAST_STEP * math.sqrt(MISS / max(miss, MISS)))

    def report(self, coordinates: Tensor) -> Tensor:
        return self.equation.constrain(self.unconstrained(coordinates)).cpu()

    def conclude(self, outcome: Outcome) -> None:
        outcome.notices += self.notices

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        return super().add_score(force if lam is None else force.add_(self.tilt, alpha=1 / lam), latent, lam)

    def residual(self, latent: Tensor, coordinates: Tensor, rows: Rows = ALL) -> Tensor:
        value = self.equation(self.x[..., rows], latent, self.unconstrained(coordinates))
        return (self.y[..., rows] - value) / self.scale[..., rows]

    def linearise(self, latent: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, jacobian, slope = self.equation.linearise(self.x, latent, self.unconstrained(coordinates))
        inverse = -1 / self.scale
        jacobian = (self.whitening[:, None] @ jacobian).mul_(inverse[:, None])
        return (value - self.y).mul_(inverse), jacobian, slope * inverse


class FitOnly(ExactOnly):
    """An equation that the engine cannot sample, with what its best fit says about the noise."""

    def __init__(self, survey: Survey, law: Density, reason: str) -> None:
        super().__init__(survey.equation.names, law, reason)
        deviance, point = survey.profile.surface.deviance, survey.profile.point
        self.noise, self.latent = survey.equation.noise, deviance.root(point[None])[0]
        self.doubts, self.notices = list(survey.doubts), survey.notices
        self.warnings = list(survey.warnings)

    def noise_quantiles(self) -> np.ndarray:
        return noise_quantiles(self.noise.quantile, self.noise.value(self.latent))

    def conclude(self, outcome: Outcome) -> None:
        outcome.notices += self.notices
