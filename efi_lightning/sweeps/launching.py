"""Running the jobs through a launcher, so that neither a signal nor one job's death costs the others their work."""

import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial

from efi_lightning.core.notices import say
from efi_lightning.core.signals import SignalWatch
from efi_lightning.sweeps.job import Job, Records, Task
from efi_lightning.sweeps.sweeper import Sweeper

SCHEDULED = ("slurm", "local")


def launch(sweeper: Sweeper, task: Task, jobs: Sequence[Job]) -> dict[str, str]:
    """Run the jobs until all have ended or a signal stops them. Gives, by ticket, where a job's own log is."""
    if sweeper.launcher in SCHEDULED:
        from efi_lightning.sweeps.scheduler import submit

        return submit(sweeper.launcher, task, jobs)
    records, tickets = task.records, [(job.point, job.ticket) for job in jobs]
    with SignalWatch() as watch:
        watch.relay = partial(_pass_on, records)
        try:
            sweeper.launch(records.sweep, task, tickets)
        except BrokenExecutor:
            # When one of joblib's processes dies, say for want of memory, it kills the rest and cannot say which.
            say("A job's process died. The unfinished jobs go on one at a time.")
            for point, ticket in tickets:
                if not records.read(f"{ticket}.end"):
                    with suppress(BrokenExecutor):
                        sweeper.launch(records.sweep, task, [(point, ticket)])
    return {}


def _pass_on(records: Records, number: int) -> None:
    """Let the running jobs save. Were this process to raise instead, joblib would kill them."""
    records.stop(number)
    for child in multiprocessing.active_children():
        if child.pid and records.path(f"{child.pid}.busy").exists():
            with suppress(ProcessLookupError):
                os.kill(child.pid, number)
