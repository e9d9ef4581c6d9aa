"""A sweep's figures must not flatter a job."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi

SWEEP = ["fit", "-m", "data=table.csv", "formula=y ~ x", "output=sweep"]


def classical(table):
    """The lower limit, the median and the upper limit of each parameter, and its standard deviation."""
    ols = smf.ols("y ~ x", table).fit()
    laws = [stats.t(ols.df_resid, ols.params[name], ols.bse[name]).ppf for name in ("Intercept", "x")]
    laws.append(lambda p: np.sqrt(ols.ssr / stats.chi2.isf(p, ols.df_resid)))
    low, first, middle, third, high = np.array([law([0.025, 0.25, 0.5, 0.75, 0.975]) for law in laws]).T
    return low, middle, high, (third - first) / 1.349


def test_every_job_is_scored_against_the_exact_law_even_if_most_are_wrong(my_parts, command, table):
    words = [*SWEEP, "sampler._target_=my_parts.Averaged", "sampler.heat=0.5,0.55,1"]
    assert command(*words, "method=efi")[0] == 0
    jobs, (low, middle, high, sd) = pd.read_csv("sweep/jobs.csv"), classical(table)
    assert list(jobs["verdict"]) == ["not trusted", "not trusted", "trusted"] and set(jobs["against"]) == {"exact law"}
    for job in jobs.itertuples():
        own = efi.load(f"sweep/{job.folder}").summary()
        widths = (own["upper"] - own["lower"]) / (high - low)
        # The yardstick has 100,000 independent draws, so its widths have an error of 0.3% and its medians of 0.004 sd.
        assert job.relative_width == pytest.approx(widths.mean(), rel=0.01)
        assert abs(job.width_error) == pytest.approx((widths - 1).abs().max(), abs=0.02)
        assert job.centre_error == pytest.approx(((own["estimate"] - middle) / sd).abs().max(), rel=0.015, abs=0.015)
    assert jobs["ess_per_second"].notna().tolist() == [False, False, True]

    command(*words, "sampler.heat=0.5,0.55", "output=fell")
    fell, rows = pd.read_csv("fell/jobs.csv"), pd.read_csv("fell/sweep.csv")
    assert set(rows["method"]) == {"exact"} and set(rows["verdict"]) == {"fell back"}
    assert list(fell["relative_width"]) == pytest.approx(jobs["relative_width"][:2], rel=0.03)

    Path("my_parts.py").write_text(Path("my_parts.py").read_text() + "# edited\n")
    status, said = command(*words, "method=efi")
    assert status == 2 and "has changed since" in said


def test_a_diverged_job_has_no_speed(command):
    command(*SWEEP, "method=efi", "sampler.step_size=0.25,50")
    jobs = pd.read_csv("sweep/jobs.csv")
    assert "diverged" in jobs["note"][1] and jobs["ess_per_second"].notna().tolist() == [True, False]


def test_settings_that_the_engine_never_ran_do_not_pass_for_good_ones(command, table):
    table.assign(cured=table["x"] > 2).to_csv("table.csv", index=False)
    command(*SWEEP, "formula=cured ~ x", "model=logistic", "lam=0.001,3")
    jobs = pd.read_csv("sweep/jobs.csv")
    assert set(jobs["verdict"]) == {"not tried"} and jobs[["relative_width", "ess_per_second"]].isna().all(axis=None)


def test_classes_are_swept_in_other_processes(my_parts, command):
    classes = "sampler._target_=my_parts.Wayward,efi_lightning.samplers.sgld.SGLD"
    words = [*SWEEP, classes, "inverse._target_=my_parts.Net", "method=efi", "chains=2", "iterations=25"]
    words += ["schedule.burn_in=25", "+callbacks.blocks._target_=my_parts.Blocks"]
    assert command(*words, "hydra/launcher=submitit_local")[0] == command(*words, "output=serial")[0] == 0
    assert Path("sweep/sweep.csv").read_text() == Path("serial/sweep.csv").read_text()
    assert pd.read_csv("sweep/sweep.csv")["estimate"].nunique() == 6


def test_a_searchs_record_names_no_code(my_parts, command):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = [*SWEEP, "method=exact", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=1"]
    command(*words)
    planted = {"chosen": ["sampler._target_=my_parts.Averaged"], "values": {"eta": "1", "lam": "1"}}
    Path("sweep/.sweep/points").write_text(json.dumps({"other": planted}))
    assert command(*words)[0] == 0 and not my_parts()
