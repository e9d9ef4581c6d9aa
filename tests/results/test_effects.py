from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from efi_lightning.results import storage
from tests.results.test_prediction import wald_draws

pytestmark = pytest.mark.filterwarnings("error")

# An end from 4,000 draws has a Monte Carlo error of 0.043 standard errors. Ends 15% short are 0.3 off.
END_ERROR = 4 * 0.043


def assert_contrast(found, ols, weights):
    expected = ols.t_test(np.asarray(weights))
    ends = [expected.effect.item(), *expected.conf_int()[0]]
    assert found[["estimate", "lower", "upper"]].tolist() == pytest.approx(ends, abs=END_ERROR * expected.sd.item())


def simulated(rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(1, 9, rows), "w": rng.normal(size=rows), "g": rng.choice(list("cab"), rows)})
    table["dose"] = rng.integers(2, size=rows)
    score = 0.3 * table.x + 0.3 * table.x * table.w + (table.g == "b") + 0.5 * table.dose - 2
    classes = (np.outer(table.w, [0, 1, -1]) + rng.gumbel(size=(rows, 3))).argmax(axis=1)
    return table.assign(y=score + rng.normal(size=rows), event=1 * (rng.logistic(size=rows) < score), kind=classes)


@pytest.mark.parametrize("rows", [60, 110_000])
def test_linear_effects_are_contrasts_of_the_coefficients(make_fit, rows, tmp_path):
    table, formula = simulated(rows), "y ~ g + x * w + I(x**2)"
    ols = smf.ols(formula, table).fit()
    storage.write_results(make_fit(formula, table), tmp_path, report=False)
    loaded = storage.load(tmp_path)
    found, means = loaded.effects(), pd.Series(ols.model.exog.mean(axis=0), ols.params.index)

    def weights(base, **changes):
        return base.where(~base.index.isin(changes), pd.Series(changes))

    assert_contrast(found.loc["x"], ols, weights(0 * means, **{"x": 1, "x:w": means["w"], "I(x ** 2)": 2 * means["x"]}))
    assert_contrast(found.loc["g[c]"], ols, weights(means, **{"g[T.b]": 0, "g[T.c]": 1}))
    assert_contrast(found.loc["g[c] - g[b]"], ols, weights(0 * means, **{"g[T.b]": -1, "g[T.c]": 1}))
    assert list(found.index[found.predictor == "g"]) == [
        *("g[a]", "g[b]", "g[c]", "g[b] - g[a]", "g[c] - g[a]", "g[c] - g[b]")
    ]
    assert loaded.residuals().residual.to_numpy() == pytest.approx(ols.resid.to_numpy(), abs=0.02)


@pytest.mark.parametrize("rows", [450, 3000])
def test_logistic_effects_are_statsmodels_marginal_effects(make_fit, rows):
    table, formula = simulated(rows), "event ~ x + w + dose"
    result = smf.logit(formula, table).fit(disp=0)
    found = make_fit(formula, table, "logistic", wald_draws(result)).effects()
    expected = result.get_margeff(dummy=True).summary_frame()
    for name, (estimate, error) in expected.iloc[:, :2].iterrows():
        assert found.estimate[name] == pytest.approx(estimate, abs=END_ERROR * error)
        assert found.upper[name] - found.lower[name] == pytest.approx(3.92 * error, rel=0.07)


def test_each_class_has_its_own_effect(make_fit):
    table = simulated(450)
    result = smf.mnlogit("kind ~ w", table).fit(disp=0)
    found, expected = make_fit("kind ~ w", table, "multinomial", wald_draws(result)).effects(), result.get_margeff()
    assert list(found.index) == ["0:w", "1:w", "2:w"]
    assert (np.abs(found.estimate - expected.margeff[0]) < END_ERROR * expected.margeff_se[0]).all()


def test_a_date_has_a_slope_for_each_day_and_a_curve(make_fit):
    table = simulated(60).assign(day=pd.date_range("2024-03-01", periods=60, freq="2D"))
    fit = make_fit("y ~ day", table)
    summary = fit.summary().loc["day"]
    assert fit.effects().estimate["day"] == pytest.approx(summary.estimate, abs=END_ERROR * summary.sd)
    assert (fit.curve.x_label, fit.curve.series[0].x[-1]) == ("day, in days since 2024-03-01", 118)


def test_a_step_has_no_slope(make_fit):
    table = simulated(60).assign(x=np.arange(60) % 10)
    with pytest.warns(UserWarning, match="'x' has no slope"):
        assert list(make_fit("y ~ I(x > 4) + w", table).effects().index) == ["w"]


def test_residuals_and_statistics_are_those_of_statsmodels(make_fit, table):
    rows = table.rename(index="r{}".format)
    fit, ols = make_fit("y ~ x + group", rows), smf.ols("y ~ x + group", rows).fit()
    found = fit.residuals()
    assert found.index.equals(ols.resid.index)
    # The mean of 20,000 draws is within 0.03 standard errors of the centre.
    np.testing.assert_allclose(found[["fitted", "residual"]], np.c_[ols.fittedvalues, ols.resid], atol=0.03 * 0.4)
    expected = {"r_squared": ols.rsquared, "adjusted_r_squared": ols.rsquared_adj, "log_likelihood": ols.llf}
    assert {name: fit.statistics[name] for name in expected} == pytest.approx(expected)


def test_residuals_on_a_curved_ridge_are_those_of_least_squares(make_fit):
    rng = np.random.default_rng(0)
    year = np.arange(2000.0, 2021)
    truth = 50 * np.exp(0.1 * (year - 2010))
    rate, size = rng.normal(0.1, 0.004, (4, 1000)), rng.normal(50, 1, (4, 1000))
    draws = np.stack([size * np.exp(-2010 * rate), rate, rng.uniform(3, 5, (4, 1000))], axis=-1)
    table = pd.DataFrame({"year": year, "y": truth + 4 * rng.normal(size=21)})
    fitted = make_fit("y ~ a*exp(b*year)", table, "nonlinear", draws).residuals().fitted
    assert np.abs(fitted / truth - 1).max() < 0.005


@pytest.mark.parametrize("rows", [60, 3000])
def test_a_quantity_has_one_value_whichever_question_gives_it(make_fit, rows):
    fit = make_fit("y ~ x + g + w", simulated(rows))
    for effect, coefficient in (("x", "x"), ("g[b] - g[a]", "g[T.b]")):
        columns = ["estimate", "sd", "lower", "upper"]
        expected = [*fit.summary().loc[coefficient, columns], fit.test(coefficient).p_value]
        assert list(fit.effects().loc[effect, [*columns, "p_value"]]) == pytest.approx(expected, rel=1e-5)
    assert list(fit.contrasts("g", adjust=False).iloc[0, :5]) == pytest.approx(expected)
    origin = fit.predict(pd.DataFrame({"x": [0], "w": 0, "g": "a"}))
    assert list(origin.iloc[0, 1:]) == pytest.approx(fit.interval("Intercept"))


def test_effects_by_and_at_other_variables(make_fit):
    table, formula = simulated(90), "y ~ g * x + x:w + I(x**2)"
    fit, ols = make_fit(formula, table), smf.ols(formula, table).fit()

    def slope(g, x, w):
        weights = {"x": 1, f"g[T.{g}]:x": 1, "x:w": w, "I(x ** 2)": 2 * x}
        return [weights.get(name, 0) for name in ols.params.index]

    own = table.query("g == 'b'")
    assert_contrast(fit.effects(by="g").loc["x | g[b]"], ols, slope("b", own.x.mean(), own.w.mean()))
    assert_contrast(fit.effects(by="g", at={"x": 8}).loc["x | g[b]"], ols, slope("b", 8, own.w.mean()))
    assert_contrast(fit.effects(at={"g": "c", "w": [-1, 1]}).loc["x | w[-1]"], ols, slope("c", table.x.mean(), -1))


def test_the_same_data_give_the_same_answers_however_they_are_aggregated(make_fit):
    trials = pd.read_csv(Path(__file__).parents[1] / "cases" / "trials_effects.csv").assign(x=np.arange(8) % 3)
    counts = pd.concat([trials.assign(y=1, k=trials.bought), trials.assign(y=0, k=trials.n - trials.bought)])
    rows = counts.iloc[np.repeat(np.arange(16), counts.k)].reset_index(drop=True)
    draws = wald_draws(smf.logit("y ~ arm + segment + x", rows).fit(disp=0))
    whole = make_fit("y ~ arm + segment + x", rows, "logistic", draws)
    for fit in (make_fit("cbind(bought, n - bought) ~ arm + segment + x", trials, "logistic", draws),):
        for ask in (lambda fit: fit.effects(), lambda fit: fit.effects(by="arm"), lambda fit: fit.means("arm")):
            pd.testing.assert_frame_equal(*(ask(each)[["estimate", "lower", "upper"]] for each in (fit, whole)))
