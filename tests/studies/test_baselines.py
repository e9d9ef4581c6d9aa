import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import efi_lightning as efi
from efi_lightning.config.components import build
from efi_lightning.config.keywords import from_keywords
from efi_lightning.config.settings import Question, Sampling
from efi_lightning.formulas.prepare import prepare
from efi_lightning.simulation.tables import Simulation
from efi_lightning.studies.answers import Answer, Case
from efi_lightning.studies.baselines import choice, mediation, regression, two_sample


def case_of(experiment, **settings):
    config = from_keywords({"experiment": experiment, **settings}, "study")
    model = build(config["model"], "model")
    if config["data"]:
        design, table = prepare(config["formula"], config["data"], model.reading).design, None
    else:
        made = Simulation(Question.of(config), None, model)
        design, table = made.design(0), made.table(0)
    truth, rng = config["simulate"]["truth"], np.random.default_rng(0)
    case = Case(model, design, efi.InputError("unused"), Sampling.of(config), config["level"], truth, rng)
    case.formula = config["formula"]
    return case, table


def ends(answer, name):
    return np.quantile(answer.draws[name], [0.025, 0.975])


def test_ols_is_statsmodels():
    case, table = case_of("linear")
    answer, found = regression.ols(case), sm.OLS.from_formula(case.formula, table).fit()
    for name, interval in found.conf_int().iterrows():
        assert ends(answer, name) == pytest.approx(interval.to_numpy(), abs=1e-9)
    assert ends(answer, "sigma") == pytest.approx(np.sqrt(found.ssr / stats.chi2.ppf([0.975, 0.025], 490)))


def test_ols_with_known_sigma_uses_the_normal_law():
    case, table = case_of("linear_known_sigma")
    spread = sm.OLS.from_formula(case.formula, table).fit().normalized_cov_params.loc["x1", "x1"] ** 0.5
    assert np.ptp(ends(regression.ols(case), "x1")) == pytest.approx(2 * 1.959964 * spread)


def test_nls_gives_the_certified_values(shared_data):
    answer = regression.nls(case_of("gauss2", data=shared_data / "nist/Gauss2.dat")[0])
    for name, value, error in [("b2", 1.0994945399e-2, 1.3335306766e-4), ("b3", 101.88022528, 0.59217315772)]:
        assert ends(answer, name) == pytest.approx(stats.t.interval(0.95, 242, value, error), abs=1e-4 * error)


def test_wald_is_the_binomial_glm():
    case, table = case_of("logistic")
    found = sm.GLM(table["y"].cat.codes, sm.add_constant(table.drop(columns="y")), sm.families.Binomial()).fit()
    assert ends(regression.wald(case), "x3") == pytest.approx(found.conf_int().loc["x3"].to_numpy(), abs=1e-5)


def test_two_sample_intervals():
    case, table = case_of("behrens_fisher", **{"simulate.rows": 16})
    first, second = (group["y"] for _, group in table.groupby("group"))
    found = stats.ttest_ind(second, first, equal_var=False)
    assert ends(two_sample.welch(case), "difference") == pytest.approx(found.confidence_interval())
    difference, error = second.mean() - first.mean(), np.hypot(first.sem(), second.sem())
    assert ends(two_sample.hsu_scheffe(case), "difference") == pytest.approx(
        stats.t.interval(0.95, 7, difference, error)
    )
    upper = ends(two_sample.behrens_fisher(case), "difference")[1]
    below = stats.t(7).expect(lambda t: stats.t.cdf((upper - difference - t * first.sem()) / second.sem(), 7))
    assert below == pytest.approx(0.975, abs=4 * np.sqrt(0.975 * 0.025 / two_sample.BEHRENS_FISHER_DRAWS))


def test_mediation_tests_follow_from_the_two_regressions():
    case, table = case_of("mediation")
    outcome, mediator = (sm.OLS.from_formula(part, table).fit() for part in case.formula.split(";"))
    b, a = outcome.params["m"], mediator.params["t"]
    error = np.hypot(a * outcome.bse["m"], b * mediator.bse["t"])
    assert ends(mediation.sobel(case), "indirect") == pytest.approx(stats.norm.interval(0.95, a * b, error))
    larger = max(outcome.pvalues["m"], mediator.pvalues["t"])
    for alpha, rejects in [(1.01 * larger, True), (0.99 * larger, False)]:
        case.level = 1 - alpha
        assert mediation.maxp(case).rejects == {"indirect": rejects}


def test_a_bootstrap_resample_is_a_regression_on_repeated_rows():
    case, table = case_of("mediation")
    picks = np.random.default_rng(0).integers(500, size=500)
    parts = [sm.OLS.from_formula(part, table.iloc[picks]).fit() for part in case.formula.split(";")]
    assert mediation.bootstrap(case).draws["indirect"][0] == pytest.approx(parts[0].params["m"] * parts[1].params["t"])


@pytest.mark.parametrize("first, second, rejects", [(0.01, 0.02, True), (0.31, 0.32, True), (0.01, 0.04, False)])
def test_the_minimax_test_on_draws_compares_bins_of_tail_probability(first, second, rejects):
    case, _ = case_of("mediation")
    grid = np.arange(1000) + 0.5
    case.efi = Answer({"y:m": grid - 1000 * first, "m:t": 1000 * second - grid})
    assert mediation.efi_minimax(case).rejects == {"indirect": rejects}


def test_a_missing_extra_is_a_notice_unless_the_baseline_was_named(monkeypatch):
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    names, (notice,) = choice.choose({"wald": None}, None, "auto")
    assert not names and "efi-lightning[baselines]" in notice
    with pytest.raises(efi.InputError, match="statsmodels is not installed"):
        choice.choose({"wald": None}, ["wald"], "auto")


def test_cross_validation_finds_the_best_possible_accuracy():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 2
    table = pd.DataFrame({"y": labels, "x": 1000 * (rng.normal(size=400) + 2 * labels), "noise": rng.normal(size=400)})
    study = efi.study("y ~ x + noise", table, experiment="semi_supervised", folds=2, iterations=50, quiet=True)
    found, best = study.summary().set_index("method"), stats.norm.cdf(1)
    assert list(found.index) == ["efi", "all_labels", "labelled_only", "self_training", "label_propagation"]
    assert found["accuracy"].to_numpy() == pytest.approx(best, abs=4 * np.sqrt(best * (1 - best) / 400))
    assert found.loc["efi", ["replicates", "untrusted", "failed"]].tolist() == [2, 2, 0]
