"""Where the search for a regression's mode starts."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Bounds
from efi_lightning.inference.laws.cumulative import Cumulative
from efi_lightning.inference.laws.standard import Tabulated
from efi_lightning.inference.predictors.mean import Curve
from efi_lightning.inference.search.newton import evaluate, inverse_root
from efi_lightning.inference.search.screen import least_squares
from efi_lightning.inference.search.starts import starting_points
from efi_lightning.inference.search.subsample import SEARCH_ROWS, search_rows
from efi_lightning.inference.search.survey import Survey, run_survey
from efi_lightning.inference.target.regression import Regression

Start = tuple[Tensor, Tensor]
"""The unconstrained parameters, and a guess at the root of their covariance."""

CURVE_STARTS = 4  # ends of least squares that are climbed from, besides the user's
RUN_OFF = 1e6  # the condition number of a start's scaled Jacobian, from which it lies on an edge
SUBSETS = 60  # exact fits to a few rows: with a fifth of them wild and 5 coefficients, about 16 are clean


def start_at(likelihood: Regression, coefficients: Tensor) -> Start:
    """A start at these coefficients, with rough values of the other parameters."""
    law, table, seen = likelihood.law, likelihood.table, likelihood.table.seen
    value, jacobian, _ = likelihood.mean.linearise(table.x, coefficients[None], {})
    extras, times = law.start(seen, value[0] + table.offset), seen.counted(torch.ones_like(table.offset))
    weights = law.information(seen, law.working(seen), extras[:, None]).predictor
    values, roots = [coefficients], [inverse_root(jacobian[0] * (weights * times).sqrt())]
    for at, (level, span) in enumerate(zip(extras, likelihood.spans, strict=True)):
        columns = torch.ones_like(times)[None] if span is None else table.others[span]
        wanted = level.expand(likelihood.rows) - (table.known[at] if len(table.known) else 0)
        values.append(level[None] if span is None else _least_squares(columns.T, wanted))
        roots.append(inverse_root(columns * times.sqrt()))
    return torch.cat(values), torch.block_diag(*roots)


def _least_squares(x: Tensor, y: Tensor) -> Tensor:
    factor = torch.linalg.qr(torch.column_stack([x, y]), mode="r").R[: x.shape[1]]
    return torch.linalg.solve_triangular(factor[:, :-1], factor[:, -1:], upper=True)[:, 0]


def starts_of(likelihood: Regression, start: Mapping[str, float]) -> list[Start]:
    """The starts for the search, with the user's first."""
    if isinstance(likelihood.mean, Curve) and likelihood.columns:
        return _curve_starts(likelihood, _rough_curve(likelihood), start)
    return _linear_starts(likelihood)


def _linear_starts(likelihood: Regression) -> list[Start]:
    """Least squares. Heavy tails allow several modes, so then the best exact fits to a few rows are tried too."""
    table = likelihood.table
    x, y = table.x[: likelihood.columns].T, likelihood.law.working(table.seen) - table.offset
    if (penalty := getattr(likelihood, "penalty", None)) is not None:
        root = inverse_root(torch.cat([table.x / 2, penalty[: likelihood.columns].sqrt().diag()], 1))
        return [(torch.zeros_like(penalty), torch.block_diag(*[root] * (len(penalty) // len(root))))]
    times = table.seen.counted(torch.ones_like(y)).sqrt()
    starts = [start_at(likelihood, _least_squares(x * times[:, None], y * times))]
    heavy_tails = isinstance(getattr(likelihood.law, "standard", None), Tabulated)
    if heavy_tails and likelihood.scale is not None and likelihood.rows <= SEARCH_ROWS:
        rng = np.random.default_rng(0)
        some = torch.as_tensor(np.array([rng.permutation(len(y))[: x.shape[1] + 1] for _ in range(SUBSETS)]))
        fits = (torch.linalg.pinv(x[some]) @ y[some, None])[..., 0]
        trials = torch.column_stack([fits, (y - fits @ x.T).abs().quantile(0.6, dim=1).log()])
        found = evaluate(likelihood.log_likelihood, likelihood.rows, trials)
        starts += [(trials[index], starts[0][1]) for index in found.topk(2).indices if found[index].isfinite()]
    return starts


def _rough_curve(likelihood: Regression) -> Curve:
    """What is fitted to the rough predictors. Cuts stand in for an intercept, so theirs lie about any level."""
    assert isinstance(likelihood.mean, Curve)
    return likelihood.mean.with_constant() if isinstance(likelihood.law, Cumulative) else likelihood.mean


def _curve_starts(likelihood: Regression, curve: Curve, start: Mapping[str, float]) -> list[Start]:
    """The different ends of least squares on rough predictors, from many starts."""
    table, some = likelihood.table, search_rows(likelihood.table.x)
    x, y = table.x[:, some], (likelihood.law.working(table.seen) - table.offset)[some]
    given = starting_points(curve.equation, x, y, start)
    ends, losses = least_squares(curve.equation, x, y, start)
    if not losses.isfinite().any():
        raise InputError(
            "The formula is not finite at any start that was tried. Check it for logs, roots and divisions that fail "
            "on these data, or give a better `start`."
        )
    chosen = (
        [given[0], ends[0]] if set(likelihood.names[: likelihood.columns]) <= set(start) else [ends[0]] * bool(start)
    )
    most, limit = len(chosen) + CURVE_STARTS, float(losses.min()) * math.exp(min(3.0, 40 / len(y))) + 1e-9
    for index in losses.argsort(stable=True):
        if len(chosen) < most and losses[index] <= limit:
            chosen += [ends[index]] * (not any(torch.allclose(ends[index], other, rtol=0.02) for other in chosen))
    found = [free[: likelihood.columns] for free in chosen]
    starts = [start_at(likelihood, free) for free in found if likelihood.predictor(table, free[None]).isfinite().all()]
    # Ends that have run off differ in their values, and hardly in their fit. Each would cost a search that never ends.
    lost = [at for at, (_, root) in enumerate(starts) if torch.linalg.cond(root / root.norm(dim=0)) > RUN_OFF]
    return [one for at, one in enumerate(starts) if at not in lost[1:]]


def rough_survey(likelihood: Regression, start: Mapping[str, float], bounds: Bounds, response: str = "") -> Survey:
    """Of least squares on rough predictors, which searches widely and checks the curve. It ends with a scale."""
    table, curve = likelihood.table, _rough_curve(likelihood)
    equation = curve.with_noise(lambda x, z, theta: theta["sigma"] * z, scales=["sigma"])
    y = likelihood.law.working(table.seen) - table.offset
    hints = [{name: given[name] for name in curve.unknowns if name in given} for given in (start, bounds)]
    return run_survey(equation, table.x, y, response, *hints)  # type: ignore[arg-type]
