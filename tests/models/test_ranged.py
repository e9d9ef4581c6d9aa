"""What the models of counts, classes and censored numbers answer, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats

import efi_lightning as efi
from efi_lightning.formulas.prepare import prepare
from efi_lightning.inference.kaplan_meier import kaplan_meier, turnbull
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from efi_lightning.models.survival import Survival
from tests.catalogue import ranges as catalogue

EXAMPLES = {example.name: example for example in catalogue.EXAMPLES}
NEW = pd.DataFrame({"x": [0.5]})
TIMES = {
    "weibull": lambda scale, sigma: stats.weibull_min(1 / sigma, scale=scale),
    "lognormal": lambda scale, sigma: stats.lognorm(sigma, scale=scale),
    "loglogistic": lambda scale, sigma: stats.fisk(1 / sigma, scale=scale),
}


@pytest.mark.parametrize("law", TIMES)
def test_survival_predictions_are_those_of_scipy_s_law(law):
    model, example = Survival(law), EXAMPLES[f"{law}_life"]
    design = (prepare(example.formula, example.table, model.reading).design[0].take(slice(3)),)
    theta = {
        name: torch.tensor([value], dtype=torch.float64)
        for name, value in [("Intercept", 1), ("x", 0.5), ("sigma", 0.6)]
    }
    right = TIMES[law](np.exp(1 + 0.5 * example.table.x[:3]), 0.6)
    np.testing.assert_allclose(model.predict(design, theta, "mean", None)[0], right.mean())
    np.testing.assert_allclose(model.predict(design, theta, "median", None)[0], right.median())
    np.testing.assert_allclose(model.predict_at(design, theta, "survival", 2.5)[0], right.sf(2.5))
    np.testing.assert_allclose(model.predict_at(design, theta, "quantile", 0.1)[0], right.ppf(0.1))


def test_a_saved_survival_fit_gives_ratios_curves_and_its_steps(tmp_path):
    example = EXAMPLES["weibull_life"]
    example.fit(method="exact", output=tmp_path / "run")
    fit, table = efi.load(tmp_path / "run"), example.table
    hazard = np.exp(-fit.draws.x / fit.draws.sigma).quantile([0.025, 0.975])
    ratios = fit.ratios().reset_index()
    assert ratios[ratios.eq("hazard ratio").any(axis=1)][["lower", "upper"]].to_numpy()[0] == pytest.approx(
        hazard, rel=0.01
    )
    assert fit.predict(NEW, "survival", at=[0, 1, 3]).estimate.is_monotonic_decreasing
    with pytest.raises(efi.InputError, match="between 0 and 1"):
        fit.predict(NEW, "quantile", at=50)
    assert len(fit.plot("curve").axes[0].lines) >= 6
    assert fit.residuals().residual.isna().equals(table.dead == 0)


def test_the_steps_are_kaplan_meier_s_and_turnbull_s_reduce_to_them():
    table = EXAMPLES["weibull_life"].table.round(1)
    time, dead = table.time.to_numpy(), table.dead.to_numpy() == 1
    right = sm.SurvfuncRight(time, dead)
    np.testing.assert_allclose(kaplan_meier(time, dead), [right.surv_times, right.surv_prob])
    np.testing.assert_allclose(
        turnbull(time, np.where(dead, time, np.inf), np.ones(len(time))), [right.surv_times, right.surv_prob], atol=1e-6
    )


def test_an_offset_scales_the_predicted_count_and_the_likelihood_is_statsmodels_s():
    example = EXAMPLES["poisson"]
    fit, table = example.fit(method="exact"), example.table
    once, twice = fit.predict(pd.DataFrame({"x": 0.5, "t": [1, 2]})).estimate
    right = sm.Poisson(table.y, sm.add_constant(table.x), exposure=table.t).fit(disp=0)
    assert twice == pytest.approx(2 * once) and once == pytest.approx(np.exp(right.params @ [1, 0.5]), rel=0.01)
    assert fit.statistics["aic"] == pytest.approx(right.aic, abs=1e-3)
    assert stats.kstest(fit.residuals().score, "norm").pvalue > 0.01


def test_ordered_words_need_their_order_and_predict_the_chance_of_each():
    table = EXAMPLES["ordinal_logit"].table
    words = table.assign(y=np.array(["none", "low", "mid", "high"])[table.y])
    with pytest.raises(efi.InputError, match=r"model\.levels"):
        efi.fit("y ~ x", words, model="ordinal")
    fit = efi.fit("y ~ x", words, **catalogue.model("ordinal", levels=["none", "low", "mid", "high"]), method="exact")
    assert list(fit.draws) == ["x", "cut[none|low]", "cut[low|mid]", "cut[mid|high]"]
    lowest = special.expit(fit.draws["cut[none|low]"] - 0.5 * fit.draws.x).mean()
    assert fit.predict(NEW)["none:estimate"][0] == pytest.approx(lowest, abs=0.005)


def test_a_ridge_and_missing_labels_work_under_another_link():
    table = EXAMPLES["probit"].table
    table = table.assign(y=table.y.where(table.index < 80))
    settings = catalogue.model("logistic", link="probit", ridge=1e4, semi_supervised=True)
    fit = efi.fit("y ~ x", table, **settings, method="exact", quiet=True)
    assert fit.draws.x.std() == pytest.approx(0.01 / table.x.std(), rel=0.05)
    np.testing.assert_allclose(fit.imputed["1:estimate"], [table.y.mean()] * 40, atol=0.02)


@pytest.mark.parametrize(
    ("name", "model", "truth"),
    [
        ("weibull_life", Survival(), {"Intercept": 1, "x": 0.5, "sigma": 0.6}),
        *[(name, Linear(), {"Intercept": 0.5, "x": 1, "sigma": 1}) for name in ("limited", "rounded", "between")],
    ],
)
def test_simulated_responses_are_recorded_as_the_table_s_were(name, model, truth):
    example = EXAMPLES[name]
    design = prepare(example.formula, example.make(np.random.default_rng(0), 4000), model.reading).design
    fresh = adapted(model, design).simulate(design, truth, np.random.default_rng(1))
    for end in ("low", "high"):
        assert stats.ks_2samp(*(getattr(rows[0].limits, end).clamp(-99, 99) for rows in (design, fresh))).pvalue > 0.001


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ x", catalogue.model("poisson", link="logit"), "log, identity"),
        ("y ~ x", catalogue.model("survival", law="gamma"), "weibull, lognormal"),
        ("y ~ x", catalogue.model("ordinal", levels="low"), "must be a list"),
        ("y ~ shape", catalogue.model("negative_binomial"), "Rename it"),
        ("limited(y, upper=9) ~ x; spread ~ x", {}, "spread"),
    ],
)
def test_a_request_with_no_meaning_is_refused(formula, settings, message):
    with pytest.raises(efi.InputError, match=message):
        efi.fit(formula, EXAMPLES["poisson"].table.rename(columns={"t": "shape"}), **settings)
