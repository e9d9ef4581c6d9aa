from pathlib import Path

import pytest
import torch

import efi_lightning as efi

FIT = ["fit", "data=table.csv", "formula=y ~ x", "method=efi"]


def needs(gpus):
    return pytest.mark.skipif(torch.cuda.device_count() < gpus, reason=f"needs {gpus} or more GPUs")


TRAINERS = [pytest.param("gpu", marks=needs(1)), pytest.param("ddp", marks=needs(2))]


@pytest.mark.parametrize("words", [["trainer=gpu"], ["trainer=ddp"], ["trainer=gpu", "-m", "eta=2,4", "quiet=true"]])
def test_a_missing_gpu_gets_one_message(command, monkeypatch, words):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    status, said = command(*FIT, *words, "output=run")
    (message,) = said.splitlines()
    assert status == 2 and "A GPU was asked for" in message and "trainer=cpu" in message
    assert not Path("run").exists()


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_linear_fit_has_the_exact_intervals(trainer, rows, assert_exact):
    assert_exact(efi.fit("y ~ x", rows.head(61), method="efi", ess=5000, trainer=trainer), rows.head(61))


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_logistic_fit_has_walds_intervals(trainer, rows, assert_wald):
    assert_wald(efi.fit("cured ~ x", rows, model="logistic", trainer=trainer), rows)


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_resumed_fit_has_the_same_draws(trainer, command, interrupt):
    words = [*FIT, f"trainer={trainer}", "iterations=100"]
    command(*words, "output=whole")
    interrupt(lambda module: module.sampled)
    assert command(*words, "output=parts")[0] == 143
    command("fit", "resume=parts")
    assert efi.load("parts").draws.equals(efi.load("whole").draws)
