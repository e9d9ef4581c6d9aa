import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi
from efi_lightning.models.mediation import minimax_rejects
from tests.references import cases
from tests.references.compare import errors, limits


@pytest.mark.parametrize("other", [None, 1e-9, 0.3])
def test_the_minimax_test_has_exact_size_on_every_null(other):
    """Under a null, one tail probability is uniform, whatever the other is."""
    grid = (np.arange(200) + 0.5) / 200
    rejections = [minimax_rejects(first, second, 0.05) for first in grid for second in ([other] if other else grid)]
    assert np.mean(rejections) == pytest.approx(0.05)


def test_the_minimax_test_finds_a_strong_effect():
    fit = cases.mediation(np.random.default_rng(0), rows=400).fit(method="exact", **{"model.minimax": True})
    assert fit.tests["minimax"] < 0.01


def test_an_interaction_with_the_treatment_is_refused():
    case = cases.mediation(np.random.default_rng(0))
    with pytest.raises(efi.InputError, match="t:m"):
        efi.fit("y ~ t * m; m ~ t", case.table, model="mediation")


def two_mediators(rng, rows=150, serial=0.0, correlation=0.0):
    t, (first, second, last) = rng.integers(2, size=rows), rng.normal(size=(3, rows))
    m = 1.5 * t + first
    n = 1.2 * t + serial * m + correlation * first + np.sqrt(1 - correlation**2) * second
    return pd.DataFrame({"t": t, "m": m, "n": n, "y": 0.3 * t + m + n + 0.5 * last})


def equation_draws(table, formula, rng):
    ols = smf.ols(formula, table)
    return pd.DataFrame(cases.regression_draws(ols.exog, ols.endog, rng)[0], columns=ols.exog_names)


def assert_effects(fit, effects):
    assert fit.trusted
    found, expected = fit.summary().loc[list(effects)], limits(np.column_stack(list(effects.values())))
    width, centre = errors(found[["lower", "estimate", "upper"]].to_numpy().T, expected)
    error = 3.5 / np.sqrt(found.ess.to_numpy())
    assert error.max() < 0.08 and (np.abs(width) < 0.02 + error).all() and (np.abs(centre) < 0.05 + 1.25 * error).all()


def parallel_effects(table, outcome, mediators, terms, rng):
    """By Jeffreys' multivariate regression, in which the errors' covariance is inverse Wishart."""
    y = equation_draws(table, f"{outcome} ~ {terms} + {' + '.join(mediators)}", rng)
    fits = [smf.ols(f"{name} ~ {terms}", table).fit() for name in mediators]
    residuals, treatment = np.array([fit.resid for fit in fits]), terms.split()[0]
    covariances = stats.invwishart(fits[0].df_resid + 1, residuals @ residuals.T).rvs(len(y), random_state=rng)
    noise = (np.linalg.cholesky(covariances) @ rng.normal(size=(len(y), 2, 1)))[..., 0]
    paths = [fit.params[treatment] for fit in fits] + noise * fits[0].normalized_cov_params.loc[
        treatment, treatment
    ] ** 0.5
    through = {f"indirect[{name}]": path * y[name] for name, path in zip(mediators, paths.T, strict=True)}
    return through | {"indirect": sum(through.values()), "total": y[treatment] + sum(through.values())}


@pytest.mark.parametrize("method", ["efi", "exact"])
def test_mediators_side_by_side_have_correlated_errors(method):
    rng = np.random.default_rng(0)
    table = two_mediators(rng, correlation=0.8)  # Taken as independent, the whole effect would be 25% too short.
    fit = efi.fit("y ~ t + m + n; m ~ t; n ~ t", table, model="mediation", method=method, ess=3000, quiet=True)
    assert_effects(fit, parallel_effects(table, "y", ["m", "n"], "t", rng))


def test_two_mediators_of_jobs_ii(shared_data):
    table, terms = pd.read_csv(shared_data / "classic" / "jobs.csv"), "treat + depress1 + age"
    formula = f"depress2 ~ {terms} + job_seek + econ_hard; job_seek ~ {terms}; econ_hard ~ {terms}"
    fit = efi.fit(formula, table, model="mediation", ess=3000, quiet=True)
    assert_effects(fit, parallel_effects(table, "depress2", ["job_seek", "econ_hard"], terms, np.random.default_rng(0)))


def test_mediators_in_a_row_in_either_order():
    rng = np.random.default_rng(1)
    table = two_mediators(rng, serial=0.7)
    y, m, n = (equation_draws(table, formula, rng) for formula in ("y ~ t + m + n", "m ~ t", "n ~ t + m"))
    through = {"indirect[m]": m.t * y.m, "indirect[n]": (n.t + m.t * n.m) * y.n}
    for rest in ("m ~ t; n ~ t + m", "n ~ t + m; m ~ t"):
        fit = efi.fit(f"y ~ t + m + n; {rest}", table, model="mediation", method="exact", quiet=True)
        assert_effects(fit, through | {"total": y.t + sum(through.values())})


def test_correlated_errors_that_the_model_leaves_out_get_a_warning():
    table = two_mediators(np.random.default_rng(0), correlation=0.8).assign(age=np.arange(150))
    fit = efi.fit("y ~ t + m + n; m ~ t + age; n ~ t", table, model="mediation", method="exact", quiet=True)
    assert any("are correlated" in warning for warning in fit.warnings)


def test_mediators_that_cause_each_other_are_refused():
    with pytest.raises(efi.InputError, match="circle"):
        efi.fit("y ~ t + m + n; m ~ t + n; n ~ t + m", two_mediators(np.random.default_rng(0)), model="mediation")
