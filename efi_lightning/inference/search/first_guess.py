"""Where the climb to the density's peak starts."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.inference.search.screen import least_squares
from efi_lightning.inference.search.starts import starting_points
from efi_lightning.inference.search.subsample import SEARCH_ROWS, search_rows
from efi_lightning.inference.target.density import heights
from efi_lightning.inference.target.likelihood import Curve, Regression
from efi_lightning.inference.target.linear import LinearRegression

Start = tuple[Tensor, Tensor]
"""The unconstrained parameters, and a guess at the root of their covariance."""

CANDIDATES = 4
SUBSETS = 60


def start_at(likelihood: Regression, coefficients: Tensor) -> Start:
    """With rough values of the other parameters."""
    law, table, seen = likelihood.law, likelihood.table, likelihood.table.seen
    predictor = likelihood.predictor(table, coefficients[None])
    extras = law.start(seen, predictor)
    own, own_root = extras, torch.eye(len(extras), dtype=torch.float64)
    if len(table.spread):
        own = torch.linalg.lstsq(table.spread.T, extras.expand(likelihood.rows, 1)).solution[:, 0]
        own_root = inverse_root(table.spread / likelihood.rows**0.5)
    weights = law.information(seen, law.working(seen), extras[:, None]).predictor
    root = inverse_root(likelihood.jacobian(coefficients) * weights.sqrt())
    return torch.cat([coefficients, own]), torch.block_diag(root, own_root / likelihood.rows**0.5)


def inverse_root(jacobian: Tensor) -> Tensor:
    """Of `jacobian @ jacobianᵀ`. A direction that it does not see gets a wide one."""
    lengths = jacobian.nan_to_num(0.0, 0.0, 0.0).norm(dim=-1).clamp(min=1e-60)
    triangle = torch.linalg.qr(jacobian.nan_to_num(0.0, 0.0, 0.0).T / lengths, mode="r").R
    _, values, directions = torch.linalg.svd(triangle)
    return directions / values.clamp(min=1e-11)[:, None] / lengths


def linear_starts(likelihood: LinearRegression, heavy_tails: bool) -> list[Start]:
    """Least squares. Heavy tails allow several peaks, so then the best exact fits to a few rows are tried too."""
    table = likelihood.table
    x, y = table.x.T, likelihood.law.working(table.seen) - table.offset
    if likelihood.penalty is not None:
        return [(x.new_zeros(x.shape[1]), inverse_root(torch.cat([table.x / 2, likelihood.penalty.sqrt().diag()], 1)))]
    factor = torch.linalg.qr(torch.column_stack([x, y]), mode="r").R[: x.shape[1]]
    starts = [start_at(likelihood, torch.linalg.solve_triangular(factor[:, :-1], factor[:, -1:], upper=True)[:, 0])]
    if heavy_tails and likelihood.scale is not None and likelihood.rows <= SEARCH_ROWS:
        rng = np.random.default_rng(0)
        some = torch.as_tensor(np.array([rng.permutation(len(y))[: x.shape[1] + 1] for _ in range(SUBSETS)]))
        fits = (torch.linalg.pinv(x[some]) @ y[some, None])[..., 0]
        trials = torch.column_stack([fits, (y - fits @ x.T).abs().quantile(0.6, dim=1).log()])
        found = heights(likelihood.log_likelihood, likelihood.rows, trials)
        starts += [(trials[index], starts[0][1]) for index in found.topk(2).indices if found[index].isfinite()]
    return starts


def curve_starts(likelihood: Curve, start: Mapping[str, float]) -> list[Start]:
    """The different ends of least squares on rough predictors, from many starts. That of the user's comes first."""
    table, names = likelihood.table, likelihood.names[: likelihood.columns]
    some = search_rows(table.x)
    x, y = table.x[:, some], (likelihood.law.working(table.seen) - table.offset)[some]
    equation = likelihood.equation
    starts = starting_points(equation, x, y, start)
    ends, losses = least_squares(equation, x, y, start)
    if not losses.isfinite().any():
        raise InputError(
            "The formula is not finite at any start that was tried. Check it for logs, roots and divisions that fail "
            "on these data, or give a better `start`."
        )
    chosen = [starts[0], ends[0]] if set(names) <= set(start) else [ends[0]] * bool(start)
    most, limit = len(chosen) + CANDIDATES, float(losses.min()) * math.exp(min(3.0, 40 / len(y))) + 1e-9
    for index in losses.argsort(stable=True):
        if len(chosen) < most and losses[index] <= limit:
            chosen += [ends[index]] * (not any(torch.allclose(ends[index], other, rtol=0.02) for other in chosen))
    return [start_at(likelihood, free) for free in chosen if likelihood.predictor(table, free[None]).isfinite().all()]
