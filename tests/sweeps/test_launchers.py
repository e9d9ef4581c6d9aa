"""Hydra's real launchers. The jobs are nested functions, so they reach the other processes by value."""

import os
import re
import signal
from pathlib import Path

import pandas as pd
import pytest

import efi_lightning as efi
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


@pytest.fixture
def submitted(command, program, tmp_path):
    """Sweeps into a queue that runs nothing, and gives the options of each sbatch script and its environment."""
    program("srun", "")
    program("squeue", "")
    program("sbatch", f'/bin/cp "$1" {tmp_path}/$$.script; export -p > {tmp_path}/$$.env; echo Submitted batch job $$')

    def sweep(*words):
        assert command("fit", "-m", "experiment=linear", "hydra/launcher=slurm_gpu", *words)[0] == 1
        return [
            dict(re.findall(r"#SBATCH --([\w-]+)=(.*)", path.read_text())) | {"": path.with_suffix(".env").read_text()}
            for path in sorted(tmp_path.glob("*.script"), key=lambda path: path.stat().st_mtime_ns)
        ]

    return sweep


def test_each_job_asks_for_the_gpus_and_nodes_of_its_own_trainer(submitted):
    arrays = submitted("trainer=ddp", "trainer.devices=2,4", "trainer.num_nodes=1,2")
    asked = [(array["gpus-per-node"], array["nodes"], array["ntasks-per-node"]) for array in arrays]
    assert asked == [("2", "1", "1"), ("2", "2", "2"), ("4", "1", "1"), ("4", "2", "4")]


def test_a_cpu_job_among_gpu_jobs_asks_for_none(submitted):
    assert [array.get("gpus-per-node") for array in submitted("trainer=cpu,gpu")] == [None, "1"]


@pytest.mark.parametrize(
    ("choice", "chosen", "dropped"),
    [
        ("hydra.launcher.mem_per_cpu=2G", "mem-per-cpu", "mem"),
        ("hydra.launcher.gres=gpu:a100:1", "gres", "gpus-per-node"),
        ("+hydra.launcher.additional_parameters.gpus=1", "gpus", "gpus-per-node"),
    ],
)
def test_the_users_way_of_asking_replaces_the_default(submitted, choice, chosen, dropped):
    (array,) = submitted("trainer=gpu", "eta=2,4", choice)
    assert chosen in array and dropped not in array


def test_a_long_array_is_submitted_in_parts(submitted, monkeypatch):
    assert scheduler.LARGEST_ARRAY <= 1001
    monkeypatch.setattr(scheduler, "LARGEST_ARRAY", 3)
    assert [array["array"].partition("%")[0] for array in submitted("trainer=gpu", "seed=range(5)")] == ["0-2", "0-1"]


def test_jobs_do_not_inherit_the_allocation_that_submits_them(submitted, monkeypatch):
    inside = {
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "2",
        "SLURM_PROCID": "0",
        "SLURM_MEM_PER_CPU": "9",
        "SLURM_CONF": "c",
    }
    for name, value in inside.items():
        monkeypatch.setenv(name, value)
    (array,) = submitted("trainer=gpu", "eta=2,4")
    assert re.findall(r"SLURM_\w+", array[""]) == ["SLURM_CONF"] and os.environ["SLURM_JOB_ID"] == "7"


@pytest.mark.parametrize("launcher", [JOBLIB, ["hydra/launcher=submitit_local"]], ids=["joblib", "submitit"])
def test_jobs_that_run_side_by_side_take_different_gpus(sweep_of, monkeypatch, launcher):
    def work(config, folder, **_):
        import time

        (folder.parent / f"{config['seed']}.gpus").write_text(os.environ["CUDA_VISIBLE_DEVICES"])
        deadline = time.monotonic() + 120
        while len(list(folder.parent.glob("*.gpus"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    sweep_of(work, "seed=0,1", "trainer=ddp", *launcher)
    assert {path.read_text()[:3] for path in Path("sweep").glob("*.gpus")} == {"4,5", "6,7"}
