"""Amounts, shares, extra zeros and truncation against glmmTMB 1.1.5, SciPy and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from torch.distributions import Beta, Gamma, Normal, constraints

import efi_lightning as efi
from tests.catalogue.laws import responses
from tests.references.peers import assert_like_peer

CASES = Path(__file__).parents[1] / "cases"
TABLE = responses(np.random.default_rng(1))


def fit_of(formula, table=TABLE, model="linear", zeros=None, **settings):
    settings |= {"model.zeros": zeros} if zeros else {}
    return efi.fit(formula, table, model=model, quiet=True, **{"method": "exact", "ess": 300, **settings})


def assert_quantiles(fit, name, cdf):
    """The law's own chances below the three reported values."""
    found, wanted = fit.summary().loc[name], np.array([0.025, 0.5, 0.975])
    gaps = cdf(found[["lower", "estimate", "upper"]].to_numpy(float)) - wanted
    assert (np.abs(gaps) < 4 * np.sqrt(wanted * (1 - wanted) / found.ess)).all(), gaps


def most(log_likelihood, start):
    return -optimize.minimize(lambda theta: -log_likelihood(*theta).sum(), start, method="Nelder-Mead").fun


def test_gamma_and_beta_on_public_tables(shared_data):
    # glmmTMB(Volume ~ log(Girth) + log(Height), trees, family = Gamma("log")), whose errors lack n/(n − p).
    fit = fit_of("Volume ~ log(Girth) + log(Height)", shared_data / "laws/trees.csv", "gamma")
    assert_like_peer(fit, -65.951, [-6.6911, 1.9804, 1.1329], np.array([0.7577, 0.070725, 0.19377]) * (31 / 28) ** 0.5)
    # glmmTMB(yield ~ factor(batch) + temp, GasolineYield, family = beta_family())
    fit = fit_of("yield ~ C(batch) + temp", shared_data / "laws/GasolineYield.csv", "beta", ess=100)
    assert fit.trusted and fit.statistics["log_likelihood"] == pytest.approx(84.798, abs=0.01)
    assert fit.summary().estimate["temp"] == pytest.approx(0.010967, abs=1e-4)


def test_extra_zeros_on_a_public_table(shared_data):
    # glmmTMB(art ~ fem + mar + kid5 + phd + ment, bioChemists, zi = ~ment, family = poisson)
    fit = fit_of(
        "art ~ fem + mar + kid5 + phd + ment; zero ~ ment", shared_data / "laws/bioChemists.csv", "poisson", "inflated"
    )
    estimates = [0.7636, -0.2185, -0.1334, -0.163, -0.00652, 0.0183, -0.6837, -0.1303]
    assert_like_peer(fit, -1605.73, estimates, [0.1024, 0.0588, 0.0662, 0.0434, 0.0285, 0.00226, 0.2053, 0.0402])


def test_a_lognormal_hurdle_is_a_proportion_beside_a_normal_sample():
    fit, logs = fit_of("size ~ 1", model="lognormal", zeros="hurdle"), np.log(TABLE["size"][TABLE["size"] > 0])
    assert_quantiles(fit, "zero", stats.beta(len(TABLE) - len(logs) + 0.5, len(logs) + 0.5).cdf)
    assert_quantiles(fit, "Intercept", stats.t(len(logs) - 1, logs.mean(), logs.sem()).cdf)
    assert fit.predict(TABLE[:1]).estimate[0] == pytest.approx(TABLE["size"].mean(), rel=0.05)


@pytest.mark.parametrize("zeros", ["inflated", "hurdle"])
def test_means_are_those_of_the_whole_response(zeros):
    fit = fit_of("visits ~ site; zero ~ site", model="poisson", zeros=zeros)
    np.testing.assert_allclose(fit.means("site").estimate, TABLE.groupby("site").visits.mean(), rtol=0.04)
    assert "rate ratio" not in fit.found.ratios and "odds ratio of a zero" in fit.found.ratios


def test_no_extra_zeros_is_within_reach():
    table = pd.DataFrame({"y": np.repeat(np.arange(6), [20, 30, 25, 15, 7, 3]), "g": np.resize(["a", "b"], 100)})
    inflated = fit_of("y ~ 1", table, "poisson", "inflated")
    assert inflated.trusted and inflated.interval("zero")[0] == 0
    assert efi.compare(fit_of("y ~ 1", table, "poisson"), inflated).p_value.iloc[1] > 0.5
    table.loc[(table.g == "b") & (table.y == 1), "y"] = 0
    fit = fit_of("y ~ 1; zero ~ 0 + g", table, "poisson", "inflated")
    assert fit.trusted and fit.interval("`zero:g[a]`")[0] == -np.inf and np.isfinite(fit.interval("`zero:g[b]`")).all()


def test_trials_that_vary_no_more_than_binomial_ones_leave_the_precision_open():
    table = pd.DataFrame({"k": stats.binom(20, 0.3).ppf((np.arange(25) + 0.5) / 25), "n": 20})
    fit = fit_of("trials(k, n) ~ 1", table, "beta_binomial")
    assert fit.trusted and fit.interval("precision")[1] == np.inf


@pytest.mark.parametrize(
    ("formula", "model", "zeros"),
    [
        ("limited(cost, lower=1) ~ x; shape ~ x", "gamma", None),
        ("size ~ a + b*x; a ~ 1 + (1 | g)", "gamma", "hurdle"),
        ("I(cover * (size > 0)) ~ x; precision ~ x", "beta", "hurdle"),
        ("trials(k * (size > 0), n) ~ x", "logistic", "inflated"),
        ("limited(visits, upper=9) ~ x", "poisson", "hurdle"),
    ],
)
def test_the_parts_compose(formula, model, zeros):
    fit = fit_of(formula, model=model, zeros=zeros, ess=100)
    slope = fit.summary().loc["b" if "b" in fit.parameters else "x"]
    assert fit.trusted and abs(slope.estimate - 0.55) < 3 * slope.sd < 0.5
    assert not [notice for notice in fit.notices if "could not" in notice]


def test_counts_with_their_zeros_cut_off():
    table = TABLE.query("visits > 0")

    def log_likelihood(a, b):
        return stats.poisson.logpmf(table.visits, mean := np.exp(a + b * table.x)) - np.log(-np.expm1(-mean))

    fit = fit_of("truncated(visits, lower=1) ~ x", table, "poisson")
    assert fit.statistics["log_likelihood"] == pytest.approx(most(log_likelihood, [1, 0.5]), abs=0.01)
    with pytest.raises(efi.InputError, match="must lie within the limits.* has 0"):
        fit_of("truncated(visits, lower=1) ~ x", TABLE, "poisson")


class Line(efi.Model):
    parameters = {"a": constraints.real, "b": constraints.real, "sigma": constraints.positive}
    noise = Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["a"] + theta["b"] * x["x"] - theta["sigma"] * z


def test_a_model_of_ones_own_is_truncated_as_the_linear_one_is():
    def log_likelihood(a, b, sigma):
        return stats.truncnorm.logpdf(TABLE.height, -(mean := a + b * TABLE.x) / sigma, np.inf, mean, sigma)

    fits = [fit_of("truncated(height, lower=0) ~ x", model=model, ess=60) for model in ("linear", Line())]
    for fit in fits:
        assert fit.trusted and fit.statistics["log_likelihood"] == pytest.approx(
            most(log_likelihood, [1, 0.5, 1]), abs=0.01
        )
    assert np.corrcoef([fit.residuals().score for fit in fits])[0, 1] > 0.99


def test_late_entry_and_a_sigma_for_each_stratum():
    table = pd.read_csv(CASES / "late_entry.csv")

    def log_likelihood(a, b, *sigmas):
        male = table.sex == "m"
        law = stats.weibull_min(1 / np.where(male, sigmas[-1], sigmas[0]), scale=np.exp(a + b * male))
        return np.where(table.died, law.logpdf(table.age_out), law.logsf(table.age_out)) - law.logsf(table.age_in)

    fit = fit_of("Surv(age_in, age_out, died) ~ sex", table, "survival", ess=100)
    assert fit.trusted and fit.statistics["log_likelihood"] == pytest.approx(
        most(log_likelihood, [4.4, -0.2, 0.2]), abs=0.01
    )
    assert fit.summary().estimate["sex[T.m]"] == pytest.approx(-0.206, abs=0.04)
    fit = fit_of(
        "Surv(age_in, age_out, died) ~ sex + strata(sex)", table, "survival", fixed={"sigma[m]": 0.25}, ess=100
    )
    right = most(lambda a, b, sigma: log_likelihood(a, b, sigma, 0.25), [4.4, -0.2, 0.2])
    assert fit.parameters[2:] == ("sigma[f]",) and fit.statistics["log_likelihood"] == pytest.approx(right, abs=0.01)


def test_no_failures_give_the_classical_bound():
    table = pd.read_csv(CASES / "no_failures.csv")
    fit = fit_of("censored(hours, failed) ~ 1", table, "survival", ess=2000, **{"model.law": "exponential"})
    found = fit.predict(table[:1]).iloc[0]
    assert fit.trusted and found.upper == np.inf
    assert found.lower == pytest.approx(2 * table.hours.sum() / stats.chi2.ppf(0.975, 2), rel=0.12)
    with pytest.warns(match="not trusted"):
        assert "fixed" in fit_of("censored(hours, failed) ~ 1", table, "survival").reasons[0]
    assert fit_of("censored(hours, failed) ~ 1", table, "survival", fixed={"sigma": 0.5}).trusted


class Scaled(efi.Model):
    parameters = {"scale": constraints.positive}

    def __init__(self, noise):
        self.noise = noise

    def generate(self, x, z, theta):
        return theta["scale"] * z


class Odds(Scaled):
    def generate(self, x, z, theta):
        return theta["scale"] * z / (1 - z)


def test_gamma_and_beta_serve_as_the_noise_of_ones_own_model():
    y = TABLE.cost.to_numpy()
    fit = fit_of("cost ~ 1", model=Scaled(Gamma(3.0, 2.0)), ess=100)
    assert_quantiles(fit, "scale", stats.invgamma(3 * len(y), scale=2 * y.sum()).cdf)
    assert fit.predict(TABLE[:1]).estimate[0] == pytest.approx(y.mean(), rel=0.03)
    grid = np.linspace(-1, 3, 4001)
    masses = special.softmax((stats.betaprime(4, 5).logpdf(y / np.exp(grid[:, None])) - grid[:, None]).sum(1))
    fit = fit_of("cost ~ 1", model=Odds(Beta(4.0, 5.0)), ess=100)
    assert_quantiles(fit, "scale", lambda values: np.interp(np.log(values), grid, masses.cumsum()))


@pytest.mark.parametrize(
    ("formula", "model", "zeros", "message"),
    [
        ("size ~ x", "gamma", None, r"above 0, but row \d+.*model.zeros=hurdle"),
        ("x ~ g", "lognormal", None, r"negative, but row \d+.*model=linear"),
        ("I(k/n) ~ x", "beta", None, r"but row \d+.*model=beta_binomial"),
        ("I(100*cover) ~ x", "beta", None, r"/100"),
        ("dead ~ x", "beta", None, "model=logistic"),
        ("cover ~ x", "beta_binomial", None, r"trials\(y, n\)"),
        ("trials(dead, 1) ~ x", "beta_binomial", None, "model=logistic"),
        ("size ~ x", "gamma", "inflated", "model.zeros=hurdle"),
        ("visits ~ x; zero ~ x", "poisson", None, "model.zeros=inflated"),
        ("dead ~ x", "logistic", "inflated", "two classes"),
        ("log(truncated(cost, lower=0.01)) ~ x", "linear", None, "around the whole response"),
        ("cost ~ x + strata(site)", "linear", None, r"sigma ~ 0 \+ C\(site\)"),
    ],
)
def test_a_response_that_does_not_suit_is_refused_with_one_that_does(formula, model, zeros, message):
    with pytest.raises(efi.InputError, match=message):
        fit_of(formula, model=model, zeros=zeros)
