"""Symmetric equations, calendar years and change points, with no `start`, against SciPy's profiles."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, constraints

import efi_lightning as efi
from tests.references.curves import Curve

CASES = {
    "daily_cycle": ("m + a*sin(w*x + phase)", {"m": 10, "a": 3, "w": 0.26, "phase": 0.7}),
    "dose_response": ("low + (high - low)/(1 + (x/e)^b)", {"low": 8, "high": 99, "e": 0.7, "b": 1.2}),
    "two_phases": ("a*exp(-b*x) + c*exp(-d*x)", {"a": 2, "b": 0.1, "c": 8, "d": 1}),
    "growth": ("a*exp(b*x)", {"a": 8e-103, "b": 0.1195}),
    "peak": ("c + a*exp(-(x - m)^2/(2*s^2))", {"c": 2, "a": 30, "m": 531, "s": 6}),
}


def case(name, mean, near):
    x, y = pd.read_csv(Path(__file__).parents[2] / "cases" / f"{name}.csv").to_numpy(dtype=float).T
    return Curve(mean, near, x, y, logs=("a",) * (name == "growth"), steps=("change",) * (name == "step"))


def fitted(curve, mean=None, **settings):
    settings = {"model": "nonlinear", "method": "exact", "quiet": True, **settings}
    return efi.fit(f"y ~ {mean or curve.mean}", curve.table, **settings)


def assert_follows_the_profile(fit, curve):
    """An interval that is 15% too short leaves 4.5% or more at each end, on average."""
    assert fit.trusted
    for name in set(curve.near) - set(curve.steps):
        assert np.mean(curve.tails(name, fit.interval(name))) == pytest.approx(0.025, abs=0.008), name


@pytest.mark.parametrize("name", CASES)
def test_each_case_is_trusted_under_its_usual_name(name):
    curve = case(name, *CASES[name])
    assert_follows_the_profile(fitted(curve, method="auto" if name in ("growth", "two_phases") else "exact"), curve)


@pytest.mark.parametrize("term", ["exp(b*log(x/e))", "(e/x)^(-b)"])
def test_a_zero_dose_in_other_spellings(term):
    curve = case("dose_response", *CASES["dose_response"])
    assert_follows_the_profile(fitted(curve, f"low + (high - low)/(1 + {term})"), curve)


@pytest.mark.parametrize(
    ("name", "choice", "other_name"),
    [
        ("two_phases", {"start": {"b": 1, "d": 0.1}}, {"a": 8, "b": 1, "c": 2, "d": 0.1}),
        ("dose_response", {"start": {"b": -1}}, {"low": 99, "high": 8, "e": 0.7, "b": -1.2}),
        ("daily_cycle", {"start": {"w": 6.55, "phase": 7}}, {"m": 10, "a": 3, "w": 6.546, "phase": 7}),
        ("daily_cycle", {"bounds": {"a": [None, 0]}}, {"m": 10, "a": -3, "w": 0.26, "phase": -2.4}),
    ],
)
def test_the_user_chooses_another_name(name, choice, other_name):
    curve = case(name, CASES[name][0], other_name)
    estimates = fitted(curve, ess=400, **choice).summary()["estimate"]
    assert estimates[list(other_name)].to_dict() == pytest.approx(curve.fit()[1], rel=0.05)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(0.3, 2.9), st.floats(-3, 3), st.floats(-3, 3))
def test_the_lowest_frequency_is_found_in_any_units(turn, phase, log_unit):
    unit = 10**log_unit
    truth = {"a": 2, "w": turn / unit, "p": phase}
    curve = Curve("a*cos(w*x + p)", truth, unit * np.arange(60.0)).simulate(0.2, np.random.default_rng(0))
    estimates = fitted(curve, ess=400).summary()["estimate"]
    assert estimates[list(truth)].to_dict() == pytest.approx(curve.fit()[1], rel=0.01, abs=0.02)


def test_modes_with_different_fitted_values_stay_untrusted():
    x = np.linspace(0, 100, 101)
    y = np.exp(-(((x - 30) / 3) ** 2)) + np.exp(-(((x - 70) / 3) ** 2))
    with pytest.warns(UserWarning, match="not trusted"):
        fit = fitted(Curve("a*exp(-((x - m)/s)^2)", {}, x, y + 0.01 * np.sin(7 * x)), ess=400)
    assert "second mode" in fit.reasons[0]


def test_a_logistic_curve_in_calendar_years():
    truth = {"top": 100, "A": np.exp(0.2 * 2000), "r": 0.2}
    curve = Curve("top/(1 + A*exp(-r*x))", truth, np.arange(1980.0, 2025), logs=("A",))
    assert_follows_the_profile(fitted(curve.simulate(2, np.random.default_rng(0))), curve)


@pytest.fixture(scope="module")
def step():
    return case("step", "a + b*(x > change)", {"a": 5, "b": 3, "change": 23.5})


def test_a_step_is_placed_by_its_likelihood(step):
    fit = fitted(step, method="auto")
    assert_follows_the_profile(fit, step)
    gaps, shares = step.change_shares("change")
    draws = fit.draws["change"].to_numpy()
    found = ((draws >= gaps[:, :1]) & (draws < gaps[:, 1:])).mean(1)
    assert found == pytest.approx(shares, abs=0.02)
    # Every value in the best gap fits alike, so the interval holds all of it.
    assert fit.interval("change")[0] == 23 and 24 <= fit.interval("change")[1] <= 25


def test_a_step_in_other_units_than_its_column(step):
    low, high = fitted(step, "a + b*(log(x) > change)").interval("change")
    assert low == pytest.approx(np.log(23)) and np.log(24) <= high <= np.log(25) + 1e-9


def test_a_step_that_the_data_may_not_hold_is_flagged():
    curve = Curve("a + b*(x > change)", {}, np.arange(30.0), np.resize([1.0, -1.0, 0.3], 30))
    assert any("may hold none" in line for line in fitted(curve, ess=400).warnings)


def test_a_parameter_with_no_slope_that_is_no_threshold_is_refused(step):
    with pytest.raises(efi.InputError, match="no slope in 'w'"):
        fitted(step, "a + b*(sin(w*x) > 0)")


def test_a_change_in_the_noise_of_ones_own_model():
    class Louder(efi.Model):
        parameters = {"change": constraints.real, "before": constraints.positive, "after": constraints.positive}
        noise = Normal(0.0, 1.0)

        def generate(self, x, z, theta):
            return torch.where(x["x"] > theta["change"], theta["after"], theta["before"]) * z

    x = np.arange(80.0)
    y = np.where(x > 49.5, 30, 1) * np.random.default_rng(0).standard_normal(80)
    fit = efi.fit("y ~ x", pd.DataFrame({"x": x, "y": y}), model=Louder(), quiet=True)
    assert fit.trusted and 46 <= fit.interval("change")[0] <= 49 < 49.99 <= fit.interval("change")[1] <= 53
    expected = np.sqrt(y[50:] @ y[50:] / stats.chi2.isf([0.025, 0.975], 30))
    assert tuple(fit.interval("after")) == pytest.approx(tuple(expected), rel=0.03)


def test_a_broken_stick():
    curve = Curve("a + b*x + c*max(x - k, 0)", {"a": 1, "b": 0.2, "c": 0.8, "k": 30}, np.linspace(0, 60, 120))
    assert_follows_the_profile(fitted(curve.simulate(0.8, np.random.default_rng(0)), method="auto"), curve)


def test_a_jump_in_rounded_values_is_placed_and_has_no_slope():
    day = np.arange(60.0)
    y = np.round(3 + 2 * (day > 24.5) + np.random.default_rng(0).normal(0, 0.5, 60))
    formula = "rounded(y, 1) ~ level + jump * (day > change)"
    fit = efi.fit(formula, pd.DataFrame({"day": day, "y": y}), model="nonlinear", quiet=True)
    low, high = fit.interval("change")
    assert fit.trusted and 22 <= low < 24.5 < high <= 27
    assert fit.summary().estimate["jump"] == pytest.approx(y[25:].mean() - y[:25].mean(), abs=0.1)
    with pytest.warns(UserWarning, match="'day' has no slope"):
        assert fit.effects().empty
