"""Continuous responses: the discrepancy is a squared residual, and Gauss–Newton minimises it."""

import math

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.core.metric import Metric
from efi_lightning.core.newton import Trial, newton
from efi_lightning.core.noise import Noise
from efi_lightning.core.problem import ALL, Problem, Rows, Solution
from efi_lightning.inference.residuals import noise_quantiles

MOST_STEPS = 12  # of Gauss–Newton for one Z. It stops at `TOLERANCE`, so this only bounds the cost of a hard one
TOLERANCE = 0.05  # of the last step, in standard deviations; what it misses is of the order of its square


class ContinuousProblem(Problem):
    """Subclasses give `residual`: `(y − f) / s`, with s each row's noise scale at the pilot."""

    pilot_latent: Tensor
    basis: Tensor
    along: Tensor
    scale: Tensor
    mobility: Tensor
    tolerance: Tensor
    noise: Noise

    def hold_tube(
        self, latent: Tensor, basis: Tensor, covariance: Tensor, scale: Tensor, freedom: float | None
    ) -> None:
        """Keep the geometry of the imputations that fit the data.

        Args:
            latent: The pilot's imputation, in the dtype that the engine is to use.
            basis: Qᵀ, (coordinate, row).
            covariance: Of Z along Q.
            scale: s, (row,).
            freedom: The degrees of freedom with which s is known. None when it is known exactly.
        """
        self.dtype = latent.dtype
        values, vectors = torch.linalg.eigh(covariance)
        self.hold(along=((vectors * values.sqrt()) @ vectors.T).to(latent.dtype))
        self.hold(by_row=True, pilot_latent=latent[None], basis=basis.to(latent.dtype), scale=scale[None])
        # The tube is thinner where the noise scale is larger. Moves across it are sized for the thinnest part.
        thinnest = 1.0 if freedom is None else max(float(chdtri(freedom, 0.998)) / freedom, 0.01)
        self.hold(mobility=torch.tensor(thinnest), tolerance=latent.new_tensor([TOLERANCE]))

    def residual(self, latent: Tensor, coordinates: Tensor, rows: Rows = ALL) -> Tensor:
        raise NotImplementedError

    def linearise(self, latent: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual, its Jacobian (table, chain, coordinate, row), and its slope in each row's own z."""
        with torch.enable_grad():
            # Rows are independent, so a copy of θ for each row gives the whole Jacobian in one backward pass.
            copies = coordinates.expand(*latent.shape, -1).detach().requires_grad_()
            leaf = latent.detach().requires_grad_()
            residual = self.residual(leaf, copies)
            jacobian, slope = torch.autograd.grad(residual.sum(), (copies, leaf))
        return residual.detach(), jacobian.mT, slope

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        def evaluate(point: Tensor) -> Trial[tuple[Tensor, Tensor, Tensor]]:
            coordinates = point[:, :, None] if offset is None else point[:, :, None] + offset
            residual, jacobian, slope = linear = self.linearise(latent, coordinates)
            gradient = self.shard.total((residual[:, :, None] @ jacobian.mT)[:, :, 0])
            step = -solve(self.shard.total(jacobian @ jacobian.mT), gradient)
            return Trial(step, (step * gradient).sum(-1).abs().sqrt() / self.tolerance, linear)

        point, trial = newton(evaluate, start, steps or MOST_STEPS, fixed=steps is not None)
        residual, jacobian, slope = trial.extra
        # λ magnifies whatever the solve missed, so the force comes from the residual after the last step.
        left = residual + (trial.step[:, :, None] @ jacobian)[:, :, 0]
        discrepancy = self.shard.total(left.square().sum(-1))
        if steps is None:
            discrepancy = discrepancy.masked_fill(~(trial.error <= 1), math.inf)
        return Solution(point + trial.step, left.mul_(slope).mul_(-2 * lam), discrepancy)

    def discrepancy(self, latent: Tensor, coordinates: Tensor, lam: float, rows: Rows = ALL) -> Tensor:
        return self.residual(latent, coordinates, rows).square()

    def raw_discrepancy(self, latent: Tensor, unconstrained: Tensor, rows: Rows = ALL) -> Tensor:
        coordinates = self.coordinates(unconstrained).to(latent.dtype)
        return (self.residual(latent, coordinates, rows) * self.scale[..., rows].to(latent.dtype)).square()

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        noise = torch.randn(self.tables, chains, self.local_rows, generator=generator).to(self.pilot_latent)
        return noise.mul_((1 + 2 * lam) ** -0.5).add_(self.pilot_latent)

    def metric(self, lam: float) -> Metric:
        across = math.sqrt(float(self.mobility.min()) / (1 + 2 * lam))
        return Metric(across, self.basis, self.along, shard=self.shard)

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        return self.noise.add_score(force, latent)

    def energy_bound(self) -> float:
        # At the target, 2λ Σ d is close to χ² with one degree of freedom for each direction across the tube.
        return 0.75 * float(chdtri(max(self.rows - self.size, 1), 1e-9))

    def noise_quantiles(self) -> np.ndarray:
        return noise_quantiles(self.noise.quantile, self.noise.value(self.pilot_latent.flatten().double().cpu()))
