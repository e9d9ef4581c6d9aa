"""A sweep's folder: which jobs still have to run, running them, and what became of each."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from efi_lightning.config.saved import holds_run
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.sweeps.job import FAILED, FINISHED, RECORDS, REFUSED, WAITING, Job, Records, Task
from efi_lightning.sweeps.launching import SCHEDULED, launch

if TYPE_CHECKING:
    from efi_lightning.config.grid import Grid

_RESULTS = ("sweep.csv", "jobs.csv", "heat_map.png")


@contextmanager
def claim(folder: Path, jobs: Sequence[Job]) -> Iterator[None]:
    """Hold the sweep's lock. A new sweep whose input is refused leaves nothing behind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a sweep needs a folder.")
    if not (folder / RECORDS).is_dir() and (holds_run(folder) or any((folder / name).exists() for name in _RESULTS)):
        raise InputError(f"{folder} holds results that are not a sweep's. Choose another output.")
    new = not folder.exists()
    (folder / RECORDS).mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / RECORDS / "lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"Another sweep is running in {folder}. Wait for it to end, or stop it.") from None
    with lock:
        try:
            yield
        except InputError:
            if new and not any(holds_run(folder / job.name) for job in jobs):
                shutil.rmtree(folder, ignore_errors=True)
            raise


def run_jobs(grid: "Grid", jobs: Sequence[Job], folder: Path, work: Callable[..., object], table: str) -> int | None:
    """Run the jobs that have not finished, and set every job's state. Gives the signal that stopped them, if any.

    Args:
        jobs: One for each of the grid's points.
        work: See `Task`.
        table: The file that a finished job's folder holds.
    """
    records = Records(folder)
    task = Task(work, records)
    launcher = grid.launcher(folder, task)
    task.scheduled = launcher.kind in SCHEDULED
    if launcher.gpus and all(job.config["trainer"]["accelerator"] == "cpu" for job in jobs if job.config):
        raise InputError(
            "The launcher asks for GPUs, and no job would use one. "
            "Add trainer=gpu, or set hydra.launcher.gpus_per_node=null."
        )
    records.forget_processes()
    waiting = []
    for number, (point, job) in enumerate(zip(grid.points, jobs, strict=True), 1):
        if job.state != WAITING:
            continue
        fingerprint, end = job.fingerprint(), records.read(f"{job.ticket}.end")
        if (end.get("state"), end.get("of")) == (FINISHED, fingerprint) and (folder / job.name / table).is_file():
            job.state = FINISHED
            continue
        records.path(f"{job.ticket}.end").unlink(missing_ok=True)
        # Several jobs' progress would be unreadable on one terminal.
        config = job.config | {"quiet": True} if launcher.kind == "joblib" else job.config
        title = "" if job.config["quiet"] else f"Job {number} of {len(jobs)}: {job.name}"
        plan = {"name": job.name, "title": title, "config": config, "command": job.command, "fingerprint": fingerprint}
        records.write(f"{job.ticket}.plan", plan)
        waiting.append((point, job))
    if finished := [job for job in jobs if job.state == FINISHED and not job.config["quiet"]]:
        say(f"Skipping {len(finished)} of {len(jobs)} jobs, which had finished.")

    logs = launch(launcher, [(point, job.ticket) for point, job in waiting], records) if waiting else {}
    stopped = records.stop_signal()
    records.forget_processes()
    for _, job in waiting:
        if end := records.read(f"{job.ticket}.end"):
            job.state, job.message = end["state"], end["message"]
        elif not stopped:
            log = f" Its log is {logs[job.ticket]}." if job.ticket in logs else ""
            job.state, job.message = FAILED, f"Its process was killed, or ran out of time or memory.{log}"
    return stopped


def refuse_if_all_alike(jobs: Sequence[Job]) -> None:
    """A mistake that every job shares is a mistake in the command, and gets one message."""
    if all(job.state == REFUSED and job.message == jobs[0].message for job in jobs):
        raise InputError(jobs[0].message)
