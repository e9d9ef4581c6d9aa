import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import efi_lightning as efi
from efi_lightning.checks.doubts import doubts
from efi_lightning.checks.leftover import Leftover
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.base import single_draw
from tests.references.misfits import MISFITS, SOUND, Design, autoregressive, warnings_of

CASES = Path(__file__).parents[1] / "cases"
QUICK = {"method": "exact", "ess": 400, "quiet": True}


def test_a_line_through_bent_data_is_doubted_and_the_cure_works():
    fit = efi.fit("y ~ x", CASES / "bent.csv", method="exact", quiet=True)
    assert fit.trusted and "bend along 'x'" in fit.warnings[0] and "I(x**2)" in fit.warnings[0]
    assert not efi.fit("y ~ x + I(x**2)", CASES / "bent.csv", method="exact", quiet=True).warnings


def test_a_row_is_named_as_in_the_file(tmp_path):
    x = np.arange(20.0)
    y = x + np.random.default_rng(0).normal(size=20) + 15 * (x == 19)
    lines = ["x,y", "3,", *(f"{a},{b}" for a, b in zip(x, y, strict=True))]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    fit = efi.fit("y ~ x", tmp_path / "table.csv", method="exact", quiet=True)
    assert "One row decides the fit: row 21 (line 22 of the file)" in fit.warnings[0]
    assert [text.get_text() for text in fit.plot("residuals").axes[0].texts] == ["row 21"]


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_a_table_simulated_under_a_common_seed_is_not_doubted(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=200)
    fit = efi.fit("y ~ x", pd.DataFrame({"x": x, "y": rng.poisson(0.2, 200)}), model="poisson", **QUICK)
    assert abs(np.corrcoef(x, fit.residuals().score)[0, 1]) < 3 / np.sqrt(200)


def test_residuals_stay_on_the_ridge_of_far_origins():
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc"))
    table["y"] = rng.logistic(size=40) < table.sum(axis=1)
    near, far = (
        efi.fit("y ~ a + b + c", table.assign(a=table.a + at, b=table.b - at), model="logistic", **QUICK)
        for at in (0, 2000)
    )
    assert far.residuals().fitted.to_numpy() == pytest.approx(near.residuals().fitted, abs=0.05)


def test_only_cures_that_the_table_allows_are_named():
    def warning(shift):
        funnel = Design(lambda rng, d: shift + (1 + d.x) * (1 + 0.2 * d.z), (), "y ~ s + x")
        return " ".join(warnings_of(funnel, np.random.default_rng(0), 300))

    assert "log(y)" in warning(0) and "sigma ~ x" in warning(0)
    assert "log(y)" not in warning(-5) and "weights=" in warning(-5)


def test_few_sound_tables_are_doubted():
    rng = np.random.default_rng(0)
    doubted = [bool(warnings_of(each, rng, each.rows[0])) for each in SOUND.values() for _ in range(20)]
    assert sum(doubted) <= stats.binom.ppf(0.99, len(doubted), 0.05)


@pytest.mark.parametrize("name", MISFITS)
def test_a_plain_misfit_gets_its_own_doubt(name):
    design, rng = MISFITS[name], np.random.default_rng(0)
    rows = max(rows for rows in design.rows if rows < 1000)
    raised = [any(design.words in warning for warning in warnings_of(design, rng, rows)) for _ in range(10)]
    assert sum(raised) >= stats.binom.ppf(0.01, 10, 0.8)


def test_a_huge_table_is_not_doubted_for_a_trifle():
    trifle = Design(lambda rng, d: d.x + 0.004 * (d.x - 5) ** 2 + (1 + 0.005 * d.x) * d.z, ())
    assert not warnings_of(trifle, np.random.default_rng(0), 100_000)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.floats(-6, 6), st.floats(-6, 6), st.sampled_from(["parabola", "funnel", "autocorrelation of 0.7"]))
def test_units_do_not_matter(x_power, y_power, name):
    def scaled(rng, table):
        return table.assign(y=MISFITS[name].respond(rng, table) * 10**y_power, x=table.x * 10**x_power)

    found, plain = (warnings_of(each, np.random.default_rng(0), 100) for each in (Design(scaled, ()), MISFITS[name]))
    assert found == plain != []


def test_each_chance_is_uniform_under_pure_noise():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 30)
    directions, found = np.column_stack([x**0, x, np.arange(30) % 3 == 0]), []
    for _ in range(1500):
        left = Leftover(rng.normal(size=30), directions)
        tests = left.added(np.vander(x, 4)), left.neighbours(np.arange(30), -1), left.spread(x, 1), left.scale()
        found.append([evidence.chance for evidence in tests])
    assert np.mean(np.array(found) < 0.1, axis=0) == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 1500))


def test_one_wild_row_in_a_large_table_is_named():
    (warning,) = warnings_of(MISFITS["slipped decimal"], np.random.default_rng(0), 20_000)
    assert "lies" in warning and "row" in warning


def test_the_figures_in_warnings_are_those_of_the_residuals():
    rng = np.random.default_rng(0)
    t, z = np.linspace(0, 10, 150), rng.normal(size=150)

    def figure(y, pattern, **settings):
        fit = efi.fit("y ~ t", pd.DataFrame({"t": t, "y": y}), **QUICK, **settings)
        return float(re.search(pattern, " ".join(fit.warnings))[1]), fit.residuals()

    found, rows = figure(0.15 * (t - 5) ** 2 + autoregressive(z, 0.6), r"([\d.]+) between neighbouring")
    assert found == pytest.approx(rows.residual.autocorr(), abs=0.005)
    found, rows = figure(t + (1 + t) * z, r"([\d.]+) times as spread")
    assert found == pytest.approx(rows.score[100:].std() / rows.score[:50].std(), abs=0.05)
    found, rows = figure(t + z + 12 * (t == 10), r"residual is ([\d.]+\d)")
    assert found == pytest.approx(rows.residual[149], abs=0.05)
    found, rows = figure(t + z, r"([\d.]+) times as large", model={"name": "linear", "sigma": 0.5})
    assert found == pytest.approx(np.sqrt(np.mean(rows.score**2)), abs=0.05)


@pytest.mark.parametrize(
    ("formula", "absent", "present"),
    [
        ("y ~ x*s", "interaction", "I(x**2)"),
        ("y ~ x + I(x**2)", "I(x**2)", "s(x) in place of x + I(x ** 2)"),
        ("y ~ poly(x, 2)", "I(x**", "s(x) in place of poly(x, 2)"),
        ("y ~ log(x)", "or log(x)", "in place of log(x)"),
    ],
)
def test_advice_names_nothing_that_the_formula_has(formula, absent, present):
    wave = Design(
        lambda rng, d: d.x * d.s + 3 * np.sin(d.x) + d.z if "s" in formula else np.sin(d.x) + d.z / 4, (), formula
    )
    (bend,) = (warning for warning in warnings_of(wave, np.random.default_rng(0), 300) if "bend" in warning)
    assert present in bend and absent not in bend


def test_warnings_with_groups_follow_from_the_data_and_not_from_the_seed():
    rng = np.random.default_rng(0)
    g, age = np.repeat(np.arange(14), 6), np.tile([3.0, 5, 10, 15, 20, 25], 14)
    mean = (100 + 4 * rng.normal(size=14))[g] * (1 - np.exp(-0.04 * age)) + np.sin(age / 4)
    table = pd.DataFrame({"g": g, "age": age, "y": mean + 0.3 * rng.normal(size=84)})
    formula = "y ~ top*(1 - exp(-rate*age)); top ~ 1 + (1 | g)"
    one, other = (efi.fit(formula, table, model="nonlinear", seed=seed, **QUICK) for seed in (1, 2))
    assert one.warnings == other.warnings and "bend along 'age'" in one.warnings[0]
    assert "noise level" not in " ".join(one.warnings)


@pytest.mark.parametrize("scale", [1, 100_000])
def test_a_tally_is_judged_as_the_rows_that_it_stands_for(scale):
    def doubted(law):
        x, y = (grid.ravel() for grid in np.meshgrid(np.arange(3), np.arange(40)))
        table = pd.DataFrame({"x": x, "y": y, "n": (300 * scale * law(np.exp(1 + 0.3 * x)).pmf(y)).round()})
        prepared = prepare("y ~ x", table, model.reading, {"footer": "keep"}, frequencies="n")
        theta = single_draw({"Intercept": 1.0, "x": 0.3})
        return " ".join(doubts(model, prepared, theta, model.residuals(prepared.design, theta, rng)).warnings)

    model, rng = Design(None, (), model="poisson").built, np.random.default_rng(0)
    assert not doubted(stats.poisson)
    assert "overdispersed" in doubted(lambda mean: stats.nbinom(3, 3 / (3 + mean)))
