"""Networks as users meet them. scripts/validate/networks.py measures their coverage over many tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from torch import nn

import efi_lightning as efi
from efi_lightning.cli.main import execute
from tests.references import flexible

SHORT = {"quiet": True, "iterations": 150}
NETS = """
from pathlib import Path
from torch import nn

class Net(nn.Sequential):
    def __init__(self, hidden=3):
        Path("made").touch()
        super().__init__(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 1))
"""


def inside(bands, truth):
    return ((bands.lower <= truth) & (truth <= bands.upper)).mean()


def mixed(rng, rows):
    """Numbers in wild units, a factor, a constant and an idle column."""
    table = flexible.function("step", rng, rows)
    kind = rng.choice(["a", "b", "c"], rows)
    table[["y", "true_mean"]] = 1e6 * table[["y", "true_mean"]].add(1.0 * (kind == "b"), axis=0)
    return table.assign(x1=1e9 + table.x1, x2=1e-8 * table.x2, kind=kind, same=1.0, idle=rng.normal(size=rows))


@pytest.fixture(scope="module")
def curve():
    rng = np.random.default_rng(0)
    return efi.fit("y ~ net(.)", flexible.observed(mixed(rng, 400)), **SHORT), mixed(rng, 2000)


def test_bands_and_prediction_intervals_hold_on_new_rows(curve):
    fit, new = curve
    assert fit.trusted and list(fit.summary().index) == ["sigma"]
    mean = fit.predict(new)
    assert inside(mean, new.true_mean) > 0.9 and (mean.estimate - new.true_mean).std() < 0.35e6
    # Intervals 15% too short would cover 90%.
    assert inside(fit.predict(new, "observation"), new.y) == pytest.approx(0.95, abs=0.025)


def test_a_saved_run_predicts_and_plots(curve, tmp_path):
    fit, new = curve
    loaded = efi.load(fit.save(tmp_path / "run"))
    pd.testing.assert_frame_equal(loaded.predict(new[:20]), fit.predict(new[:20]))
    assert loaded.plot("mean:kind").axes and not [notice for notice in fit.notices if "could not" in notice]
    with pytest.warns(UserWarning, match="1 row of 2, far from the training rows"):
        loaded.predict(new[:2].assign(idle=[0, 30]))


def test_a_coefficient_is_as_if_the_confounding_were_known():
    table = flexible.confounded(np.random.default_rng(0))
    fit = efi.fit("y ~ dose + net(.)", flexible.observed(table), quiet=True)
    known, row = smf.ols("y ~ dose + true_dose + true_rest", table).fit(), fit.summary().loc["dose"]
    assert smf.ols("y ~ dose + x1 + x2 + x3 + x4", table).fit().params["dose"] > flexible.COEFFICIENT + 10 * row.sd
    assert fit.trusted and abs(row.estimate - known.params["dose"]) < 1.5 * row.sd
    assert 0.95 < row.sd / known.bse["dose"] < 1.3
    assert fit.effects().estimate["dose"] == pytest.approx(row.estimate, abs=0.2 * row.sd)


def test_a_column_that_the_inputs_determine_is_not_trusted():
    table = flexible.function("corner", np.random.default_rng(0), 100).eval("dose = x1 ** 2")
    assert "all but determine 'dose'" in " ".join(efi.fit("y ~ dose + net(x1, x2)", table, **SHORT).reasons)


def test_a_wiggle_that_the_network_misses_is_not_trusted():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(300)}).eval("y = sin(80 * x)") + 1e-3 * rng.normal(size=(300, 2))
    assert "misses a pattern along 'x'" in efi.fit("y ~ net(x, width=2)", table, **SHORT).reasons[0]


def test_noise_that_varies_is_followed():
    """One table knows the local sd to about 7%, which is 0.02 in coverage, so three are pooled."""
    found = []
    for rng in map(np.random.default_rng, range(3)):
        fit = efi.fit("y ~ net(x1, x2); sigma ~ net(x1)", flexible.fanning(rng), **SHORT)
        new = flexible.fanning(rng, 2000)
        found.append(new.join(fit.predict(new, "observation")))
    new = pd.concat(found)
    for rows in (new[new.x1 < 0.3], new[new.x1 > 0.7]):
        assert inside(rows, rows.y) > 0.915
        assert ((rows.upper - rows.lower) / (3.92 * rows.true_sd)).mean() < 1.2


def test_the_papers_form_runs_and_its_narrow_bands_are_not_trusted():
    table = flexible.observed(flexible.treated(np.random.default_rng(0), 150))
    papers = {"precondition": False, "sampler.step_size": 0.02, "schedule": {"weight_step": 0.01, "burn_in": 25}}
    with pytest.warns(UserWarning, match="as wide as held-out rows call for"):
        fit = efi.fit("y ~ t + net(x1, x2, width=2)", table, model="treatment", chains=1, **SHORT, **papers)
    assert abs(fit.summary().estimate["ate"] - flexible.ATE) < 0.6 and fit.draws["ate"].std() > 0
    assert 0 < fit.details["sparsity"] <= 1


def test_treatment_effects_of_groups_and_of_individuals():
    rng = np.random.default_rng(0)
    table, new = flexible.treated(rng), flexible.treated(rng, 2000)
    fit = efi.fit("y ~ t + x1 + x2", table.assign(t=np.where(table.t, "yes", "no")), model="treatment", **SHORT)
    row, covariates = fit.summary().loc["ate"], new[["x1", "x2"]]
    assert fit.trusted and abs(row.estimate - flexible.ATE) < 3 * row.sd < 0.3
    assert inside(fit.predict(covariates, "effect"), new.true_effect) > 0.9
    for rows, shortest in ((new.assign(t=np.where(new.t, "yes", "no")), 3.92), (covariates, 5.54)):
        with pytest.warns(UserWarning, match="assumes .* independent"):
            bands = fit.predict(rows, "individual_effect")
        assert inside(bands, new.true_own) > 0.925
        assert (bands.upper - bands.lower).mean() == pytest.approx(shortest, rel=0.12)
    with pytest.raises(efi.InputError, match="needs the treatment"):
        fit.predict(covariates)


def test_arms_that_do_not_overlap_get_a_warning():
    table = flexible.treated(np.random.default_rng(0), 150)
    fit = efi.fit("y ~ t + net(x1, width=2)", table.assign(t=1 * (table.x1 > 0.5)), model="treatment", **SHORT)
    assert any("do not overlap" in warning for warning in fit.warnings)


def test_a_network_from_a_target_runs_only_when_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_nets.py").write_text(NETS)
    table = flexible.observed(flexible.function("corner", np.random.default_rng(0), 60))
    table.to_csv("table.csv", index=False)
    words = ["data=table.csv", "formula=y ~ net(.)", "model=network", "model.module._target_=my_nets.Net"]
    assert execute(["fit", *words, "model.module.hidden=3", "iterations=150", "output=run"]) == 0
    (tmp_path / "made").unlink()
    for without in (lambda: efi.load("run").predict(table), lambda: efi.fit(resume="run")):
        with pytest.raises(efi.InputError, match="code"):
            without()
    assert not (tmp_path / "made").exists()
    assert efi.load("run", model="my_nets.py:Net").predict(table).notna().all(axis=None)
    with pytest.raises(efi.InputError, match="no longer gives|was fitted with"):
        efi.load("run", model=nn.Linear(2, 1)).predict(table)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ x1 + net(x1, x2)", {}, "both a term and an input"),
        ("y ~ x1; sigma ~ net(x1)", {}, "The mean needs a network"),
        ("y ~ net(x1); sigma ~ x1", {}, "only formula"),
        ("y ~ net(x1)", {"weights": "x2"}, "cannot be combined with weights"),
        ("y ~ net(x1)", {"model": "robust"}, "works with model=linear"),
        ("y ~ net(x1)", {"subset": "x1 < 0.05"}, "at least 30 rows"),
        ("y ~ net(x1, width=2000)", {}, "the limit is"),
        ("y ~ net(x1)", {"model": nn.Linear(2, 1)}, r"must take \(rows, 1\)"),
        ("y ~ x1 + net(x2)", {"model": "treatment"}, "must have two values"),
        ("y ~ t * x1", {"model": "treatment"}, "leave it out"),
        ("y ~ t", {"model": "treatment"}, "then the covariates"),
    ],
)
def test_what_is_not_built_is_refused(formula, settings, message):
    with pytest.raises(efi.InputError, match=message):
        efi.fit(formula, flexible.treated(np.random.default_rng(0), 100), **SHORT, **settings)
