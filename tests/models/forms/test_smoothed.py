"""Splines against R's, and smooths against mgcv and against a plain integral."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import efi_lightning as efi
from efi_lightning.core.design import Reading
from efi_lightning.formulas.prepare import prepare
from tests.catalogue.series import series

QUICK = {"quiet": True, "method": "exact", "ess": 1000}
ROWS = series(np.random.default_rng(0), 90)


def test_ns_is_rs():
    table = pd.DataFrame({"x": [1, 2, 4, 5, 7, 8, 11, 15], "y": np.arange(8.0)})
    (rows,), _, _ = prepare("y ~ ns(x, df=3)", table, Reading()).encoder.encode(pd.DataFrame({"x": [0, 9, 17]}))
    # predict(ns(c(1, 2, 4, 5, 7, 8, 11, 15), df = 3), c(0, 9, 17))
    expected = [
        [0.0941364, -0.2310621, 0.1369257],
        [0.4920056, 0.3862105, -0.0754564],
        [-0.5090416, 0.4312839, 1.0777577],
    ]
    assert rows.x[:, 1:].numpy() == pytest.approx(np.array(expected), abs=1e-6)


def test_the_wiggles_squares_are_the_integral_of_the_squared_second_derivative():
    grid = pd.DataFrame({"x": np.linspace(ROWS.x.min(), ROWS.x.max(), 4001)})
    (rows,), _, _ = prepare("wavy ~ s(x, k=7)", ROWS, Reading()).encoder.encode(grid)
    bends = np.diff(rows.x[:, 2:].numpy(), 2, axis=0)
    assert bends.T @ bends / np.square(bends[:, 0]).sum() == pytest.approx(np.eye(5), abs=1e-3)


def test_a_band_is_mgcvs(shared_data):
    fit = efi.fit("accel ~ s(times)", shared_data / "flexible" / "mcycle.csv", **QUICK)
    # predict(gam(accel ~ s(times, k = 20, bs = "cr"), data = mcycle, method = "REML"), ..., se.fit = TRUE)
    centre, error = np.array([[-0.284, -112.289, 29.554, 4.677], [7.216, 6.479, 7.543, 7.465]])
    found = fit.predict(pd.DataFrame({"times": [10, 20, 30, 40]}))
    assert fit.trusted and (np.abs(found.estimate - centre) < 0.15 * error).all()
    assert ((found.upper - found.lower) / (3.92 * error)).between(0.95, 1.1).all()
    with pytest.warns(UserWarning, match="straight line"):
        fit.predict(pd.DataFrame({"times": [70]}))


def test_the_likelihood_of_counts_is_laplaces():
    formula, table = "count ~ s(x, k=5)", ROWS[:40]
    x = prepare(formula, table, Reading()).design[0].x.numpy()

    def laplace(values):
        line, z, w = x[:, :2] @ values[:2], values[2] * x[:, 2:], np.zeros(3)
        for _ in range(30):
            mean = np.exp(line + z @ w)
            curvature = (z.T * mean) @ z + np.eye(3)
            w = w + np.linalg.solve(curvature, z.T @ (table["count"].to_numpy() - mean) - w)
        return w @ w / 2 + np.linalg.slogdet(curvature)[1] / 2 - stats.poisson(mean).logpmf(table["count"]).sum()

    fit = efi.fit(formula, table, model="poisson", **QUICK)
    best = optimize.minimize(laplace, [2, -2, 0.7], method="BFGS")
    assert fit.statistics["log_likelihood"] == pytest.approx(-best.fun, abs=0.02)
    assert fit.trusted and fit.ratios().empty


def test_each_level_has_its_curve_in_the_test_the_plot_and_the_means():
    rng = np.random.default_rng(1)
    table = ROWS.assign(g=np.resize(["a", "b"], 90), idle=rng.uniform(size=90))
    table["y"] = np.where(table.g == "a", np.cos(2 * np.pi * table.x), 2.0) + 0.2 * rng.normal(size=90)
    fit = efi.fit("y ~ g + s(x, by=g, k=7) + s(idle, k=5)", table, **QUICK)
    assert fit.trusted and {"sd_s(x):g[a]", "sd_s(x):g[b]", "sd_s(idle)"} < set(fit.parameters) and fit.groups().empty
    tests = fit.terms().p_value
    assert tests["s(x, by=g, k=7)"] < 1e-6 and tests["s(idle, k=5)"] > 0.01
    means = fit.means("g", at={"x": 0.5})
    assert (np.abs(means.estimate - [-1, 2]) < 4 * means.sd).all()
    waves, flat = (np.ptp(line.estimate) for line in fit.found.pictures[0].series)
    assert waves > 1.7 and flat < 0.5


@pytest.mark.parametrize(
    ("formula", "words"),
    [("y ~ s(t > 3)", "at least 3 distinct"), ("y ~ s(x, k=2)", "from 3 to 90"), ("y ~ x + s(x)", r"s\(x\)\[linear\]")],
)
def test_bad_input_gets_one_error(formula, words):
    with pytest.raises(efi.InputError, match=words):
        efi.fit(formula, ROWS, **QUICK)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_line_is_not_hidden_by_the_wiggles_long_tails(seed):
    table = ROWS.assign(y=4 * ROWS.x + np.random.default_rng(4).normal(size=len(ROWS)))
    assert stats.linregress(table.x, table.y).pvalue < 1e-12
    assert efi.fit("y ~ s(x)", table, seed=seed, **QUICK).terms().p_value["s(x)"] < 1e-7
