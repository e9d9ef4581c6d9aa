"""What earlier releases offered still works: their import paths, and the runs that they wrote."""

import importlib
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import efi_lightning as efi
from efi_lightning import released
from efi_lightning.cli.main import execute

FIXTURES = Path(__file__).parent / "fixtures" / "format_1"
MODELS = ["linear", "nonlinear", "logistic"]
OFFERED = {
    "energy": "Energy",
    "inverse.network": "Network InverseNetworks",
    "inverse.prior": "Prior",
    "models.base": "Model",
    "models.linear": "Linear",
    "models.robust": "Robust",
    "models.nonlinear": "Nonlinear",
    "models.logistic": "Logistic",
    "models.multinomial": "Multinomial",
    "models.two_sample": "TwoSample",
    "models.multivariate_normal": "MultivariateNormal",
    "models.mediation": "Mediation",
    "samplers.base": "Sampler Pace",
    "samplers.schedules": "Schedule",
    "samplers.langevin": "Langevin",
    "errors": "InputError",
    "design": "Design Reading Equation",
    "diagnostics": "diagnose ess_bulk",
    "data.datamodule": "EFIDataModule",
    "problems.base": "Problem",
    "results.fit": "Fit",
}

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")


@pytest.fixture
def runs(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_the_offered_names_import():
    for path, names in OFFERED.items():
        module = importlib.import_module(f"efi_lightning.{path}")
        assert all(callable(getattr(module, name)) for name in names.split()), path


def test_an_old_path_gives_the_same_objects_as_the_new():
    for old, new in released.MODULES.items():
        before, now = importlib.import_module(old), importlib.import_module(new)
        assert all(getattr(before, name) is value for name, value in vars(now).items() if not name.startswith("__"))
    assert efi.energy.Energy(per_row=True).per_row
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("efi_lightning.data.nothing")


def test_every_stored_target_resolves():
    targets = {
        target for path in FIXTURES.glob("*/config.yaml") for target in re.findall(r"_target_: (\S+)", path.read_text())
    }
    assert "efi_lightning.energy.Energy" in targets
    for module, _, name in (target.rpartition(".") for target in targets):
        assert isinstance(getattr(importlib.import_module(module), name), type)


def test_the_config_is_still_a_plain_mapping():
    table = pd.read_csv(FIXTURES / "models.csv")
    assert efi.fit("y ~ x", table, model={"name": "robust", "df": 5}, method="exact").config["model"]["df"] == 5
    assert efi.EFIDataModule("y ~ x", table, seed=7).config["seed"] == 7


def assert_alike(fit, other):
    """Whether two short runs agree. Their bits depend on the processor, so this allows for the Monte Carlo error."""
    ours, theirs = fit.summary(), other.summary()
    assert list(ours.index) == list(theirs.index)
    error = 1.25 * theirs.sd * np.sqrt(1 / ours.ess + 1 / theirs.ess)
    assert ((ours.estimate - theirs.estimate).abs() < 4 * error).all()


@pytest.mark.parametrize("model", MODELS)
def test_a_finished_run_opens_predicts_and_is_extended(runs, model):
    folder = f"{model}_finished"
    fit = efi.load(folder)
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv(f"{folder}/summary.csv", index_col="parameter"))
    draws = fit.draws
    mean = {
        "linear": lambda: draws["Intercept"] + 2 * draws["x"],
        "nonlinear": lambda: draws["top"] * 2 / (draws["half"] + 2),
        "logistic": lambda: 1 / (1 + np.exp(-draws["Intercept"] - 2 * draws["x"])),
    }[model]()
    predicted = fit.predict(pd.DataFrame({"x": [2.0], "g": ["a"]}))[["estimate", "lower", "upper"]]
    assert predicted.iloc[0].to_numpy() == pytest.approx(mean.quantile([0.5, 0.025, 0.975]).to_numpy())

    longer = efi.fit(resume=folder, iterations=150, quiet=True)
    assert longer.shape == (8, 150) and longer.draws.loc[draws.index].equals(draws)


@pytest.mark.parametrize("model", MODELS)
def test_an_interrupted_run_resumes(runs, model):
    folder = f"{model}_interrupted"
    state = torch.load(f"{folder}/checkpoints/last.ckpt", weights_only=True)["efi"]
    assert state["iteration"] - state["warm_up"]["end"] == 50
    fit, unbroken = efi.fit(resume=folder, quiet=True), efi.load(f"{model}_finished")
    first = unbroken.draws.query("draw < 50")
    assert fit.shape == (8, 100) and fit.draws.loc[first.index].equals(first)
    assert_alike(fit, unbroken)


@pytest.mark.parametrize("model", MODELS)
def test_a_stored_config_fits_again(runs, model):
    assert execute(["fit", "--config-path", f"{model}_finished", "output=again"]) in (0, 3)
    assert_alike(efi.load("again"), efi.load(f"{model}_finished"))
    assert yaml.safe_load(Path("again/config.yaml").read_text())["chains"] == 8
