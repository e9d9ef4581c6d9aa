"""Ends that the data leave open, against the F test of the profile."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.distributions import Normal, StudentT, constraints

import efi_lightning as efi
from tests.references.curves import Curve

UNSATURATED = pd.read_csv(Path(__file__).parents[2] / "cases" / "unsaturated.csv").set_axis(["x", "y"], axis=1)
X, Y = UNSATURATED.x.to_numpy(), UNSATURATED.y.to_numpy()
SATURATION = "v*x/(k + x)"
# The tails are matched to the profile, to within the Monte Carlo error of a 2.5% tail of 4,000 draws, three times over.
# An interval that is 15% too short leaves 4.5% or more.
TAIL = pytest.approx(0.025, abs=0.0075)


def fitted(mean, x, y, **settings):
    return efi.fit(f"y ~ {mean}", pd.DataFrame({"x": x, "y": y}), **{"model": "nonlinear", "quiet": True, **settings})


def line_rss(x, y):
    return float(y @ y - (x @ y) ** 2 / (x @ x))


@pytest.fixture(scope="module")
def unsaturated():
    return fitted(SATURATION, X, Y)


def test_the_upper_end_is_open_and_the_lower_is_the_profiles(unsaturated):
    low, high = unsaturated.interval("k")
    assert unsaturated.trusted and high == np.inf and any("do not bound" in line for line in unsaturated.warnings)
    assert Curve(SATURATION, {"v": 70, "k": 170}, X, Y).tails("k", [low]) == [TAIL]


def test_the_reciprocal_is_tested_as_the_straight_line_is(unsaturated):
    curve = Curve(SATURATION, {"v": 70, "k": 170}, X, Y)
    assert unsaturated.test("1/k = 0").p_value == pytest.approx(
        2 * curve.tail(line_rss(X, Y), curve.fit()[0]), abs=0.04
    )


def test_the_first_slope_stays_well_determined(unsaturated):
    upper = unsaturated.interval("v/k")[1]
    assert Curve("s*x/(1 + u*x)", {"s": 0.4, "u": 0.005}, X, Y).tails("s", [upper]) == [pytest.approx(0.025, abs=0.01)]


def test_the_engine_alone_does_not_pass_a_fit_that_lost_its_edge():
    with pytest.warns(UserWarning, match="not trusted"):
        assert "edge" in fitted(SATURATION, X, Y, method="efi").reasons[0]


def test_a_bound_closes_the_end():
    fit = fitted(SATURATION, X, Y, bounds={"k": [0, 500]}, ess=500)
    assert fit.trusted and 30 < fit.interval("k")[0] < fit.interval("k")[1] < 500
    assert not any("open end" in line for line in fit.warnings)


def test_a_best_fit_beyond_the_edge_is_reported_on_the_positive_side():
    y = Y + 0.004 * X * (X - 15)
    fit = fitted(SATURATION, X, y)
    curve, (low, high) = Curve(SATURATION, {"v": 70, "k": 170}, X, y), fit.interval("k")
    assert fit.trusted and high == np.inf and any("k < 0" in line and "best" in line for line in fit.warnings)
    assert curve.tail(curve.fit(k=low)[0], line_rss(X, y)) == TAIL
    other = fitted(SATURATION, X, y, start={"k": -100}, ess=500).interval("k")
    assert other[0] == -np.inf and other[1] < -X.max()


def test_a_rate_of_unknown_sign_keeps_both_sides():
    curve = Curve("c + a*exp(b*x)", {"c": 1, "a": 10, "b": -0.03}, np.linspace(0, 10, 15))
    curve.y = curve.value(curve.near) + 0.15 * np.resize([1, -1, -1, 1], 15)
    fit = fitted(curve.mean, curve.x, curve.y)
    low, high = fit.interval("b")
    assert fit.trusted and tuple(fit.interval("a")) == (-np.inf, np.inf) and low < 0 < high
    linear = Curve("c + s*expm1(b*x)/b", {"c": 11, "s": -0.3, "b": -0.03}, curve.x, curve.y)
    assert [linear.tail(linear.fit(b=end)[0], linear.fit()[0]) for end in (low, high)] == [TAIL, TAIL]


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_units_do_not_matter(unsaturated, unit):
    low, high = fitted(SATURATION, X * unit, Y / unit).interval("k")
    assert high == np.inf and low / unit == pytest.approx(unsaturated.interval("k")[0], rel=0.03)


class Relative(efi.Model):
    parameters = dict.fromkeys(["v", "k", "cv"], constraints.positive)
    noise = Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["v"] * x["x"] / (theta["k"] + x["x"]) * torch.exp(theta["cv"] * z)


class Heavy(Relative):
    noise = StudentT(4.0)

    def generate(self, x, z, theta):
        return theta["v"] * x["x"] / (theta["k"] + x["x"]) + theta["cv"] * z


def test_a_model_of_ones_own_with_relative_noise():
    fit = fitted("x", X, Y, model=Relative())
    low, high = fit.interval("k")
    assert fit.trusted and high == np.inf
    logs = Curve("v + log(x/(k + x))", {"v": 4, "k": 100}, X, np.log(Y), logs=("k",))
    assert logs.tails("k", [low]) == [TAIL]


def test_a_model_of_ones_own_with_heavy_tails():
    x = np.repeat(X, 4)
    y = 150 * x / (400 + x) + 0.3 * np.random.default_rng(0).standard_t(4, len(x))
    fit = fitted("x", x, y, model=Heavy(), ess=500)
    low, high = fit.interval("k")

    def deviance(reciprocal):
        def cost(values):
            return -2 * stats.t.logpdf(y, 4, values[0] * x / (1 + reciprocal * x), np.exp(values[1])).sum()

        return optimize.minimize(cost, [0.4, -1], method="Nelder-Mead").fun

    best = optimize.minimize_scalar(deviance, bounds=(0, 0.1), method="bounded").fun
    assert fit.trusted and high == np.inf and deviance(0) - best < 3.84
    # The 95% point of the likelihood ratio is 3.84 for many rows, and 4.17 by the F test with these.
    assert deviance(1 / low) - best == pytest.approx(4.17, abs=0.7)


def test_a_best_fit_at_a_constraint_has_mass_there():
    y = 5 + 0.3 * np.array([1, 0.5, -1, 0.3, -0.8, 1, -1, -0.4])
    fit = fitted("x", X, y, model=Relative(), ess=500)
    assert fit.trusted and fit.interval("k")[0] == 0 and fit.interval("k")[1] < 0.5
