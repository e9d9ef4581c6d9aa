"""Hydra's real launchers. The jobs are nested functions, so they reach the other processes by value."""

import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import efi_lightning as efi
from efi_lightning.config.grid import Grid
from efi_lightning.sweeps import scheduler

JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


@pytest.fixture(autouse=True)
def no_workers_left():
    yield
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown(wait=True)


@pytest.fixture
def copy_of_a_run(command):
    """A job that copies finished results, and so spares its process the import of torch."""
    command("fit", "data=table.csv", "formula=y ~ x", "method=exact", "output=finished")
    source = Path("finished").absolute()

    def work(folder):
        import shutil

        shutil.copytree(source, folder)

    return work


def test_joblib_gives_the_results_of_the_basic_launcher(command):
    words = ["fit", "-m", "data=table.csv", "formula=y ~ x", "method=exact", "seed=0,1,2"]
    assert command(*words, *JOBLIB, "output=parallel")[0] == command(*words, "output=serial")[0] == 0
    assert Path("parallel/sweep.csv").read_text() == Path("serial/sweep.csv").read_text()


@pytest.mark.parametrize("launcher", [JOBLIB, ["hydra/launcher=submitit_local"]], ids=["joblib", "submitit"])
def test_a_killed_process_costs_only_its_own_job(sweep_of, copy_of_a_run, launcher):
    def work(config, folder, **_):
        if config["seed"] == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        if not folder.exists():
            copy_of_a_run(folder)

    assert sweep_of(work, "seed=0,1", *launcher) == 1
    jobs = pd.read_csv("sweep/jobs.csv")
    assert list(jobs["verdict"]) == ["failed", "trusted"] and "killed" in jobs["note"][0]


def test_a_signal_to_the_sweep_reaches_joblibs_jobs_and_stops_the_rest(sweep_of):
    parent = os.getpid()

    def work(config, folder, **_):
        import time

        folder.mkdir()
        try:
            if config["seed"] == 0:
                os.kill(parent, signal.SIGTERM)
            time.sleep(60)
        except SystemExit:
            (folder / "saved").touch()
            raise

    assert sweep_of(work, "seed=range(5)", *JOBLIB) == 128 + signal.SIGTERM
    assert Path("sweep/seed=0/saved").exists() and not Path("sweep/seed=4").exists()


def test_submitits_warning_saves_and_requeues_to_the_same_draws(sweep_of, command):
    settings = ["method=efi", "chains=4", "iterations=100"]

    def work(config, folder, **options):
        from efi_lightning.module import EFIModule
        from efi_lightning.results import report
        from efi_lightning.runs.run import run

        impute, first = EFIModule.impute, not folder.exists()

        def impute_and_warn(module):
            with Path("iterations").open("a") as file:
                print(module.iteration, file=file)
            if first and module.sampled == 30:
                signal.raise_signal(signal.SIGUSR2)
            return impute(module)

        EFIModule.impute, report.report_html = impute_and_warn, lambda fit: ""
        run(config, folder, **options)

    assert sweep_of(work, *settings, "hydra/launcher=submitit_local") == 0
    assert "Stopped by SIGUSR2" in next(Path("sweep/.submitit").glob("*/*_log.err")).read_text()
    command("fit", "data=table.csv", "formula=y ~ x", *settings, "output=alone")
    alone = efi.load("alone")
    assert efi.load("sweep/job").draws.equals(alone.draws)
    assert list(map(int, Path("iterations").read_text().split())) == list(range(alone.details["burn_in"] + 100))


def test_the_cluster_config_asks_for_the_fits_gpus_and_allows_requeues(tmp_path):
    grid = Grid(["++eta=2,4", "trainer=ddp", "trainer.devices=4", "hydra/launcher=slurm_gpu"], "config", [])
    launcher = grid.launcher(tmp_path, print)
    assert (launcher.kind, launcher.gpus, launcher.plugin.params["tasks_per_node"]) == ("slurm", 4, 1)
    assert launcher.plugin.params["max_num_timeout"] > 0


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Writes a shell script that stands in for one of SLURM's commands. No real one is on the path."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def write(name, text):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("answer", "queued"),
    [
        ("echo 7_1", True),
        ("exit 0", False),
        ("echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1", False),
        ("echo 'Unable to contact slurm controller' >&2; exit 1", True),
    ],
)
def test_jobs_are_given_up_only_when_slurm_says_that_they_are_gone(program, answer, queued):
    program("squeue", answer)
    assert scheduler._queued("7") is queued


@pytest.mark.parametrize(("sbatch", "message"), [("echo 'invalid partition' >&2; exit 1", "partition"), (None, "srun")])
def test_a_refused_submission_gets_one_message(command, program, sbatch, message):
    if sbatch:
        program("srun", "")
        program("sbatch", sbatch)
    status, said = command("fit", "-m", "experiment=linear", "eta=2,4", "trainer=gpu", "hydra/launcher=slurm_gpu")
    assert status == 2 and "could not be submitted" in said and message in said
