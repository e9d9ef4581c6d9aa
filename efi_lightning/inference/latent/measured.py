"""Predictors with known errors: `x = ξ + se·v`, where the true values `ξ = Aμ + τw` are normal given the others, A.

Several such predictors have correlated w. The fiducial Jacobian is that of the response's equation with ξ as its
columns, times the volume of [A, w] for each predictor. μ and τ are drawn, and not reported.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Weighed
from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.gaussian import GaussianTarget
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.predictors.layout import Layout, Spread
from efi_lightning.inference.predictors.mean import WHOLE
from efi_lightning.inference.regression.pilot import LinearModel, least_squares
from efi_lightning.inference.target.regression import Direction, Regression
from efi_lightning.inference.target.weight import half_log_det

LEAST_ERROR = 1e-4  # times the predictor's own spread: it stands in for an error of zero


class Measured:
    """A design's columns, divided into those that are exact and those that are not.

    Attributes:
        names: The coefficients, those of the exact columns first.
        exact: A, (row, column).
        basis: Orthonormal columns that span A and a constant, (column, row).
        x, error: (predictor, row).
    """

    def __init__(self, data: Equation, names: Sequence[str]) -> None:
        columns = dict(zip(data.names, data.x.T, strict=True))
        plain = [name for name in names if name not in data.errors]
        self.names, self.exact = [*plain, *data.errors], data.x[:, [data.names.index(name) for name in plain]]
        self.x = torch.stack([columns[name] for name in data.errors])
        self.error = torch.stack([*data.errors.values()]).maximum(LEAST_ERROR * self.x.std(-1, keepdim=True))
        basis = torch.linalg.qr(self.exact).Q.T
        constant = 1 - basis.sum(-1) @ basis
        self.has_constant = float(constant.square().mean()) < 1e-12
        self.basis = basis if self.has_constant else torch.cat([basis, constant[None] / constant.norm()])
        if len(data.y) < len(self.basis) + 2 * len(self.x) + 2:
            raise InputError(
                f"{len(data.y)} rows are too few to learn the true values of {', '.join(data.errors)} as well."
            )

    def beyond(self, values: Tensor) -> Tensor:
        return values - values @ self.basis.T @ self.basis

    def warnings(self) -> list[str]:
        variances = self.beyond(self.x).square().sum(-1) / (self.x.shape[1] - len(self.basis))
        swamped = (variances < 1.2 * self.error.square().mean(-1)).tolist()
        return [
            f"The errors of '{name}' account for about all of its spread, so its coefficient is barely known. "
            "Check that they are standard errors, in the same units."
            for name, is_swamped in zip(self.names[-len(self.x) :], swamped, strict=True)
            if is_swamped
        ]

    def term(self, index: Tensor, x: Tensor) -> Grouping:
        return Grouping("", ("",) * self.x.shape[1], index, tuple(self.names[-len(self.x) :]), x)


class ReversedTarget(GaussianTarget):
    """For a linear model with normal noise and a constant, whose parameters lie along a thin and bent ridge.

    The same law is `y = Aa + √V z` and `ξ = Aμ + d (y − Aa) + u`, with u of covariance Ψ. There (a, V) has a closed
    form, and the rest is a meta-regression of x on A and y. Each draw is mapped back, and weighted to match.
    """

    def __init__(self, measured: Measured, y: Tensor, response: str) -> None:
        self.measured, self.plain = measured, least_squares(LinearModel(measured.exact, y, response))
        count, rows = measured.x.shape
        self.squares = float(self.plain.latent.square().sum()) * self.plain.sigma**2
        self.basis = torch.cat([self.plain.basis, self.plain.latent[None] / self.plain.latent.norm()])
        indicators = torch.eye(count, dtype=y.dtype).repeat_interleave(rows, 0)
        scaling = 1 / measured.error.flatten()
        x = torch.block_diag(*[self.basis.T] * count) * scaling[:, None]
        fit = least_squares(LinearModel(x, measured.x.flatten() * scaling, response), 1.0)
        super().__init__(Layout([measured.term(torch.arange(rows).repeat(count), indicators)]), fit, scaling.square())
        self.differentiable = False

    def propose(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        drawn, plain, (count, rows) = self.draw(points, self.noise(len(points), rng)), self.plain, self.measured.x.shape
        size = len(plain.basis)
        variance = self.squares / torch.from_numpy(rng.chisquare(rows - size, (len(points), 1)))
        shift = variance.sqrt() * torch.from_numpy(rng.standard_normal((len(points), size)))
        on_exact, on_y = drawn.coefficients.view(-1, count, size + 1).split([size, 1], dim=-1)
        d = (on_y / self.squares**0.5).unbind(1)
        # In the rows of a Cholesky factor of Ψ, the response explains `√V d` of each true value.
        root = [
            [scale * entry for entry in row] for scale, row in zip(drawn.scales, drawn.spread.roots[0], strict=True)
        ]
        pull = blocks.forward(root, d)
        left = variance / (1 + variance * sum(part.square() for part in pull))
        slopes = torch.cat(blocks.backward(root, pull), dim=-1) * left
        means = on_exact + torch.stack(d, dim=1) * shift[:, None]
        others = plain.coefficients + (shift - (slopes[:, None] @ means)[:, 0]) @ plain.whitening / plain.sigma

        u = torch.stack(drawn.effects, dim=1)
        along = u @ self.basis.T
        gram = u @ u.mT - along @ along.mT
        spreads = torch.cat(drawn.scales, dim=-1)
        taus = (spreads.square() + variance * torch.cat(d, dim=-1).square()).sqrt()
        lengths = (gram.diagonal(dim1=1, dim2=2) + (on_y[..., 0] + along[..., -1]).square()).sqrt() / taus
        # The volumes; the change of variables, in which det T = det Ψ · V/σ²; 1/σ; and the closed form's own 1/V.
        log_weight = half_log_det(gram) + (lengths.log() + count * (spreads / taus).log()).sum(-1)
        log_weight = log_weight + (count * variance.log() - 2 * blocks.log_root(root))[:, 0]
        parameters = torch.cat([others, slopes, left.sqrt()], dim=-1)
        return Weighed(drawn.log_prob + log_weight, parameters, parameters[:, :0].float())


class MeasuredRows(LawRows):
    """For any law. The last effects are the true values' u = τw, and `free` ends with each predictor's μ."""

    def __init__(self, layout: Layout, regression: Regression, start: Tensor, measured: Measured) -> None:
        super().__init__(layout, regression, start)
        self.measured, self.count = measured, len(measured.x)
        self.start = torch.cat([self.start, (measured.x @ measured.basis.T).flatten()])
        # How the orthonormal columns change with each measured one: (predictor, column).
        places = [regression.names.index(name) for name in measured.names[-self.count :]]
        self._change = self.plain(torch.eye(len(self.names), dtype=torch.float64))[: self.size, places].T

    def first_effects(self) -> list[Tensor]:
        """At zero the true values would repeat the other columns, and their coefficients could not be told apart."""
        left = self.measured.beyond(self.measured.x)
        variances = left.square().mean(-1, keepdim=True)
        true = (variances - self.measured.error.square().mean(-1, keepdim=True)).maximum(variances / 4)
        return [*super().first_effects()[: -self.count], *(left * true / (true + self.measured.error**2)).split(1)]

    def _misses(self, free: Tensor, effects: Sequence[Tensor]) -> list[Tensor]:
        """ξ − x."""
        means = free[:, len(self.names) :].unflatten(-1, (self.count, -1)) @ self.measured.basis - self.measured.x
        return [*map(torch.add, means.unbind(1), effects[-self.count :])]

    def shifts(self, free: Tensor, effects: Sequence[Tensor]) -> dict[str, Tensor]:
        shifts, slopes = super().shifts(free, effects), (free[:, : self.size] @ self._change.T).split(1, dim=-1)
        return shifts | {WHOLE: shifts[WHOLE] + sum(map(torch.mul, slopes, self._misses(free, effects)))}

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        errors = map(torch.div, self._misses(free, effects), self.measured.error)
        return super().log_prob(free, scales, effects) - sum(error.square() for error in errors) / 2

    def columns(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        return self.table.x + self._change.T @ torch.stack(self._misses(free, effects), dim=1)

    def directions(self, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Direction]:
        return super().directions(scales, effects)[: -self.count]

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        noise = [*map(torch.div, effects, scales)][-self.count :]
        return super().log_jacobian(free, scales, effects) + sum(
            self.measured.beyond(w).norm(dim=-1).log() for w in noise
        )

    def steering(self, free: Tensor, spread: Spread, effects: Sequence[Tensor]) -> Tensor:
        return self.log_jacobian(free, spread.scales, effects)

    def pull(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        return self._weight(free, effects, ())

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The response's rows, and then each predictor's."""
        (fixed, columns), measured, rows = super().curvature(free, scales, effects), self.measured, self.regression.rows
        root = self.root_weights(free, effects)
        slopes = self._change @ free[0, : self.size]
        errors = torch.block_diag(*(1 / measured.error)[:, None])
        through = torch.cat([slopes[:, None] * root, errors], dim=1)
        means = (through[:, None] * measured.basis.repeat(1, 1 + self.count)).flatten(0, 1).T
        fixed[:rows, : self.size] = (self.columns(free, effects)[0] * root).T
        spacer = fixed.new_zeros(self.count * rows, fixed.shape[1])
        fixed = torch.cat([fixed[:rows], spacer, fixed[rows:]])
        fixed = torch.cat([fixed, torch.nn.functional.pad(means, (0, 0, 0, len(fixed) - len(means)))], dim=1)
        return fixed, [*(torch.cat([column, spacer[:, 0]]) for column in columns[: -self.count]), *through]
