"""Whole fits by simulation, against the exact answers."""

import copy
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import efi_lightning as efi
from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.core.design import Equation
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.forms import adapted
from efi_lightning.simulators.bank import Bank
from efi_lightning.simulators.budget import Plan
from efi_lightning.simulators.coverage import calibrate
from efi_lightning.simulators.estimator import Architecture
from efi_lightning.simulators.journal import Journal
from efi_lightning.simulators.learnt import LearntInverse
from efi_lightning.simulators.program import Program
from tests.references.simulators import Normal


def exact_intervals(y):
    count, sd = len(y), y.std(ddof=1)
    mu = stats.t.interval(0.95, count - 1, y.mean(), sd / count**0.5)
    return np.array([mu, sd * np.sqrt((count - 1) / stats.chi2.ppf([0.975, 0.025], count - 1))])


def assert_close(found, exact, share):
    assert (np.abs(np.asarray(found) - exact) < share * np.ptp(exact, axis=-1, keepdims=True)).all(), (found, exact)


def test_a_normal_sample_gets_the_t_and_chi_squared_intervals(normal_fit, sample):
    assert normal_fit.trusted and not normal_fit.warnings and normal_fit.method == "simulation"
    assert_close(normal_fit.summary().loc[["mu", "sigma"], ["lower", "upper"]], exact_intervals(sample["y"]), 0.07)
    assert normal_fit.tests["mu = 2"] == pytest.approx(stats.ttest_1samp(sample["y"], 2).pvalue, abs=0.02)
    measured = normal_fit.coverage
    assert (np.abs(measured["coverage"] - 0.95) < 4 * measured["coverage_se"]).all()


def test_refits_have_the_exact_widths_and_cover(normal_fit):
    tables = np.random.default_rng(1).normal(3, 1.5, (20, 12))
    with pytest.warns(UserWarning, match="outside the trained region"):
        fits = [normal_fit.refit(pd.DataFrame({"y": y})) for y in [*tables, tables[0] + 30]]
    assert not fits[-1].trusted and sum(fit.trusted for fit in fits) >= 18
    pairs = [
        (fit.summary().iloc[:2, 2:4], exact_intervals(y)) for fit, y in zip(fits, tables, strict=False) if fit.trusted
    ]
    found, exact = (np.ptp(np.array(part), axis=-1) for part in zip(*pairs, strict=True))
    assert np.allclose((found / exact).mean(0), 1, atol=0.07)
    assert "cv" in fits[0].summary().index and fits[0].tests["mu = 2"] != normal_fit.tests["mu = 2"]
    with pytest.raises(efi.InputError, match="same design, with 12 rows"):
        normal_fit.refit(pd.DataFrame({"y": tables[0, :11]}))


def test_predictions_are_the_t_intervals(normal_fit, sample):
    y, rows = sample["y"].to_numpy(), sample.iloc[:3]
    new = stats.t.interval(0.95, 11, y.mean(), y.std(ddof=1) * np.sqrt(1 + 1 / 12))
    assert_close(normal_fit.predict(rows, "observation")[["lower", "upper"]], np.array(new), 0.05)
    assert_close(normal_fit.predict(rows)[["lower", "upper"]], exact_intervals(y)[0], 0.07)


def test_a_saved_run_refits_without_its_simulator(normal_fit, sample):
    loaded, other = efi.load(normal_fit.save("run")), sample * 1.1
    assert loaded.coverage.equals(normal_fit.coverage)
    assert loaded.refit(other).draws.equals(normal_fit.refit(other).draws)
    assert efi.load(loaded.refit(other).save("refit")).draws.equals(normal_fit.refit(other).draws)
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "Measured coverage" in page and "among simulated tables" in page and "at lower end" in repr(loaded)
    with pytest.raises(efi.InputError, match="never runs code"):
        loaded.predict(sample)
    assert efi.load("run", Normal).predict(sample).equals(normal_fit.predict(sample))
    edited = type("Normal", (Normal,), {"generate": lambda *given: Normal.generate(*given) + 1})
    with pytest.warns(UserWarning, match="no longer makes the table"):
        efi.load("run", edited).predict(sample)


@pytest.mark.parametrize(("share", "repairable"), [(0.85, True), (0.35, False)])
def test_short_intervals_are_repaired_or_refused(normal_fit, sample, share, repairable):
    options = {key: value for key, value in normal_fit.config["estimator"].items() if key != "_target_"}
    learnt = LearntInverse.from_arrays(copy.deepcopy(normal_fit.inverse), Architecture(**options), ("mu", "sigma"))
    solve, learnt.stretch = learnt.solve, np.ones((2, 2))
    learnt.solve = lambda estimates, u: solve(estimates, share * u)
    design = (Equation(("y",), torch.tensor(sample.to_numpy()), (), torch.zeros(12, 0, dtype=torch.float64)),)
    plan = replace(Plan.of(2, 12, None), centre=400, end=200)
    coverage, _ = calibrate(learnt, Bank(Program(Normal(), design), 1, None, 0, Journal()), plan, 1)
    assert coverage.short().tolist() == [not repairable] * 2
    assert (learnt.stretch.mean(0) > 1.1).all()
    if repairable:
        assert (learnt.stretch.mean(0) < 1.4).all()


class Careless(efi.Simulator):
    """`idle` does nothing, part of the range overflows, and the noise is normal and NumPy's global one."""

    parameters = {
        "mu": constraints.interval(-20, 20),
        "sigma": constraints.interval(0, 9),
        "idle": constraints.interval(0, 3),
    }

    def generate(self, x, rng, theta):
        rng.poisson(np.where(theta["mu"] > 18, 1e30, 1))
        noise = np.random.standard_normal((len(theta["mu"]), x.rows))
        return np.where(theta["mu"] < -15, np.nan, theta["mu"] + theta["sigma"] * noise)


def test_what_is_wrong_with_a_simulator_is_told(monkeypatch, brief):
    monkeypatch.setattr(np.random, "standard_normal", np.random.default_rng(0).standard_normal)
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=60)})
    fit = efi.fit("y ~ 1", table, model=Careless(), simulations=10_000, estimator="statistics")
    assert fit.summary().loc["idle", ["lower", "upper"]].tolist() == [0, 3]
    told = " ".join([*fit.warnings, *fit.notices])
    for finding in (
        "nothing about 'idle'",
        "cannot be repeated",
        "held NaN or overflowed",
    ):
        assert re.search(finding, told), finding
    assert 0 < fit.details["not_finite"] < fit.details["simulations"] <= 10_000


@pytest.mark.filterwarnings("ignore:This fit is not trusted")
def test_a_table_that_the_simulator_seldom_produces_is_told(brief):
    table = pd.DataFrame({"y": np.random.default_rng(0).exponential(size=60) ** 1.5})
    fit = efi.fit("y ~ 1", table, model=Normal(), estimator="statistics", **brief)
    assert re.search("seldom produces .* skewness", " ".join(fit.warnings))


class Paired(efi.Simulator):
    batched = False
    parameters = {
        "slope": efi.vector(constraints.real, 2),
        "between": constraints.interval(0, 10),
        "within": constraints.positive,
    }

    def generate(self, x, rng, theta):
        shared = rng.normal(0, theta["between"], x["g"].max() + 1)[x["g"]]
        return np.outer(x["x"], theta["slope"]) + shared[:, None] + rng.normal(0, theta["within"], (x.rows, 2))

    def summaries(self, x, y):
        return [np.mean(x["x"] * (y[:, 0] - y[:, 1]))]


def test_groups_vectors_and_several_responses(brief):
    """With `within` known, the difference of the responses has the exact normal interval for that of the slopes."""
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=32), np.repeat(rng.normal(0, 2, 8), 4)
    table = pd.DataFrame({"x": x, "g": np.repeat(list("abcdefgh"), 4)})
    table[["a", "b"]] = np.outer(x, [2, -1]) + shared[:, None] + rng.normal(size=(32, 2))
    settings = {"start": {"slope": 0}, "fixed": {"within": 1}, "simulations": 10_000, "estimator": "statistics"}
    fit = efi.fit("a + b ~ x + (1 | g)", table, model=Paired, **brief | settings)
    assert fit.trusted and fit.parameters == ("slope[0]", "slope[1]", "between")
    exact = stats.norm.interval(0.95, x @ (table["a"] - table["b"]) / (x @ x), np.sqrt(2 / (x @ x)))
    assert_close(fit.interval("`slope[0]` - `slope[1]`"), np.array(exact), 0.1)
    predicted = fit.predict(table, "observation")
    assert np.polyfit(x, predicted[["a:estimate", "b:estimate"]], 1)[0] == pytest.approx([2, -1], abs=0.6)
    with pytest.raises(efi.InputError, match="never runs code"):
        efi.load(fit.save("run")).refit(table)
    with pytest.raises(efi.InputError, match="same predictors"):
        fit.refit(table.assign(x=-x))


def test_a_built_in_model_gets_its_exact_intervals(brief):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=30)}).eval("y = 1000 + 200 * x") + [0, 100] * rng.normal(size=(30, 1))
    settings = {"estimator": "statistics", "sampler": "sgld", "simulations": 30_000, "fixed": {"sigma": 100}}
    fit, x = efi.fit("y ~ x", table, method="simulation", **settings), np.vander(table["x"], 2, increasing=True)
    exact = stats.norm.interval(0.95, np.linalg.lstsq(x, table["y"])[0], 100 * np.diag(np.linalg.inv(x.T @ x)) ** 0.5)
    assert_close(fit.summary()[["lower", "upper"]], np.transpose(exact), 0.07)
    assert any("does not use these settings of the EFI engine: sampler" in notice for notice in fit.notices)


@pytest.mark.filterwarnings("ignore:This fit is not trusted")
def test_a_built_in_model_does_not_pass_off_any_group_as_a_fitted_one(brief):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"g": np.repeat(list("abcdefgh"), 4), "y": np.repeat(rng.normal(0, 3, 8), 4) + rng.normal(size=32)}
    )
    settings = {"fixed": {"sigma": 1, "Intercept": 0}, "estimator": "statistics", "simulations": 3000}
    fit = efi.fit("y ~ 1 + (1 | g)", table, method="simulation", **brief | settings)
    with pytest.raises(efi.InputError, match="each group's own effects"):
        fit.predict(table)
    with pytest.raises(efi.InputError, match="no residuals"):
        fit.residuals()
    assert any("measured on few tables" in warning for warning in fit.refit(table).warnings)


class Summed(efi.Model):
    parameters = {"mu": constraints.real, "sigma": constraints.positive}
    noise = torch.distributions.Normal(torch.zeros(4), 0.5)

    def generate(self, x, z, theta):
        return theta["mu"] + theta["sigma"] * z.sum(-1)


def test_a_model_with_no_density_goes_by_simulation(sample, brief):
    with pytest.raises(efi.InputError, match="Nor can it be fitted by method=simulation: .* limits or a start"):
        efi.fit("y ~ 1", sample, model=Summed())
    fit = efi.fit(
        "y ~ 1", sample, model=Summed(), start={"mu": 0}, fixed={"sigma": 2}, estimator="statistics", simulations=40_000
    )
    assert any("So the draws come from method=simulation" in notice for notice in fit.notices)
    assert_close(fit.interval("mu"), np.array(stats.norm.interval(0.95, sample["y"].mean(), 2 / 12**0.5)), 0.07)
    assert efi.load(fit.save("run"), Summed).predict(sample, "observation").equals(fit.predict(sample, "observation"))


def test_a_model_with_a_density_takes_a_vector():
    class Line(efi.Model):
        parameters = {"beta": efi.vector(constraints.real, 2), "sigma": constraints.positive}
        noise = torch.distributions.Normal(0.0, 1.0)

        def generate(self, x, z, theta):
            return theta["beta"][..., 0] + theta["beta"][..., 1] * x["x"] + theta["sigma"] * z

    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"])
    fit, exact = (efi.fit("y ~ x", table, model=model, method="exact") for model in (Line(), "linear"))
    assert fit.parameters == ("beta[0]", "beta[1]", "sigma")
    assert_close(fit.summary()[["lower", "upper"]], exact.summary()[["lower", "upper"]].to_numpy(), 0.05)
    assert len(fit.predict(table)) == 30


def test_a_study_refits_each_replicate(sample, brief):
    settings = {"truth": {"mu": 1}, "fixed": {"sigma": 2}, "replicates": 100, "estimator": "statistics"}
    (row,) = (
        efi.study("y ~ 1", sample, model=Normal(), **brief | settings | {"simulations": 10_000}).summary().itertuples()
    )
    assert row.coverage == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 100))
    assert row.width == pytest.approx(2 * 1.96 * 2 / 12**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("formula", "model", "limited"),
    [
        ("y ~ x + (x | g)", "linear", {"sd_g__Intercept": 0, "sd_g__x": 0, "cor_g__Intercept__x": -1, "sigma": 0}),
        ("y ~ x; sigma ~ x", "linear", {}),
        ("count ~ variance", "negative_binomial", {"shape": 0}),
        ("grade ~ x", "ordinal", {}),
        ("x + y ~ 1", "multivariate_normal", {"sigma[x]": 0, "sigma[y]": 0, "corr[x,y]": -1}),
    ],
)
def test_a_built_in_model_states_its_own_ranges(formula, model, limited):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((30, 3)), columns=["x", "y", "variance"])
    table = table.assign(g=list("abcde") * 6, count=rng.poisson(3, 30), grade=[1, 2, 3] * 10)
    model = build(keys_of(f"model/{model}"), "model")
    design = prepare(formula, table, model.reading).design
    served = adapted(model, design)
    ranges = {name: ends for name, ends in served.ranges(design).items() if name in served.names(design)}
    expected = {name: (low, 1 if low else np.inf) for name, low in limited.items()}
    assert {name: ends for name, ends in ranges.items() if np.isfinite(ends).any()} == expected
