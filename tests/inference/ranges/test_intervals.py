"""Intervals against R, closed forms and quadrature."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import efi_lightning as efi
from tests.catalogue import ranges as catalogue
from tests.references import ranges
from tests.references.compare import LEVELS, assert_agrees, errors, limits, summary_limits
from tests.references.quadrature import log_volume, quadrature_limits


def fitted(formula, table, **settings):
    return efi.fit(formula, table, quiet=True, **settings)


def with_positive_last(logs):
    return np.column_stack([logs[:, :-1], np.exp(logs[:, -1])])


@pytest.mark.parametrize("case", [case for case in ranges.PUBLIC if case not in ranges.SMALL])
def test_public_tables_agree_with_r(shared_data, case):
    formula, model = ranges.PUBLIC[case]
    fit = fitted(formula, shared_data / "ranges" / f"{case}.csv", model=model, method="exact")
    width, centre = errors(summary_limits(fit), ranges.from_r(shared_data, case, fit.draws.columns))
    assert fit.trusted and np.abs(width).max() < 0.1
    if model == "ordinal":  # Its weight takes out the maximum's bias away from zero, which is about p/n of it.
        shares = fit.summary().estimate / ranges.from_r(shared_data, case, fit.draws.columns)[1]
        assert shares.between(1 - 6 / 72, 1).all()
    else:
        assert np.abs(centre).max() < 0.25
    # From R's logLik.
    known = {"warpbreaks": -242.528, "menarche": -55.378, "wine": -86.492}
    assert fit.statistics["log_likelihood"] == pytest.approx(
        known.get(case, fit.statistics["log_likelihood"]), abs=1e-3
    )


@pytest.mark.parametrize("case", ranges.SMALL)
def test_small_public_tables_agree_with_quadrature(shared_data, case):
    (formula, model), (table, reference) = ranges.PUBLIC[case], ranges.small_case(shared_data, case)
    fit = fitted(formula, table, model=model)
    assert fit.method == "exact" and any("Events are few" in notice for notice in fit.notices)
    assert_agrees(fit, reference, bias=0.04)


def test_rare_events_give_the_log_odds_ratio_of_two_beta_laws():
    fit = fitted("event ~ arm", Path(__file__).parents[2] / "cases" / "rare_events.csv", model="logistic")
    first, second = special.logit(np.random.default_rng(0).beta([1.5, 7.5], [99.5, 93.5], (400_000, 2))).T
    assert fit.method == "exact"
    assert_agrees(fit, limits(np.column_stack([first, second - first])))


def test_one_row_of_trials_gives_jeffreys_interval_under_each_link():
    for link, law in catalogue.LINKS.items():
        fit = fitted("trials(y, n) ~ 1", pd.DataFrame({"y": [2], "n": [15]}), model={"name": "logistic", "link": link})
        assert_agrees(fit, law.ppf(stats.beta.ppf(LEVELS, 2.5, 13.5))[:, None])


def test_the_shares_of_classes_follow_dirichlet_s_law():
    table = pd.DataFrame({"y": [1] * 9 + [2] * 2 + [3] * 5})
    shares = np.random.default_rng(0).dirichlet([9.5, 2.5, 5.5], 400_000)
    assert_agrees(fitted("y ~ 1", table, model="multinomial"), limits(np.log(shares[:, 1:] / shares[:, :1])))


def test_ordered_classes_have_the_whole_determinant_as_their_weight():
    def log_density(cuts):
        below = special.expit(cuts)
        shares = np.diff(below, prepend=0, append=1)
        return np.log(shares) @ [8, 1, 4] + 2 * np.log(below * (1 - below)).sum(1)

    fit = fitted("y ~ 1", pd.DataFrame({"y": [1] * 9 + [2] * 2 + [3] * 5}), model="ordinal")
    assert_agrees(fit, quadrature_limits(log_density, [0.2, 0.8]))


def test_ranges_of_no_width_give_the_t_and_chi_squared_intervals():
    y = np.random.default_rng(0).normal(3, 2, 8)
    fit = fitted("between(low, high) ~ 1", pd.DataFrame({"low": y, "high": y + 1e-6}))
    mean = stats.t.ppf(LEVELS, 7, y.mean(), stats.sem(y))
    assert_agrees(fit, np.column_stack([mean, y.std(ddof=1) * np.sqrt(7 / stats.chi2.isf(LEVELS, 7))]))


@pytest.mark.parametrize("method", ["efi", "exact"])
def test_censored_exponential_times_give_the_gamma_law(method):
    table = catalogue.lifetimes(stats.gumbel_l, 1)(np.random.default_rng(0), 80)
    fit = fitted("Surv(time, dead) ~ 1", table, **catalogue.model("survival", law="exponential"), method=method)
    assert_agrees(fit, np.log(table.time.sum() / stats.gamma.isf(LEVELS, table.dead.sum()))[:, None])
    assert len(fit.draws) / fit.summary().ess.min() < 12


def test_efi_weights_sigma_as_the_exact_method_does():
    """With five coefficients, Jeffreys' weight would move sigma by more than half a standard deviation."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((80, 4)), columns=list("abcd"))
    table["y"] = (table.a + rng.standard_normal(80)).clip(0)
    formula = "limited(y, lower=0) ~ a + b + c + d"
    reference = summary_limits(fitted(formula, table, method="exact"))
    assert_agrees(fitted(formula, table, method="efi"), reference, bias=0.025)


def test_a_user_s_own_weibull_equals_the_built_in_one():
    table = catalogue.lifetimes(stats.gumbel_l)(np.random.default_rng(1), 25)
    own, built_in = (fitted("censored(time, dead) ~ x", table, model=m) for m in (catalogue.Weibull(), "survival"))
    assert_agrees(own, summary_limits(built_in), bias=0.03)
    assert own.statistics == pytest.approx(built_in.statistics, abs=1e-3)
    np.testing.assert_allclose(own.residuals().score, built_in.residuals().score, atol=0.1)


def test_a_robust_fit_with_a_limit_agrees_with_quadrature():
    table = catalogue.wild_numbers(np.random.default_rng(0), 40)
    x, y = table.x.to_numpy(), table.y.to_numpy()

    def log_density(theta):
        z = (y - theta[:, :1] - theta[:, 1:2] * x) * np.exp(-theta[:, 2:])
        seen = np.sqrt(special.stdtr(4, (theta[:, :1] + theta[:, 1:2] * x) * np.exp(-theta[:, 2:])))
        terms = np.where(y > 0, -2.5 * np.log1p(z**2 / 4) - theta[:, 2:], np.log(special.stdtr(4, z)))
        return terms.sum(1) + log_volume(seen, seen * x, seen * z * np.exp(theta[:, 2:]))

    reference = with_positive_last(quadrature_limits(log_density, [0.5, 1, 0.1], power=14))
    assert_agrees(fitted("limited(y, lower=0) ~ x", table, model="robust"), reference)


def test_a_dose_response_curve_on_deaths_agrees_with_quadrature():
    dose, dead = np.array([0, 0.5, 1, 2, 4, 8]), np.array([3, 6, 13, 22, 33, 38])

    def log_density(theta):
        floor, middle, slope = theta[:, :1], theta[:, 1:2], theta[:, 2:]
        logs = np.log(np.maximum(dose, 1e-300) / middle)
        share = special.expit(slope * logs)
        chance, bend = floor + (1 - floor) * share, (1 - floor) * share * (1 - share)
        columns = [part / np.sqrt(chance * (1 - chance)) for part in (1 - share, bend * slope / middle, bend * logs)]
        return (dead * np.log(chance) + (40 - dead) * np.log1p(-chance)).sum(1) + log_volume(*columns)

    table = pd.DataFrame({"dose": dose, "dead": dead, "n": 40})
    formula = "trials(dead, n) ~ base + (1 - base)/(1 + (e/dose)^b)"
    fit = fitted(formula, table, **catalogue.model("logistic", link="identity"))
    assert "The right side is the probability itself." in fit.notices
    assert_agrees(fit, quadrature_limits(log_density, [0.08, 2, 1.8]))


def test_a_negative_binomial_agrees_with_quadrature_of_its_density():
    y, support = np.array([0, 1, 1, 2, 3, 5, 5, 8, 13, 21, 0, 2, 9, 4, 16, 1]), np.arange(250)

    def log_density(theta):
        mean, shape = np.exp(theta[:, :1]), np.exp(theta[:, 1:].clip(-5, 8))
        law = stats.nbinom(shape, shape / (shape + mean))
        beyond = 1 - law.pmf(support).cumsum(1)
        about_shape = (beyond / (shape + support) ** 2).sum(1, keepdims=True) - mean / shape / (shape + mean)
        information = about_shape * shape**2 * mean / (1 + mean)
        return law.logpmf(y).sum(1) + np.log(information[:, 0]) / 2

    reference = with_positive_last(quadrature_limits(log_density, [1.7, 0.1], power=13))
    assert_agrees(fitted("y ~ 1", pd.DataFrame({"y": y}), model="negative_binomial"), reference)


def test_units_and_the_order_of_rows_change_nothing():
    table = catalogue.lifetimes(stats.norm)(np.random.default_rng(0), 30)
    moved = table.assign(time=table.time * 1e9, x=table.x * 1e-7 + 1e-3).iloc[::-1]
    plain, other = (fitted("censored(time, dead) ~ x", rows, model="survival") for rows in (table, moved))
    width, centre = errors(summary_limits(other)[:, 1:] * [1e-7, 1], summary_limits(plain)[:, 1:])
    assert other.trusted and np.abs(width).max() < 0.06 and np.abs(centre).max() < 0.08
