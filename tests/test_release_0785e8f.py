"""The runs that release 0785e8f wrote still open, predict and resume, and its densities are still the same."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import efi_lightning as efi
from tests.catalogue import examples
from tests.fixtures.make_release_0785e8f import FITS, density_of, in_reported_units
from tests.test_released import assert_alike

FIXTURES = Path(__file__).parent / "fixtures" / "release_0785e8f"
PINS = json.loads((FIXTURES / "densities.json").read_text())
# The examples whose density has been changed on purpose, and why.
CHANGED = {
    "limited_curve": "its Jacobian has the column of sigma, as that of a curve with no limit has, and knows the limit",
    **dict.fromkeys(("limited", "limited_robust", "limited_spread"), "a weight that knows the limit covers better"),
    **{f"ordinal_{link}": "the whole determinant covers better" for link in ("logit", "probit", "cloglog")},
    "random_slopes": "the flat weight on the correlation is at the middle of x, wherever its origin is",
}
PINNED = [example for example in examples() if example.name in PINS and example.name not in CHANGED]

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")


@pytest.fixture
def runs(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("model", FITS)
def test_a_finished_run_opens_predicts_and_is_extended(runs, model):
    fit, rows = efi.load(f"{model}_finished"), pd.read_csv("models.csv")
    saved = pd.read_csv(f"{model}_finished/summary.csv", index_col="parameter")
    columns = ["estimate", "sd", "lower", "upper"]
    pd.testing.assert_frame_equal(fit.summary()[columns], saved[columns])
    predicted = fit.predict(rows)
    if model == "ordinal":
        draws = fit.draws
        lowest = 1 / (1 + np.exp(draws["x"] * rows.x[0] - draws["cut[0|1]"]))
        assert predicted["0:estimate"][0] == pytest.approx(lowest.median(), abs=0.01)
    else:
        # The release's own fitted values are at one typical draw, and so only near the predictions' medians.
        gaps = (fit.residuals()["fitted"] - predicted.estimate) / (predicted.upper - predicted.lower)
        assert gaps.abs().max() < 0.15
    longer = efi.fit(resume=f"{model}_finished", iterations=125, quiet=True)
    assert longer.shape == (8, 125) and longer.draws.loc[fit.draws.index].equals(fit.draws)


@pytest.mark.parametrize("model", FITS)
def test_an_interrupted_run_resumes(runs, model):
    fit, unbroken = efi.fit(resume=f"{model}_interrupted", quiet=True), efi.load(f"{model}_finished")
    assert fit.shape == unbroken.shape
    if model != "network":  # Its reported values are worked out from all the draws together.
        first = unbroken.draws.query("draw < 50")
        assert fit.draws.loc[first.index].equals(first)
    assert_alike(fit, unbroken)


@pytest.mark.parametrize("example", [one for one in PINNED if "points" in PINS[one.name]], ids=str)
@torch.no_grad()
def test_the_log_density_is_as_pinned(example):
    density, found = density_of(example), []
    for wanted in torch.tensor(PINS[example.name]["points"], dtype=torch.float64):
        point = torch.zeros_like(wanted)
        for _ in range(12):
            values, slopes, log_density = in_reported_units(density, point)
            point = point + 0.8 * torch.linalg.solve(slopes.T, wanted - values)
        found.append(log_density)
    assert np.diff(found) == pytest.approx(np.diff(PINS[example.name]["log_density"]), abs=2e-3)


@pytest.mark.parametrize("example", [one for one in PINNED if "quantiles" in PINS[one.name]], ids=str)
def test_the_quantiles_are_as_pinned(example):
    fit = example.fit(method="exact")
    for name, quantiles in PINS[example.name]["quantiles"].items():
        shares = (fit.draws[name].to_numpy()[:, None] <= quantiles).mean(0)
        wanted = np.array([0.05, 0.5, 0.95])
        error = np.sqrt(wanted * (1 - wanted) * (1 / fit.summary().ess[name] + 1 / 20_000))
        assert (np.abs(shares - wanted) < 4 * error).all(), name
