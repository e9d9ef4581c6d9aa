"""Weights, and formulas for parameters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi
from tests.references import cases, own_models
from tests.references.compare import assert_agrees
from tests.references.quadrature import log_volume, quadrature_limits


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, w = rng.uniform(1, 5, 30), rng.lognormal(0, 1.2, 30)
    return pd.DataFrame({"x": x, "w": w, "g": ["a", "b"] * 15, "y": 1 + 2 * x + rng.normal(size=30) / np.sqrt(w)})


def weighted_limits(table):
    root = np.sqrt(table.w.to_numpy())
    return cases.regression_limits(np.column_stack([root, root * table.x]), root * table.y)


@pytest.mark.parametrize("method", ["efi", "exact"])
@pytest.mark.parametrize(
    ("formula", "model"), [("y ~ x", "linear"), ("y ~ a + b*x", "nonlinear"), ("y ~ x", {"name": "robust", "df": 1e6})]
)
def test_weights_give_weighted_least_squares(table, formula, model, method):
    fit = efi.fit(formula, table, model=model, weights="w", method=method, ess=3000, quiet=True)
    assert_agrees(fit, weighted_limits(table))
    wls = smf.wls("y ~ x", table, weights=table.w).fit()
    assert fit.statistics["log_likelihood"] == pytest.approx(wls.llf, abs=1e-3)
    assert fit.statistics.get("r_squared", wls.rsquared) == pytest.approx(wls.rsquared)

    rows = pd.DataFrame({"x": [2.0, 2.0], "w": [0.2, 5.0]})
    spread = np.sqrt(np.array([1, 2]) @ wls.cov_params() @ np.array([1, 2]) + wls.scale / rows.w.to_numpy())
    found = fit.predict(rows, kind="observation")
    assert (found.upper - found.lower).to_numpy() == pytest.approx(2 * stats.t.ppf(0.975, 28) * spread, rel=0.06)


def test_weights_in_two_samples(table):
    fit = efi.fit("y ~ g", table, model="two_sample", weights="w", method="exact", quiet=True)
    for group, rows in table.groupby("g"):
        lower, upper = smf.wls("y ~ 1", rows, weights=rows.w).fit().conf_int().iloc[0]
        assert fit.interval(f"mean[{group}]") == pytest.approx((lower, upper), abs=0.04 * (upper - lower))


def test_an_offset_is_a_coefficient_of_one(table):
    fit = efi.fit("y ~ x + offset(log(w))", table, method="exact", quiet=True)
    assert_agrees(fit, cases.regression_limits(np.column_stack([np.ones(30), table.x]), table.y - np.log(table.w)))


def test_weights_are_refused_where_they_scale_no_variance(table):
    with pytest.raises(efi.InputError, match="cannot take weights"):
        efi.fit("y ~ x", table, model=own_models.Weibull(), weights="w")


@pytest.mark.parametrize(("method", "unit"), [("efi", 1.0), ("exact", 1000.0)])
def test_a_formula_for_sigma(method, unit):
    case = cases.heteroscedastic(np.random.default_rng(1))
    fit = efi.fit("y ~ x; sigma ~ x", case.table.assign(x=case.table.x * unit), method=method, ess=3000, quiet=True)
    assert list(fit.parameters) == ["Intercept", "x", "sigma:Intercept", "sigma:x"]
    assert_agrees(fit, case.reference() / [1, unit, 1, unit])


def test_a_formula_for_a_parameter_of_ones_own_model(tmp_path):
    """With a constant formula, a positive parameter is only renamed and put on the log scale."""
    case = cases.weibull(np.random.default_rng(0))
    shape = list(own_models.Weibull.parameters)[-1]
    efi.fit(f"y ~ x; {shape} ~ 1", case.table, method="exact", output=tmp_path / "run", quiet=True, **case.settings)
    fit, reference = efi.load(tmp_path / "run", model=own_models.Weibull()), case.reference()
    reference[:, -1] = np.log(reference[:, -1])
    assert_agrees(fit, reference)
    assert fit.predict(case.table.head(3)).estimate.gt(0).all()


def test_a_formula_for_no_parameter_is_refused(table):
    with pytest.raises(efi.InputError, match="'sigm' has a formula of its own.*Did you mean 'sigma'"):
        efi.fit("y ~ x; sigm ~ x", table)


@pytest.mark.parametrize("method", ["efi", "exact"])
def test_one_maximum_rate_for_each_state_of_puromycin(shared_data, method):
    table = pd.read_csv(shared_data / "classic" / "Puromycin.csv")
    x, y, treated = table.conc.to_numpy(), table.rate.to_numpy(), (table.state == "treated").to_numpy()

    def log_density(theta):
        first, second, k, sigma = theta.T[..., None]
        share, top = x / (k + x), np.where(treated, first, second)
        z = (y - top * share) / sigma
        volume = log_volume(share * treated, share * ~treated, top * share / (k + x), z)
        return np.where(theta[:, 3] > 0, (-(z**2) / 2 - np.log(np.abs(sigma))).sum(1) + volume, -np.inf)

    formula = "rate ~ vmax*conc/(k + conc); vmax ~ 0 + state"
    fit = efi.fit(formula, table, model="nonlinear", method=method, ess=3000, quiet=True)
    assert list(fit.parameters) == ["vmax:state[treated]", "vmax:state[untreated]", "k", "sigma"]
    assert_agrees(fit, quadrature_limits(log_density, [208, 166, 0.058, 10.5]))


def test_one_spread_for_each_group_gives_each_its_own_chi_squared(table):
    fit = efi.fit("y ~ 0 + g; sigma ~ 0 + g", table, method="exact", quiet=True)
    means, spreads = zip(
        *(cases.regression_limits(np.ones((15, 1)), rows.y).T for _, rows in table.groupby("g")), strict=True
    )
    assert_agrees(fit, np.column_stack([*means, *np.log(spreads)]))
