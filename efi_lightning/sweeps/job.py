"""One job of a sweep, and the records through which it and the sweep's own process talk."""

import hashlib
import json
import os
import re
import signal
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any

from efi_lightning.config.files import Config
from efi_lightning.config.settings import Engine
from efi_lightning.config.targets import code_digests
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import write_text
from efi_lightning.core.notices import say
from efi_lightning.core.signals import SCHEDULER_SIGNALS, Interrupted, SignalWatch
from efi_lightning.sweeps.resources import own_gpus
from efi_lightning.sweeps.sweeper import Point

RECORDS = ".sweep"
FINISHED, REFUSED, FAILED, WAITING = "finished", "refused", "failed", "not finished"
LONGEST_NAME = 120


@dataclass
class Job:
    """One combination of the swept values.

    Attributes:
        name: Of its folder. It follows from the values, so a job is found again when the grid has grown.
        config: Checked. Empty if it was refused.
        command: What to type to run this job alone.
        state, message: How it ended, and why if that was badly.
        resources: Its options for submitit, if that runs it.
    """

    name: str
    point: Point
    config: Config
    command: str | None
    state: str = WAITING
    message: str = ""
    resources: Config = field(default_factory=dict)

    @property
    def values(self) -> dict[str, str]:
        return self.point.values

    @property
    def ticket(self) -> str:
        return "j" + _digest(self.name)[:16]

    @property
    def sweeps_engine(self) -> bool:
        """Whether it differs from other jobs in a setting of the engine, and leaves the method to be chosen."""
        engine = {each.name for each in fields(Engine)} - {"seed"}
        return self.config.get("method") == "auto" and any(key.partition(".")[0] in engine for key in self.values)

    def fingerprint(self) -> str:
        """Changes when the results might: with a setting, or with the content of a file that the job reads."""
        config = self.config
        files = [config["data"], config["model"].get("file", "").rpartition(":")[0]]
        files.append(config.get("run") and f"{config['run']}/run.json")
        settings = {key: value for key, value in config.items() if key not in ("logger", "quiet", "output", "resume")}
        settings["trainer"] = config["trainer"] | {"checkpoint_seconds": None}
        digests = [*(_file_digest(Path(file)) for file in files if file), *code_digests(config).values()]
        return _digest(json.dumps([settings, digests], sort_keys=True))


def folder_name(values: dict[str, str]) -> str:
    """`eta=2,lam=30`. Where values are unfit for a name, a hash keeps the jobs apart."""
    exact = ",".join(f"{key}={value}" for key, value in values.items()) or "job"
    fit = ",".join("=".join(re.sub(r"[^\w.+-]+", "_", part) for part in pair) for pair in values.items()) or "job"
    if fit == exact and len(os.fsencode(fit)) <= LONGEST_NAME:
        return fit
    return f"{os.fsencode(fit)[:LONGEST_NAME].decode(errors='ignore')}-{_digest(json.dumps(values))[:8]}"


@dataclass
class Records:
    """Small files in the sweep's folder. They outlive the process that submitted the jobs, unlike a return value."""

    sweep: Path

    def path(self, name: str) -> Path:
        return self.sweep / RECORDS / name

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_text(json.dumps(content), self.path(name))

    def read(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self.path(name).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def stop(self, number: int) -> None:
        """Have the jobs that have not begun leave it at that."""
        self.path("stop").write_text(json.dumps({"signal": int(number)}), encoding="utf-8")

    def stop_signal(self) -> int | None:
        return self.read("stop").get("signal")

    def forget_processes(self) -> None:
        """Drop what holds only while jobs run. Listing the folder also refreshes a network disk's view of it."""
        for stale in (self.path("stop"), *self.path("").glob("*.busy")):
            stale.unlink(missing_ok=True)


@dataclass
class Task:
    """What the launcher calls, perhaps on another machine. A job's failure is recorded, and never raised.

    Args:
        work: Runs or resumes a config in a folder: `work(config, folder, resume=True, command=...)`.
        scheduled: Whether submitit runs the job, and can requeue it.
        gpus: Those that the jobs must share out among themselves.
    """

    work: Callable[..., object]
    records: Records
    scheduled: bool = False
    gpus: tuple[str, ...] = ()

    def checkpoint(self, ticket: str) -> Any:
        """What submitit runs after a requeue: the same again, since the run itself has saved."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, ticket)

    def __call__(self, ticket: str) -> None:
        if not self.scheduled and self.records.stop_signal():
            return
        busy = self.records.path(f"{os.getpid()}.busy")
        try:
            with SignalWatch() as watch, watch.immediate():
                busy.touch()
                self._run(ticket)
        except Interrupted as stop:
            if self.scheduled:
                _requeue(stop)
            self.records.stop(stop.signal)
        else:
            # The signal came while the results were being written. The job is done, and the sweep must still stop.
            if watch.received and not self.scheduled:
                self.records.stop(watch.received)
        finally:
            busy.unlink(missing_ok=True)

    def _run(self, ticket: str) -> None:
        plan = self.records.read(f"{ticket}.plan")
        if plan["title"]:
            say(plan["title"])
        state, message = FINISHED, ""
        try:
            with own_gpus(self.gpus, plan["devices"], self.records.path("")):
                self.work(plan["config"], self.records.sweep / plan["name"], resume=True, command=plan["command"])
        except InputError as error:
            state, message = REFUSED, str(error)
        except Interrupted:
            raise
        except (Exception, SystemExit) as error:  # A user's model can raise anything, or call sys.exit.
            state, message = FAILED, f"{type(error).__name__}: {error}"
            if not isinstance(error, OSError):
                say(traceback.format_exc())
        with suppress(OSError):  # On a full disk, the missing record marks the job as failed.
            self.records.write(f"{ticket}.end", {"state": state, "message": message, "of": plan["fingerprint"]})


def _requeue(stop: Interrupted) -> None:
    """The run is saved, so submitit may now have the scheduler's signal, under the name that it listens for."""
    if stop.signal in SCHEDULER_SIGNALS:
        from submitit import JobEnvironment

        signal.raise_signal(signal.Signals[f"SIG{JobEnvironment.USR_SIG}"])
    raise stop  # Cancelled or pre-empted. With no result on record, SLURM's own requeue runs the job again.


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _file_digest(path: Path) -> str | None:
    try:
        status = path.stat()
        return _content_digest(path, status.st_mtime_ns, status.st_size) if path.is_file() else None
    except OSError:
        return None


@cache
def _content_digest(path: Path, *_: int) -> str:
    """The time and the size are arguments only so that a changed file is read again."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
