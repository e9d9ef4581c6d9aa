"""A sweep's folder: which jobs still have to run, running them, and what became of each."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from efi_lightning.config.saved import holds_run
from efi_lightning.config.settings import Placement
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.sweeps.job import FAILED, FINISHED, RECORDS, REFUSED, WAITING, Job, Records, Task
from efi_lightning.sweeps.launching import SCHEDULED, launch
from efi_lightning.sweeps.resources import visible_gpus
from efi_lightning.sweeps.sweeper import Sweeper

_RESULTS = ("sweep.csv", "jobs.csv", "heat_map.png")


@contextmanager
def claim(folder: Path) -> Iterator[None]:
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
            if new and not any(folder.rglob("config.yaml")):
                shutil.rmtree(folder, ignore_errors=True)
            raise


def has_finished(job: Job, folder: Path, table: str) -> bool:
    """Whether the folder holds this job's results. `table` is a file that those include."""
    end = Records(folder).read(f"{job.ticket}.end")
    return (end.get("state"), end.get("of")) == (FINISHED, job.fingerprint()) and (folder / job.name / table).is_file()


def run_jobs(
    sweeper: Sweeper, folder: Path, work: Callable[..., object], table: str, jobs: Sequence[Job], before: int = 0
) -> int | None:
    """Run the jobs that have not finished, and set every job's state. Gives the signal that stopped them, if any.

    Args:
        work: See `Task`.
        before: The number of jobs in a search's earlier batches.
    """
    records = Records(folder)
    placements = {job.name: Placement.of(job.config["trainer"]) for job in jobs if job.config}
    shared = sweeper.launcher in ("joblib", "local") and any(each.accelerator != "cpu" for each in placements.values())
    task = Task(work, records, sweeper.launcher in SCHEDULED, visible_gpus() if shared else ())
    records.forget_processes()
    waiting = []
    for number, job in enumerate(jobs, before + 1):
        if job.state != WAITING:
            continue
        if has_finished(job, folder, table):
            job.state = FINISHED
            continue
        records.path(f"{job.ticket}.end").unlink(missing_ok=True)
        # Several jobs' progress would be unreadable on one terminal.
        config = job.config | {"quiet": True} if sweeper.launcher == "joblib" else job.config
        title = "" if job.config["quiet"] else f"Job {number}{f' of {len(jobs)}' * (not sweeper.searches)}: {job.name}"
        plan = {"name": job.name, "title": title, "config": config, "command": job.command}
        needs = {"fingerprint": job.fingerprint(), "devices": placements[job.name].devices}
        records.write(f"{job.ticket}.plan", {**plan, **needs})
        waiting.append(job)
    if finished := [job for job in jobs if job.state == FINISHED and not job.config["quiet"]]:
        say(f"Skipping {len(finished)} of {len(jobs)} jobs, which had finished.")

    logs = launch(sweeper, task, waiting) if waiting else {}
    stopped = records.stop_signal()
    records.forget_processes()
    for job in waiting:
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
