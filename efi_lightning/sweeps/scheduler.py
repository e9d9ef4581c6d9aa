"""Handing the jobs to submitit, and waiting until none is left in the queue."""

import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.signals import STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.sweeps.job import Records

LONGEST_GAP = 60  # seconds between questions to SLURM's controller, which a whole cluster shares


def submit(launch: Callable[[], None], kind: str, records: Records) -> list[str]:
    """Call a submitit launcher and wait for its jobs, or cancel them on a signal. Gives where each job's log is."""
    from submitit.core.utils import FailedJobError

    jobs: list[Any] = []
    try:
        with SignalWatch(STOP_SIGNALS) as watch:
            with _collecting(jobs):
                launch()
            say(f"Submitted {len(jobs)} of the jobs, starting with {jobs[0].job_id}. Ctrl-C cancels them.")
            with watch.immediate():
                if kind == "slurm":
                    _wait_for_slurm(jobs)
                else:
                    for job in jobs:
                        job.wait()
    except Interrupted as stop:
        records.stop(stop.signal)
        for job in jobs:
            job.cancel(check=False)
    except (FailedJobError, RuntimeError) as error:
        raise InputError(f"The jobs could not be submitted: {str(error).strip()}") from error
    return [str(job.paths.stderr) for job in jobs]


def _wait_for_slurm(jobs: Sequence[Any]) -> None:
    """submitit asks sacct, so on a cluster without accounting it would wait for ever for a job that was killed."""
    array, gap, asked = jobs[0].job_id.partition("_")[0], 1.0, time.monotonic()
    while not all(job.paths.result_pickle.exists() for job in jobs):
        time.sleep(1)
        if time.monotonic() - asked >= gap:
            if not _queued(array):
                return
            gap, asked = min(1.5 * gap, LONGEST_GAP), time.monotonic()


def _queued(array: str) -> bool:
    """Whether any job of an array is waiting or running. A controller that does not answer has not lost them."""
    command = ["squeue", "--noheader", "--format=%i", f"--jobs={array}"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    return "Invalid job id" not in answer.stderr if answer.returncode else bool(answer.stdout.strip())


@contextmanager
def _collecting(jobs: list[Any]) -> Iterator[None]:
    """Take the jobs from Hydra's launcher, which would raise at the first that dies and leave the rest unwatched."""
    from submitit import AutoExecutor

    map_array = AutoExecutor.map_array

    def collect(*arguments: Any) -> list[Any]:
        jobs.extend(map_array(*arguments))
        return []

    AutoExecutor.map_array = collect  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        del AutoExecutor.map_array  # It is inherited.
