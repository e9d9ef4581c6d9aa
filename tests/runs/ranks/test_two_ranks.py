"""Two CPU ranks on gloo. Starting a rank takes seconds, so one sweep of two fits serves most of these tests."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import efi_lightning as efi
from efi_lightning.cli.main import execute
from efi_lightning.module import EFIModule
from efi_lightning.runs.ranks import launch

DDP = ["trainer=ddp", "trainer.devices=2", "trainer.accelerator=cpu", "method=efi"]
FEW = 61  # rows of the linear fit


@pytest.fixture(scope="module")
def swept(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("ranks")
    rows.head(FEW).to_csv(folder / "few.csv", index=False)
    rows.to_csv(folder / "all.csv", index=False)
    (folder / "experiment").mkdir()
    (folder / "experiment/line.yaml").write_text("# @package _global_\n{data: few.csv, formula: y ~ x, ess: 5000}")
    (folder / "experiment/cure.yaml").write_text(
        "# @package _global_\n{defaults: [override /model: logistic], data: all.csv, formula: cured ~ x}"
    )
    started, start = [], launch._start
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("efi_lightning.results.report.report_html", lambda fit: "")
        patch.setattr(launch, "_start", lambda sources: started.append(start(sources)) or started[-1])
        status = execute(["fit", "-m", "-cd", ".", "experiment=line,cure", *DDP, "output=sweep"])
    linear, logistic = (folder / f"sweep/experiment={name}" for name in ("line", "cure"))
    return SimpleNamespace(status=status, folder=folder, linear=linear, logistic=logistic, started=started)


def states(run):
    return torch.load(run / "checkpoints/last.ckpt", weights_only=True)["efi"]["ranks"]


def test_a_sweep_runs_each_job_once_and_only_rank_zero_writes(swept):
    assert swept.status == 0
    assert len(swept.started) == 2 and all(rank.returncode is not None for rank in swept.started)
    assert {path.name for path in swept.folder.iterdir()} == {"few.csv", "all.csv", "experiment", "sweep"}
    assert len(list(swept.folder.rglob("last.ckpt"))) == len(list(swept.folder.rglob("draws-*"))) == 2
    assert pd.read_csv(swept.linear / "metrics.csv")["iteration"].is_unique


def test_a_linear_fit_has_the_exact_intervals(swept, rows, assert_exact):
    assert_exact(efi.load(swept.linear), rows.head(FEW))


def test_a_logistic_fit_has_walds_intervals(swept, rows, assert_wald):
    assert_wald(efi.load(swept.logistic), rows)


def test_the_checkpoint_holds_each_rows_noise_once(swept, rows):
    """Put together, the ranks' shares of Z are the noise for which least squares gives the last draw."""
    first, second = (state["latent"][0].double().numpy() for state in states(swept.linear))
    assert (first.shape[1], second.shape[1]) == (31, 30)
    last = efi.load(swept.linear).draws.groupby("chain").last().to_numpy()
    for chain, draw in enumerate(last):
        noise = np.empty(FEW)
        noise[0::2], noise[1::2] = first[chain], second[chain]
        columns = np.column_stack([np.ones(FEW), rows["x"][:FEW], noise])
        assert np.linalg.lstsq(columns, rows["y"][:FEW])[0] == pytest.approx(draw, abs=1e-4)


def test_ranks_draw_different_noise(swept):
    first, second = (
        torch.randn(500, generator=torch.Generator().set_state(state["local_generator"])).numpy()
        for state in states(swept.logistic)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2
    first, second = (
        (state["latent"] - state["latent"].mean(1))[..., :500].flatten() for state in states(swept.logistic)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05


def test_a_signal_and_then_a_ranks_death_change_no_draw(swept, command, monkeypatch):
    workers, start, impute = [], launch._start, EFIModule.impute
    signals = {30: signal.SIGTERM, 80: signal.SIGKILL}

    def impute_and_signal(module):
        if number := signals.pop(module.sampled, None):
            os.kill(workers[-1].pid, number)
        return impute(module)

    monkeypatch.setattr(launch, "_start", lambda sources: workers.append(start(sources)) or workers[-1])
    monkeypatch.setattr(EFIModule, "impute", impute_and_signal)
    words = [f"data={swept.folder / 'few.csv'}", "formula=y ~ x", "iterations=150", *DDP, "output=run"]
    assert command("fit", *words)[0] == 128 + signal.SIGTERM
    status, said = command("fit", "resume=run", "trainer.checkpoint_seconds=0")
    assert status == 1 and "device 1 was killed by signal 9" in said
    status, said = command("fit", "resume=run", "trainer.devices=1")
    assert status == 2 and "trainer.devices" in said
    command("fit", "resume=run")
    assert efi.load("run").draws.equals(efi.load(swept.linear).draws.groupby("chain").head(150))


def test_more_ranks_than_rows_are_refused(command):
    status, said = command("fit", "data=table.csv", "formula=y ~ x", *DDP, "trainer.devices=42", "output=run")
    assert status == 2 and "41 rows cannot be divided among 42 devices" in said
    assert not Path("run").exists()
