"""Pilot fits of linear regressions."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Rows
from efi_lightning.core.errors import InputError
from efi_lightning.core.lu import solve
from efi_lightning.core.memory import require
from efi_lightning.core.problem import ALL
from efi_lightning.inference.search.modes import RIVAL_GAP, second_mode

PERFECT_FIT = 2e-13  # residuals this small, relative to the terms that cancel, are rounding error


COPIES = 8  # of the design, at the peak of a pilot and the problem that is made from it


class LinearModel(NamedTuple):
    """`y = Xβ + σz/√weight`, with x as (row, column). `response` names y in messages."""

    x: Tensor
    y: Tensor
    response: str
    weights: Tensor | None = None
    frequencies: Tensor | None = None

    @classmethod
    def of(cls, data: Equation) -> "LinearModel":
        y = data.y[:, 0] if data.offset is None else data.y[:, 0] - data.offset
        return cls(data.x, y, data.responses[0], data.weights, data.frequencies)

    @property
    def rows(self) -> int:
        """How many rows these stand for."""
        return len(self.y) if self.frequencies is None else int(self.frequencies.sum())

    def scaled(self, rows: Rows = ALL) -> tuple[Tensor, Tensor]:
        """x and y in units in which every row has the same noise."""
        if not (factors := [given[rows] for given in (self.weights, self.frequencies) if given is not None]):
            return self.x[rows], self.y[rows]
        root = torch.stack(factors).prod(0).sqrt()
        return self.x[rows] * root[:, None], self.y[rows] * root


class Estimate(NamedTuple):
    """All that the closed form needs of a fit. `freedom` is None where σ is known."""

    coefficients: Tensor
    whitening: Tensor
    sigma: float
    freedom: int | None


@dataclass(frozen=True)
class RegressionFit:
    """`β = coefficients + b @ whitening`, where b are the coefficients of `(y − X β̂) / σ̂` on `basis`.

    Attributes:
        basis: Orthonormal columns with the span of X, as (column, row).
        latent: The residual over `sigma`.
        features: y and X, as (feature, row).
        rows: How many rows it stands for.
        precision: The curvature of the log likelihood in (b, log σ). None for normal noise.
    """

    coefficients: Tensor
    whitening: Tensor
    sigma: float
    known_scale: bool
    basis: Tensor
    latent: Tensor
    features: Tensor
    rows: int
    precision: Tensor | None = None
    doubts: list[str] = field(default_factory=list)

    @property
    def estimate(self) -> Estimate:
        freedom = None if self.known_scale else self.rows - len(self.basis)
        return Estimate(self.coefficients, self.whitening, self.sigma, freedom)


def refuse_perfect_fit(residual: Tensor, magnitude: Tensor, response: str) -> None:
    if float(residual.norm()) <= PERFECT_FIT * float(magnitude.norm()):
        raise InputError(
            f"The model fits '{response}' perfectly, to within rounding, so there is no noise to draw intervals "
            "from. Check that it is not constant or computed from the predictors."
        )


def least_squares(
    regression: LinearModel, sigma: float | None = None, advice: str = "Use fewer rows, columns or levels."
) -> RegressionFit:
    """By Householder QR, whose accuracy does not depend on the columns' units. `advice` is for want of memory."""
    (rows, columns), response = regression.x.shape, regression.response
    require(8 * COPIES * rows * columns, f"This fit of {rows:,} rows and {columns:,} columns", advice)
    (x, y), rows = regression.scaled(), regression.rows
    if rows <= columns:
        raise InputError(f"'{response}' has {rows} rows for {columns} coefficients. It needs more rows than that.")
    q, r = torch.linalg.qr(x)
    inverse = torch.linalg.solve_triangular(r, torch.eye(columns, dtype=x.dtype), upper=True)
    projected = y @ q
    residual = y - q @ projected
    residual -= q @ (residual @ q)
    coefficients = inverse @ projected
    known = sigma is not None
    if sigma is None:
        refuse_perfect_fit(residual, y.abs() + x.abs() @ coefficients.abs(), response)
        sigma = float(residual.norm()) / math.sqrt(rows - columns)
    return RegressionFit(
        coefficients, sigma * inverse.T, sigma, known, q.T, residual / sigma, torch.cat([y[None], x.T]), rows
    )


def student_t(fit: RegressionFit, df: float, names: tuple[str, ...], response: str) -> RegressionFit:
    """Refit by iteratively reweighted least squares, from several starts because outliers can make rival modes."""
    basis, y = fit.basis, fit.latent
    columns, rows = basis.shape
    starts = max(1, min(24, 2**22 // basis.numel()))
    generator = torch.Generator().manual_seed(0)
    weights = (torch.rand(starts, rows, generator=generator) < 2 * columns / rows).double() + 1e-6
    weights[0] = 1.0
    sigma = torch.ones(starts, 1, dtype=torch.float64)
    for sweep in range(500):
        weighted = basis * weights[:, None]
        shift = solve(weighted @ basis.T, weighted @ y)
        residual = y - shift @ basis
        previous = sigma
        if sweep == 0:
            sigma = residual.abs().median(-1, keepdim=True).values.clamp(min=1e-3)
        else:
            sigma = ((weights * residual.square()).sum(-1, keepdim=True) / (rows - columns)).sqrt()
        weights = (df + 1) / (df + (residual / sigma).square())
        if settled := sweep and bool(((sigma - previous).abs() < 1e-7 * sigma + 1e-15).all()):
            break
    # One wild row can make the scale of least squares 1e9 times too large. A scale that settles is real all the same.
    if not float(sigma.min()) > (1e-12 if settled else 1e-8):
        raise InputError(
            f"A plane fits most rows of '{response}' perfectly, so Student-t errors have no scale to estimate. "
            "Use a larger model.df, or model=linear."
        )
    latent = residual / sigma
    log_density = -0.5 * (df + 1) * torch.log1p(latent.square() / df).sum(-1) - (rows - columns) * sigma[:, 0].log()
    best = int(log_density.argmax())
    z, ratio = latent[best], float(sigma[best])
    coefficients = fit.coefficients + shift @ fit.whitening
    rivals = (log_density > log_density[best] - RIVAL_GAP) & ((shift - shift[best]).norm(dim=-1) > 3 * ratio)
    doubts = [second_mode(names, coefficients[best], coefficients[rivals][0])] if rivals.any() else []
    # The reweighting's own curvature bounds the true one, and is positive even with few rows.
    slopes = torch.cat([basis, z[None]])
    precision = (slopes * weights[best] * df / (df + z.square())) @ slopes.T
    precision[-1, -1] *= 2
    return replace(
        fit,
        coefficients=coefficients[best],
        whitening=fit.whitening * ratio,
        sigma=fit.sigma * ratio,
        latent=z,
        precision=precision,
        doubts=doubts,
    )
