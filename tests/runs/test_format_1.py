"""A run that was saved in format 1 still opens and resumes."""

import shutil
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch

import efi_lightning as efi

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format_1"


@pytest.fixture(autouse=True)
def copy(table):
    shutil.copytree(FIXTURE, ".", dirs_exist_ok=True)


@pytest.fixture
def exact():
    return smf.ols("y ~ center(x) + g", pd.read_csv("table.csv")).fit()


def test_it_opens(exact):
    fit = efi.load("run")
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv("run/summary.csv", index_col="parameter"))
    assert (arviz.from_netcdf("run/draws.nc").posterior["sigma"].to_numpy().ravel() == fit.draws["sigma"]).all()
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["efi_run"]["format_version"] == 1
    rows = pd.DataFrame({"x": [-1.0, 2.0], "g": ["b", "a"]})
    with pytest.warns(UserWarning, match="not trusted"):
        estimates = fit.predict(rows).estimate
    expected = exact.get_prediction(rows)
    error = 1.25 * expected.se_mean / np.sqrt(fit.summary().ess.min())  # of a median
    assert (np.abs(estimates - expected.predicted_mean) < 4 * error).all()


def test_it_resumes(exact, command):
    saved = efi.load("run").draws
    status, errors = command("fit", "resume=run", "iterations=1500")
    assert status == 0 and "Sampling" in errors and "Warming up" not in errors
    fit = efi.load("run")
    assert fit.shape == (16, 1500) and fit.draws.loc[saved.index].equals(saved)

    # The new draws depend on the processor, so they are held to the t intervals. A width's error is 0.96 / √ESS.
    summary = fit.summary().loc[["Intercept", "center(x)", "g[T.b]"]]
    lower, upper = exact.conf_int().loc[summary.index].to_numpy().T
    error = 1 / np.sqrt(summary.ess.min())
    assert 4 * error < 0.08
    assert (summary.upper - summary.lower).to_numpy() == pytest.approx(upper - lower, rel=4 * error)
    assert (np.abs(summary.estimate - exact.params[summary.index]) < 5 * error * exact.bse[summary.index]).all()
