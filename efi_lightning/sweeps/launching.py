"""Running the jobs through a launcher, so that neither a signal nor one job's death costs the others their work."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from efi_lightning.core.notices import say
from efi_lightning.core.signals import SCHEDULER_SIGNALS, STOP_SIGNALS
from efi_lightning.sweeps.job import Records
from efi_lightning.sweeps.scheduler import submit

if TYPE_CHECKING:
    from efi_lightning.config.grid import Launcher, Point

SCHEDULED = ("slurm", "local")
Jobs = Sequence[tuple["Point", str]]


def launch(launcher: "Launcher", jobs: Jobs, records: Records) -> dict[str, str]:
    """Run the jobs until all have ended or a signal stops them. Gives, by ticket, where a job's own log is."""
    if launcher.kind in SCHEDULED:
        logs = submit(lambda: launcher.launch(jobs), launcher.kind, records)
        return {ticket: log for (_, ticket), log in zip(jobs, logs, strict=False)}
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
