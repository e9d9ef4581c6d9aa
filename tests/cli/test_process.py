"""What only a real process can show: its imports, its streams, and its death."""

import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import torch

import efi_lightning as efi

EFI = [sys.executable, "-m", "efi_lightning"]
FIT = ["fit", "data=table.csv", "formula=y ~ x", "output=run"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, z = np.random.default_rng(0).normal(size=(2, 30))
    pd.DataFrame({"x": x, "y": 1 + x + z}).to_csv("table.csv", index=False)


def run_and_list_imports(*words):
    done = subprocess.run([EFI[0], "-X", "importtime", *EFI[1:], *words], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    imports = {line.rpartition("|")[2].strip() for line in lines if line.startswith("import time:")}
    return done, imports, [line for line in lines if not line.startswith("import time:")]


@pytest.mark.parametrize("words", [["--version"], ["fit", "--help"], ["predict", "--help"]])
def test_help_imports_nothing_heavy(words):
    done, imports, _ = run_and_list_imports(*words)
    assert done.returncode == 0 and done.stdout and "efi_lightning.cli.main" in imports
    assert not imports & {"torch", "numpy", "pandas", "hydra"}


def test_a_mistyped_key_is_refused_before_the_slow_imports():
    done, imports, errors = run_and_list_imports(*FIT, "sed=1")
    assert done.returncode == 2 and len(errors) == 1
    assert "hydra" in imports and not imports & {"torch", "pandas"}


def test_the_exact_method_needs_no_lightning():
    done, imports, _ = run_and_list_imports(*FIT, "method=exact")
    assert done.returncode == 0 and "torch" in imports and not imports & {"lightning", "wandb"}


def test_sigkill_then_a_quiet_resume(tmp_path):
    settings = {"method": "efi", "chains": 8, "iterations": 1500}
    words = [*FIT, *(f"{key}={value}" for key, value in settings.items())]
    with subprocess.Popen([*EFI, *words, "trainer.checkpoint_seconds=0"], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(file.stat().st_size for file in tmp_path.glob("run/*/draws-*")):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 0 < torch.load("run/checkpoints/last.ckpt", weights_only=True)["efi"]["iteration"] < 1500

    done, imports, errors = run_and_list_imports("fit", "resume=run", "trainer.checkpoint_seconds=60")
    assert done.returncode == 0 and done.stdout.startswith("y ~ x\n")
    assert efi.load("run").draws.equals(efi.fit("y ~ x", "table.csv", **settings).draws)
    assert any(line.startswith("Sampling: iteration") for line in errors)
    usual = r"Read |Warming up: |Sampling: |The run is saved|[\w ]+: .*\d s$"  # the last is a slow stage's progress
    assert all(re.match(usual, line) for line in errors), errors
    assert "wandb" not in imports
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "table.csv"]
