"""What must hold for every model of the catalogue: resuming, and a study of its fit."""

import signal

import numpy as np
import pytest

import efi_lightning as efi
from efi_lightning.module import EFIModule
from tests.catalogue import examples

SHORT = {"method": "efi", "chains": 2, "iterations": 50, "schedule.burn_in": 25}


@pytest.mark.parametrize("example", [each for each in examples() if "efi" in each.methods], ids=str)
def test_a_stopped_fit_resumes_to_the_same_draws(example, monkeypatch):
    whole, end = example.fit(**SHORT), EFIModule.on_train_batch_end
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(
            EFIModule, "on_train_batch_end", lambda *given: end(*given) or signal.raise_signal(signal.SIGUSR1)
        )
        example.fit(**SHORT, output="run")
    assert example.fit(**SHORT, resume="run").draws.equals(whole.draws)


@pytest.mark.parametrize("example", examples(), ids=str)
def test_a_fit_can_be_studied(example):
    quick = {"iterations": 100, "chains": 4, "method": example.methods[-1]}
    fit = example.fit(**quick)
    if "networks" in fit.details:
        with pytest.raises(efi.InputError, match="cannot be simulated from a network"):
            efi.study(run=fit, replicates=2, quiet=True)
        return
    study = efi.study(run=fit, replicates=2, baselines=[], quiet=True, **quick | {"method": "auto", "iterations": 25})
    records = study.replicates.dropna(subset="lower")
    assert set(records["parameter"]) >= set(fit.parameters), study.replicates["reason"].tolist()
    assert (records["lower"] <= records["upper"]).all() and np.isfinite(records["truth"]).all()
