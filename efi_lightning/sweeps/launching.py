"""Running the jobs through a launcher, so that neither a signal nor one job's death costs the others their work."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from efi_lightning.errors import InputError
from efi_lightning.notices import say
from efi_lightning.runs.signals import SCHEDULER_SIGNALS, STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.sweeps.job import Records

if TYPE_CHECKING:
    from efi_lightning.config.grid import Launcher, Point

SCHEDULED = ("slurm", "local")
Jobs = Sequence[tuple["Point", str]]


def launch(launcher: "Launcher", jobs: Jobs, records: Records) -> dict[str, str]:
    """Run the jobs until all have ended or a signal stops them. Gives, by ticket, where a job's own log is."""
    if launcher.kind in SCHEDULED:
        return _submit(launcher, jobs, records)
    with _signals_passed_on(records):
        try:
            launcher.launch(jobs)
        except BrokenExecutor:
            # When one of joblib's processes dies, say for want of memory, it kills the rest and cannot say which.
            say("A job's process died. The unfinished jobs go on one at a time.")
            for point, ticket in jobs:
                if not records.read(f"{ticket}.end"):
                    with suppress(BrokenExecutor):
                        launcher.launch([(point, ticket)])
    return {}


@contextmanager
def _signals_passed_on(records: Records) -> Iterator[None]:
    """Let the running jobs save. Were this process to raise instead, joblib would kill them."""

    def pass_on(number: int, _: object) -> None:
        records.stop(number)
        for child in multiprocessing.active_children():
            if child.pid and records.path(f"{child.pid}.busy").exists():
                with suppress(ProcessLookupError):
                    os.kill(child.pid, number)

    numbers = STOP_SIGNALS + SCHEDULER_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, pass_on) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _submit(launcher: "Launcher", jobs: Jobs, records: Records) -> dict[str, str]:
    from submitit.core.utils import FailedJobError

    submitted: list[Any] = []
    try:
        with SignalWatch(STOP_SIGNALS) as watch:
            with _collecting(submitted):
                launcher.launch(jobs)
            say(f"Submitted {len(submitted)} of the jobs, from {submitted[0].job_id}. Ctrl-C cancels them.")
            with watch.immediate():
                for job in submitted:
                    job.wait()
    except Interrupted as stop:
        records.stop(stop.signal)
        for job in submitted:
            job.cancel(check=False)
    except (FailedJobError, RuntimeError) as error:
        raise InputError(f"The jobs could not be submitted: {str(error).strip()}") from error
    return {ticket: str(job.paths.stderr) for (_, ticket), job in zip(jobs, submitted, strict=False)}


@contextmanager
def _collecting(submitted: list[Any]) -> Iterator[None]:
    """Take the jobs from Hydra's launcher, which would raise at the first that dies and leave the rest unwatched."""
    from submitit import AutoExecutor

    map_array = AutoExecutor.map_array

    def submit(*arguments: Any) -> list[Any]:
        submitted.extend(map_array(*arguments))
        return []

    AutoExecutor.map_array = submit  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        del AutoExecutor.map_array  # It is inherited.
