"""Data that bound a parameter on one side only, or not at all."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import efi_lightning as efi
from efi_lightning.inference.boundary.cone import find_cone
from tests.catalogue import ranges as catalogue
from tests.references.compare import limits, summary_limits

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")


def fitted(formula, table, **settings):
    return efi.fit(formula, table, quiet=True, **settings)


def arms(*names):
    """Lifetimes in the arms a, b and c, followed until time 2. Those `names` have no event."""
    life = np.random.default_rng(0).exponential(2, 45)
    table = pd.DataFrame({"arm": np.repeat(list("abc"), 15)})
    life[table.arm.isin(names)] = 9
    return table.assign(time=life.clip(max=2), dead=life < 2)


def test_an_arm_with_no_counts_gets_jeffreys_closed_end_an_open_one_and_a_warning():
    fit = fitted("y ~ arm", pd.DataFrame({"arm": list("aaaaabbbbb"), "y": [2, 1, 3, 0, 2] + [0] * 5}), model="poisson")
    first, second = np.log(np.random.default_rng(0).gamma([8.5, 0.5], 1 / 5, (400_000, 2))).T
    right, summary = limits(np.column_stack([first, second - first])), summary_limits(fit)
    assert fit.trusted and summary[0, 1] == -np.inf and fit.ratios().lower.item() == 0
    np.testing.assert_allclose(summary[:, 0], right[:, 0], atol=0.05)
    np.testing.assert_allclose(summary[1:, 1], right[1:, 1], atol=0.12)
    assert any("separated by 'arm[T.b]'" in warning for warning in fit.warnings)


def test_each_of_many_levels_gets_its_beta_law_and_the_empty_ones_an_open_end():
    """Opening one empty level must leave the closed end of every other in place."""
    events = np.arange(48) % 6 * (np.arange(48) > 9)
    level = np.repeat(np.arange(48), 12)
    table = pd.DataFrame({"g": [f"g{at:02}" for at in level], "y": np.arange(len(level)) % 12 < events[level]})
    fit = fitted("y ~ 0 + g", table, model="logistic", ess=3000)
    ours = summary_limits(fit)
    assert fit.trusted and fit.details["sampler"] == "hamiltonian"
    assert ((ours[0] == -np.inf) == (events == 0)).all()
    tails = stats.beta.cdf(special.expit(ours), events + 0.5, 12.5 - events)
    tails = np.r_[tails[0, events > 0], 1 - tails[2]]
    error = np.sqrt(0.025 * 0.975 / 3000)
    assert np.abs(tails - 0.025).max() < 4 * error and abs(tails.mean() - 0.025) < error


def test_the_cone_of_a_long_table_is_found_from_a_sample_of_its_rows():
    rng = np.random.default_rng(0)
    level = np.r_[rng.integers(3, size=30_000), [3] * 4, [4] * 3, [5] * 2]
    x = np.column_stack([np.ones(len(level)), rng.normal(2000, 3, len(level)), np.eye(6)[level, 1:]])
    side = np.r_[rng.choice([-1, 1], 30_000), [-1] * 4, [1] * 3, -1, 1]
    moves = np.vstack([piece.moves for piece in find_cone(side[:, None] * x).pieces])
    assert sorted(moves.round(6).tolist()) == [[0, 0, 0, 0, -1, 0, 0], [0, 0, 0, 0, 0, 1, 0]]
    assert find_cone((side[:, None] * x)[:30_000, :4]) is None


def test_a_step_in_deaths_leaves_the_slope_open_and_the_middle_dose_within_it():
    table = pd.DataFrame({"dose": [0, 1, 2, 4, 8], "dead": [0, 0, 0, 20, 20], "n": 20})
    summary = fitted("trials(dead, n) ~ b*(dose - middle)", table, model="logistic", ess=500).summary()
    assert summary.upper["b"] == np.inf and 2 < summary.lower["middle"] < 3 < summary.upper["middle"] < 4


def test_natural_deaths_may_be_none():
    table = pd.DataFrame({"dose": [0, 0.5, 1, 2, 4, 8, 16], "dead": [0, 1, 3, 9, 15, 19, 20], "n": 20})
    formula = "trials(dead, n) ~ base + (1 - base)/(1 + (e/dose)^b)"
    fit = fitted(formula, table, **catalogue.model("logistic", link="identity"), ess=500)
    low, high = fit.interval("base")
    assert fit.trusted and 0 <= low < 0.005 and 0.05 < high < stats.beta.ppf(0.975, 1, 20)


def test_an_arm_with_every_row_censored_is_open_on_that_side():
    table = arms("b")
    fit = fitted("censored(time, dead) ~ 0 + arm", table, **catalogue.model("survival", law="exponential"))
    summary, first = fit.summary(), table[table.arm == "a"]
    assert fit.trusted and any("'arm[b]' is censored" in warning for warning in fit.warnings)
    assert summary.upper["arm[b]"] == np.inf
    assert summary.lower["arm[b]"] == pytest.approx(np.log(30 / stats.gamma.ppf(0.975, 0.5)), abs=0.1)
    ends = np.log(first.time.sum() / stats.gamma.ppf([0.975, 0.025], first.dead.sum()))
    assert fit.interval("`arm[a]`") == pytest.approx(ends, abs=0.05)
    surviving = fit.predict(pd.DataFrame({"arm": ["b"]}), "survival", at=2).iloc[0]
    assert surviving.upper == 1 and 0.8 < surviving.lower < 0.9


def test_two_such_arms_leave_their_difference_open_at_both_ends():
    fit = fitted("censored(time, dead) ~ arm", arms("a", "b"), model="survival")
    summary = fit.summary()
    assert fit.trusted and np.isfinite(summary.loc["sigma", ["lower", "upper"]]).all()
    assert list(summary.loc["arm[T.b]", ["lower", "upper"]]) == [-np.inf, np.inf]
    assert summary.lower["arm[T.c]"] == -np.inf and summary.upper["arm[T.c]"] < 0


def test_counts_with_no_overdispersion_leave_the_shape_open():
    table = pd.DataFrame({"y": np.random.default_rng(0).binomial(20, 0.25, 60)})
    fit = fitted("y ~ 1", table, model="negative_binomial")
    shape = fit.summary().loc["shape"]
    assert fit.trusted and shape.upper == np.inf and 2 < shape.lower < 100
    assert any("shape" in warning for warning in fit.warnings)
    assert fit.predict(table[:1], "observation").upper[0] < 15


def test_separation_by_several_numbers_opens_the_far_end():
    table = pd.DataFrame(np.random.default_rng(3).standard_normal((30, 2)), columns=["dose", "age"])
    fit = fitted("y ~ dose + age", table.assign(y=table.dose > 0), **catalogue.model("logistic", link="probit"))
    dose = fit.summary().loc["dose"]
    assert fit.trusted and dose.lower > 1 and dose.upper == np.inf


def test_separated_ordered_classes_get_a_warning():
    table = pd.DataFrame({"arm": np.repeat(["a", "b"], 10), "y": [1, 2, 3, 2, 1, 2, 1, 3, 2, 2] + [3] * 10})
    fit = fitted("y ~ arm", table, model="ordinal")
    assert fit.trusted and fit.summary().lower["arm[T.b]"] > 0
    assert any("separated by 'arm[T.b]'" in warning for warning in fit.warnings)


def test_counts_that_barely_bend_get_an_open_end():
    dose = np.arange(1.0, 11)
    table = pd.DataFrame({"dose": dose, "y": np.random.default_rng(0).poisson(600 * dose / (60 + dose))})
    fit = fitted("y ~ top*dose/(k + dose)", table, **catalogue.model("poisson", link="identity"), ess=500)
    assert fit.trusted and fit.summary().upper["k"] == np.inf and 10 < fit.summary().lower["k"] < 60
    assert fit.interval("top/k") == pytest.approx((8, 12), abs=2.5)


@pytest.mark.parametrize(
    ("formula", "y", "reason"),
    [
        ("limited(y, lower=0) ~ x", [0, 0, 0, 1, 0, 0, 2, 0], "do not bound sigma"),
        ("rounded(y, 1) ~ x", [0, 0, 0, 1, 1, 1, 1, 2], "no noise"),
    ],
)
def test_a_scale_that_the_data_do_not_bound_is_not_trusted(formula, y, reason):
    fit = fitted(formula, pd.DataFrame({"x": np.arange(8), "y": y}))
    assert not fit.trusted and reason in fit.reasons[0]
