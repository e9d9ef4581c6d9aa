"""Residuals and statistics of the continuous models, against statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import optimize, stats

import efi_lightning as efi
from tests.references import cases


def asked(case, formula=None):
    data, fit = efi.EFIDataModule(formula or case.formula, case.table, **case.settings), None
    fit = efi.fit(formula or case.formula, case.table, method="exact", ess=400, quiet=True, **case.settings)
    theta = {name: torch.tensor([value], dtype=torch.float64) for name, value in fit.summary().estimate.items()}
    design = data.prepared.design
    return data.model.statistics(design, theta), data.model.residuals(design, theta, np.random.default_rng(0)), theta


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ 0 + x1", "y ~ 0 + C(x1 > 0) + x2"])
def test_linear(formula):
    case = cases.linear(np.random.default_rng(0))
    (found, residuals, _), ols = asked(case, formula), smf.ols(formula, case.table).fit()
    expected = [ols.rsquared, ols.rsquared_adj, ols.llf, ols.aic + 2]  # statsmodels does not count sigma
    assert [found[key] for key in ("r_squared", "adjusted_r_squared", "log_likelihood", "aic")] == pytest.approx(
        expected
    )
    assert residuals.residual == pytest.approx(ols.resid.to_numpy())
    assert residuals.score == pytest.approx(ols.resid_pearson)


def test_robust():
    case = cases.robust(np.random.default_rng(0))
    found, residuals, theta = asked(case)
    x, y = smf.ols(case.formula, case.table).exog, case.table.y.to_numpy()
    start = np.array([float(value) for value in theta.values()])
    best = optimize.minimize(lambda p: -stats.t.logpdf(y, 4, x @ p[:-1], abs(p[-1])).sum(), start)
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=1e-4)
    assert residuals.score == pytest.approx(stats.norm.ppf(stats.t.cdf(y, 4, x @ start[:-1], start[-1])), abs=1e-3)


def test_a_model_of_ones_own():
    case = cases.weibull(np.random.default_rng(0))
    found, residuals, theta = asked(case)
    x, y, start = case.table.x.to_numpy(), case.table.y.to_numpy(), [float(value) for value in theta.values()]

    def law(p):
        return stats.weibull_min(p[2], scale=np.exp(p[0] + p[1] * x))

    best = optimize.minimize(lambda p: -law(p).logpdf(y).sum(), start)
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=1e-4)
    assert found["aic"] == pytest.approx(6 + 2 * best.fun, abs=1e-3)
    assert residuals.score == pytest.approx(stats.norm.ppf(law(start).cdf(y)), abs=1e-4)
