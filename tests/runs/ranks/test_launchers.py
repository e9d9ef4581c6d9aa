"""Ranks that torchrun or srun has started."""

import os
import signal
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import efi_lightning as efi
from efi_lightning.runs.ranks import launch
from tests.runs.ranks.processes import children, running, statuses, two_agents, two_tasks, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")

FEW = 61
FIT = ["fit", "data=few.csv", "formula=y ~ x", "method=efi"]
NODES = ["trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=1", "trainer.num_nodes=2"]
TORCHRUN = {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4", "RANK": "5"}
SRUN = {"SLURM_NTASKS": "2", "SLURM_NNODES": "1", "SLURM_PROCID": "1", "SLURM_STEP_ID": "0"}
SCRIPT = """
import datetime, os, signal
import efi_lightning as efi
from efi_lightning.module import EFIModule
from efi_lightning.runs.ranks import pulse

pulse.Pulse.SILENCE, pulse.GRACE_SECONDS = datetime.timedelta(seconds=10), 1
two = {"trainer": {"name": "ddp", "accelerator": "cpu"}, "quiet": True}
fit = efi.fit("y ~ x", "few.csv", lam=1, iterations=50, chains=4, **two)
print(fit.method, "efi" in fit.details, fit.summary()["estimate"].sum())
try:
    efi.fit("y ~ absent", "few.csv", **two)
except efi.InputError:
    print("refused", flush=True)
if os.environ["SLURM_PROCID"] == "1":
    EFIModule.impute = lambda module: os.kill(os.getpid(), signal.SIGSTOP)
efi.fit("y ~ x", "few.csv", method="efi", **two)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("launchers")
    rows.head(FEW).to_csv(folder / "few.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def unbroken(folder):
    assert statuses(two_agents(*FIT, *NODES, "ess=5000"), folder) == [0, 0], (folder / "0.err").read_text()
    (run,) = (folder / "outputs").iterdir()
    assert [(folder / f"{node}.out").read_text().count("Intercept") for node in (0, 1)] == [1, 0]
    return run


def states(run):
    return torch.load(run / "checkpoints/last.ckpt", weights_only=True)["efi"]["ranks"]


def test_two_nodes_make_one_fit_with_the_exact_intervals(unbroken, rows, assert_exact):
    assert_exact(efi.load(unbroken), rows.head(FEW))
    assert pd.read_csv(unbroken / "metrics.csv")["iteration"].is_unique


def test_the_checkpoint_holds_each_rows_noise_once(unbroken, rows):
    """Put together, the ranks' shares of Z are the noise for which least squares gives the last draw."""
    first, second = (state["latent"][0].double().numpy() for state in states(unbroken))
    assert (first.shape[1], second.shape[1]) == (31, 30)
    for chain, draw in enumerate(efi.load(unbroken).draws.groupby("chain").last().to_numpy()):
        noise = np.empty(FEW)
        noise[0::2], noise[1::2] = first[chain], second[chain]
        columns = np.column_stack([np.ones(FEW), rows["x"][:FEW], noise])
        assert np.linalg.lstsq(columns, rows["y"][:FEW])[0] == pytest.approx(draw, abs=1e-4)


def test_ranks_draw_different_noise(unbroken):
    first, second = (
        torch.randn(500, generator=torch.Generator().set_state(state["local_generator"])).numpy()
        for state in states(unbroken)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2


def test_a_finished_run_of_two_nodes_takes_a_new_level_in_one_process(unbroken, tmp_path):
    before = efi.load(unbroken)
    before.save(tmp_path / "copy")
    after = efi.fit(resume=tmp_path / "copy", level=0.5, quiet=True)
    assert after.level == 0.5 and after.draws.equals(before.draws) and after.config["trainer"]["num_nodes"] == 2


def test_a_killed_rank_ends_the_fit_and_it_resumes_to_the_same_draws(unbroken, folder):
    run = folder / "killed"
    with running(
        two_agents(*FIT, *NODES, "ess=5000", "output=killed", "trainer.checkpoint_seconds=0"), folder
    ) as agents:
        wait_for(lambda: any(path.stat().st_size for path in run.glob("checkpoints/draws-*")), agents)
        os.kill(children(agents[1].pid)[0], signal.SIGKILL)
        assert all(agent.wait(60) for agent in agents)
    assert "checkpoint is intact" in (folder / "0.err").read_text() and not (run / "run.json").exists()
    assert statuses(two_agents("fit", "resume=killed"), folder) == [0, 0]
    assert efi.load(run).draws.equals(efi.load(unbroken).draws)


def test_every_task_of_a_script_gets_the_one_fit_and_a_silent_rank_is_given_up(folder):
    (folder / "script.py").write_text(SCRIPT)
    with running(two_tasks("script.py"), folder) as tasks:
        try:
            assert tasks[0].wait(600) == 1
        finally:
            tasks[1].kill()
    first, second = ((folder / f"{task}.out").read_text() for task in (0, 1))
    assert first == second and first.startswith("exact True") and first.endswith("refused\n")
    assert "stopped answering" in (folder / "0.err").read_text()


@pytest.mark.parametrize(
    ("variables", "words", "cure"),
    [
        (TORCHRUN, [], "trainer.devices=4 trainer.num_nodes=2"),
        (TORCHRUN, ["trainer.devices=8"], "trainer.devices=4 trainer.num_nodes=2"),
        (TORCHRUN, ["-m", "seed=0,1"], "trainer.devices=4 trainer.num_nodes=2"),
        (SRUN, [], "trainer.devices=2 trainer.num_nodes=1"),
        (SRUN | {"SLURM_JOB_NAME": "interactive"}, ["method=exact"], "trainer.devices=2"),
        ({}, ["trainer.num_nodes=2"], "trainer.num_nodes=1"),
    ],
)
def test_a_launch_that_disagrees_with_the_config_is_refused(command, monkeypatch, tmp_path, variables, words, cure):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    status, said = command("fit", "data=table.csv", "formula=y ~ x", *words, "output=run")
    assert status == 2 and cure in said and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "ENVIRONMENT": "BATCH"},
        {"SLURM_NTASKS": "4"},
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_STEP_ID": "4294967290"},
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0", "SLURM_PTY_PORT": "1"},
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"},
    ],
    ids=["sbatch", "salloc", "interactive step", "srun --pty", "one task"],
)
def test_one_process_in_a_larger_allocation_waits_for_no_others(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launch.found() is None


def test_an_srun_from_an_interactive_shell_is_a_launch(monkeypatch):
    for name, value in (SRUN | {"SLURM_PTY_PORT": "1", "SLURM_STEP_NUM_TASKS": "2"}).items():
        monkeypatch.setenv(name, value)
    assert launch.found() == launch.Launch("srun", 2, 1, 1)
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert launch.found() == launch.Launch("srun", 2, 1, 0)

    # The task is a script, or the shell itself, of which this process is a child.
    monkeypatch.setenv("SLURM_TASK_PID", str(os.getppid()))
    for terminal, found in ((None, launch.Launch("srun", 2, 1, 0)), ("/dev/pts/3", None)):
        monkeypatch.setattr("psutil.Process.terminal", lambda _, terminal=terminal: terminal)
        assert launch.found() == found
