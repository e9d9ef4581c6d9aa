"""Linear regressions, `y = Xβ + σz`, for which the Gauss–Newton step has a closed form."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from efi_lightning.core.metric import project
from efi_lightning.core.noise import Noise
from efi_lightning.core.problem import ALL, Rows, Solution
from efi_lightning.inference.engine.continuous import ContinuousProblem
from efi_lightning.inference.regression.density import NormalRegressionDensity, RegressionDensity
from efi_lightning.inference.regression.pilot import RegressionFit

# λ√n magnifies the rounding of σ into a force along the tube. Past this, float32 would show in the draws.
FLOAT32_LIMIT = 5e4
QUICK_CELLS = 2e5  # the engine takes a few seconds on a design of this size


def slow_engine(rows: int, columns: int) -> str | None:
    reason = f"On {rows:,} rows of {columns:,} columns, EFI would take far longer for the same law."
    return reason if rows * columns > QUICK_CELLS else None


class RegressionProblem(ContinuousProblem):
    """Independent regressions, stacked row-wise, each with its own coefficients and scale.

    The coordinates are every regression's coefficients on its orthonormal columns, then for each unknown scale
    `(σ / σ̂ − 1) × length`, so that the residual is linear in all of them.

    Args:
        derive: Maps (..., coefficients then scales) to the reported parameters.
    """

    NORMAL_STEP = 0.25

    length: Tensor
    row_group: Tensor
    column_group: Tensor
    inside: Tensor

    def __init__(
        self,
        names: Sequence[str],
        fits: Sequence[RegressionFit],
        noise: Noise,
        derive: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.columns = sum(len(fit.coefficients) for fit in fits)
        self.scales = 0 if fits[0].known_scale else len(fits)
        super().__init__(names, self.columns + self.scales, sum(len(fit.latent) for fit in fits))
        # Not a method: the density would then refer back here, and keep every row alive on a rank that holds a share.
        self.noise, self.derive = noise, derive or _as_they_are
        self.exact_is_quicker = slow_engine(self.rows, self.columns)
        self.doubts += [doubt for fit in fits for doubt in fit.doubts]
        self.lam = float(max(500, round(10 * math.sqrt(self.rows))))
        self.chains = max(4, min(64, 2**16 // self.rows))
        dtype = torch.float32 if self.lam * math.sqrt(self.rows) < FLOAT32_LIMIT else torch.float64

        latent = torch.cat([fit.latent for fit in fits])
        basis = torch.block_diag(*(fit.basis for fit in fits))
        row_group = torch.block_diag(*(torch.ones(1, len(fit.latent), dtype=dtype) for fit in fits))
        inside = basis @ latent
        outside = (latent - inside @ basis) * row_group[: self.scales]
        length = outside.norm(dim=-1)
        basis = torch.cat([basis, outside / length[:, None]])
        column_group = torch.block_diag(*(torch.ones(1, len(fit.coefficients), dtype=dtype) for fit in fits))
        self.hold(length=length[None].to(dtype), inside=inside[None].to(dtype), column_group=column_group)
        self.hold(by_row=True, row_group=row_group)

        sigma = torch.tensor([fit.sigma for fit in fits], dtype=torch.float64)[: self.scales]
        widest = max(len(fit.features) for fit in fits)
        self.hold_pilot(
            torch.cat([*(fit.coefficients for fit in fits), sigma]),
            torch.block_diag(*(fit.whitening for fit in fits), torch.diag(sigma / length)),
            torch.cat(
                [torch.nn.functional.pad(fit.features, (0, 0, 0, widest - len(fit.features))) for fit in fits], 1
            ),
            basis.norm(dim=0).square(),
        )
        if fits[0].precision is None:
            self.density = NormalRegressionDensity([fit.estimate for fit in fits], self.derive)
            covariance, self.step_size = torch.eye(self.size, dtype=torch.float64), self.NORMAL_STEP
        else:
            self.density = RegressionDensity(fits[0], noise, self.derive)
            covariance, self.step_size = self.density.covariance_along(basis), 0.3
        freedom = min(fit.rows - len(fit.coefficients) for fit in fits) if self.scales else None
        scale = torch.cat([torch.full((len(fit.latent),), fit.sigma, dtype=torch.float64) for fit in fits])
        self.hold_tube(latent.to(dtype), basis, covariance, scale, freedom)

    def report(self, coordinates: Tensor) -> Tensor:
        return self.derive(self.unconstrained(coordinates).cpu())

    def coordinates(self, unconstrained: Tensor) -> Tensor:
        """The coordinates of values that hold log σ, as the paper's network puts out."""
        coefficients, log_scales = unconstrained.split([self.columns, self.scales], dim=-1)
        return super().coordinates(torch.cat([coefficients, log_scales.exp()], dim=-1))

    def residual(self, latent: Tensor, coordinates: Tensor, rows: Rows = ALL) -> Tensor:
        coefficients, stretch = coordinates.split([self.columns, self.scales], dim=-1)
        residual = self.pilot_latent[..., rows] - latent - _combine(coefficients, self.basis[:, : self.columns, rows])
        if self.scales:
            residual = residual - latent * _combine(stretch / self.length[:, None], self.row_group[..., rows])
        return residual

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        if offset is not None:
            return super().solve(latent, start, lam, steps, offset)
        projected = self.shard.total(project(latent, self.basis))
        if not self.scales:
            coefficients = self.inside - projected
            residual = (self.pilot_latent - latent).baddbmm_(coefficients, self.basis, alpha=-1)
            return Solution(coefficients, residual * (2 * lam), self.shard.total(residual.square().sum(-1)))

        # With the columns projected out of both, σ / σ̂ is the slope of the pilot's residual on Z.
        on_columns, on_residual = projected.split([self.columns, self.scales], dim=-1)
        squares = self.shard.total(self._group_sums(latent.square(), self.row_group))
        ratio = on_residual * self.length / (squares - self._group_sums(on_columns.square(), self.column_group))
        shift = on_columns * self._spread(ratio, self.column_group)
        row_ratio = self._spread(ratio, self.row_group)
        explained = torch.cat([shift, self.length.expand_as(ratio)], dim=-1)
        force = torch.bmm(explained, self.basis).addcmul_(latent, row_ratio, value=-1).mul_(2 * lam * row_ratio)
        discrepancy = (self.length * (self.length - ratio * on_residual)).masked_fill(ratio <= 0, math.inf).sum(-1)
        return Solution(torch.cat([self.inside - shift, (ratio - 1) * self.length], dim=-1), force, discrepancy)

    def _group_sums(self, values: Tensor, groups: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True) if self.scales == 1 else torch.bmm(values, groups.mT)

    def _spread(self, values: Tensor, groups: Tensor) -> Tensor:
        return values if self.scales == 1 else torch.bmm(values, groups)


def _as_they_are(parameters: Tensor) -> Tensor:
    return parameters


def _combine(weights: Tensor, columns: Tensor) -> Tensor:
    """(table, chain, row), from weights (table, chain, 1 or row, column) and columns (table, column, row)."""
    if weights.shape[2] == 1:
        return weights[:, :, 0] @ columns
    return (weights * columns.mT[:, None]).sum(-1)
