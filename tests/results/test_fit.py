import warnings

import arviz
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from efi_lightning.core.errors import InputError
from efi_lightning.results.quantities import check_derive

pytestmark = pytest.mark.filterwarnings("error")

# A 2.5% quantile of 20,000 independent draws has a Monte Carlo error of 0.02 sd. Ends 15% short are 0.3 sd off.
END_ERROR = 4 * 0.02


@pytest.fixture(scope="module")
def ols(table):
    return smf.ols("y ~ x + group", table).fit()


def test_summary_gives_the_classical_intervals(fit, ols):
    summary = fit.summary()
    assert list(summary.columns) == ["estimate", "sd", "lower", "upper", "ess", "r_hat"]
    assert list(summary.index) == ["Intercept", "x", "group[T.b]", "sigma", "at_five"]
    for name, ends in ols.conf_int().iterrows():
        expected = [ols.params[name], *ends]
        found = summary.loc[name, ["estimate", "lower", "upper"]]
        np.testing.assert_allclose(found, expected, atol=END_ERROR * ols.bse[name])


def test_draws_are_labelled_by_chain_and_diagnosed_as_such(fit):
    assert fit.draws.index.names == ["chain", "draw"]
    chains = fit.draws["x"].unstack().to_numpy()
    assert chains.shape == (4, 5000)
    ess = min(arviz.ess(chains, method="bulk"), arviz.ess(chains, method="tail"))
    np.testing.assert_allclose(fit.summary().loc["x", ["ess", "r_hat"]], [ess, arviz.rhat(chains)])


def test_changing_a_table_leaves_the_fit_alone(fit):
    before = fit.interval("x")
    draws, summary = fit.draws, fit.summary()
    draws.iloc[:], summary.iloc[:] = 0.0, 0.0
    assert fit.interval("x") == before == tuple(fit.summary().loc["x", ["lower", "upper"]])


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_interval_of_a_contrast(fit, ols, level):
    contrast = ols.t_test("x - group[T.b]")
    expected = contrast.conf_int(1 - level)[0]
    np.testing.assert_allclose(fit.interval("x - group[T.b]", level), expected, atol=END_ERROR * contrast.sd.item())


def test_derived_quantities_can_be_used_by_name(make_fit, table):
    fit = make_fit("y ~ x", table, config={"derive": {"root": "-Intercept / x", "twice": "2 * root"}})
    np.testing.assert_allclose(fit.draws["twice"], -2 * fit.draws["Intercept"] / fit.draws["x"])
    assert fit.interval("twice / 2") == pytest.approx(fit.interval("-Intercept / x"))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_p_values_are_those_of_the_t_test(fit, ols, alternative):
    value = ols.params["x"] - 1.5 * ols.bse["x"]
    tail = stats.t.sf(1.5, ols.df_resid)
    expected = {"two-sided": 2 * tail, "greater": tail, "less": 1 - tail}[alternative]
    error = (2 if alternative == "two-sided" else 1) * np.sqrt(tail * (1 - tail) / 20_000)
    assert fit.test("x", value, alternative).p_value == pytest.approx(expected, abs=4 * error)


def test_a_p_value_beyond_what_the_effective_draws_resolve_is_marked(make_fit, table, fit):
    repeated = fit.draws[["Intercept", "x", "sigma"]].to_numpy()[:1000].repeat(20, axis=0).reshape(4, 5000, 3)
    result = make_fit("y ~ x", table, draws=repeated).test("x")
    assert result.p_value < 0.0015 < result.resolution < 0.003 and result.extrapolated
    assert repr(result).endswith("p < 1e-10")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.interval("sigam"), "Did you mean 'sigma'"),
        (lambda fit: fit.interval("1 + 1"), "uses no parameter"),
        (lambda fit: fit.interval(3), "is text"),
        (lambda fit: fit.interval("x", 95), "between 0 and 1"),
        (lambda fit: fit.interval("log(x - 2)"), "not a finite number in"),
        (lambda fit: fit.test("log(x - 2)"), "not a finite number in"),
        (lambda fit: fit.test("x", alternative="bigger"), "'greater'"),
        (lambda fit: fit.test("x", float("nan")), "finite number"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(InputError, match=message):
        call(fit)


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ({"ratio": "dose / agee"}, "derive 'ratio'.*Did you mean 'age'"),
        ({"dose": "2 * age"}, "already the name"),
        ({"a": "b", "b": "age"}, "derive 'a'"),
        ({"a": None}, "must be an expression"),
        ({True: "age"}, "must be text"),
        ("dose / age", "a name for each"),
    ],
)
def test_derive_is_checked_without_draws(derive, message):
    with pytest.raises(InputError, match=message):
        check_derive(derive, ["dose", "age"])


def test_a_quantity_that_is_undefined_in_some_draws_has_an_empty_row(make_fit, table):
    fit = make_fit("y ~ x", table, config={"derive": {"bad": "log(x - 2)"}})
    assert fit.summary().loc["bad"].isna().all()
    assert fit.trusted
    assert "'bad' is not a finite number" in fit.warnings[0]


def test_a_quantity_that_has_not_mixed_is_not_trusted_although_its_parts_have(make_fit, table):
    draws = np.random.default_rng(0).normal(5, 1, size=(4, 1000, 3))
    draws[..., 1] = draws[..., 0] + 0.01 * (np.arange(4)[:, None] + draws[..., 2])
    plain = make_fit("y ~ x", table, draws=draws)
    assert plain.summary()["r_hat"].max() < 1.01
    with pytest.warns(UserWarning, match="have not mixed for 'x - Intercept'"):
        plain.interval("x - Intercept")
    derived = make_fit("y ~ x", table, draws=draws, config={"derive": {"gap": "x - Intercept"}})
    assert not derived.trusted
    assert "'gap'" in derived.reasons[0]


def test_a_models_own_test_is_shown_no_finer_than_the_draws_resolve(make_fit, table):
    draws = np.random.default_rng(0).normal(10, 1, size=(4, 500, 10))
    fit = make_fit("y ~ x + w; w ~ x", table, "mediation", draws, {"minimax": True})
    assert 0.001 <= fit.tests["minimax"] < 0.002
    assert "minimax: p < 0.002" in repr(fit)


def test_a_level_beyond_the_draws_is_doubted(make_fit, table, fit):
    with pytest.warns(UserWarning, match="99.99% interval"):
        fit.interval("x", 0.9999)
    assert "99.99% interval" in make_fit("y ~ x", table, config={"level": 0.9999}).warnings[0]


def test_an_untrusted_fit_warns_at_the_callers_line(broken_fit, table):
    for call in (lambda: broken_fit.interval("x"), lambda: broken_fit.test("x"), lambda: broken_fit.predict(table)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        assert "not trusted. It diverged." in str(caught[0].message)
        assert {warning.filename for warning in caught} == {__file__}


def test_draws_that_are_not_finite_are_never_trusted_or_summarised(make_fit, table):
    draws = np.random.default_rng(0).normal(size=(2, 50, 3))
    draws[0, 0, 1] = np.inf
    fit = make_fit("y ~ x", table, draws=draws)
    assert not fit.trusted
    assert fit.summary().loc["x"].isna().all()
    with pytest.warns(UserWarning, match="not trusted"):
        assert np.isnan(fit.test("x").p_value)
