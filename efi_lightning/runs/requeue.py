"""A command in a SLURM job, or under torchrun, may be stopped and run again. It then goes on where it was."""

import hashlib
import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from efi_lightning.config.files import Config
from efi_lightning.core.notices import say
from efi_lightning.core.signals import SCHEDULER_SIGNALS, Interrupted
from efi_lightning.runs.folder import new_folder


def restarted() -> bool:
    return any(os.environ.get(name, "0") != "0" for name in ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT"))


def default_folder(config: Config) -> Path:
    """A new folder. In a SLURM job its name follows from the job and the config, so that a requeue finds it."""
    if job := os.environ.get("SLURM_JOB_ID", "").strip():
        digest = hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:6]
        folder = new_folder().with_name(f"slurm-{job}_{digest}")
        if restarted() or not folder.exists():
            return folder
    return new_folder()


def _own_job() -> str | None:
    """One task of an array has the array's own number for its id, by which scontrol would mean them all."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{part}_ID") for part in ("JOB", "TASK"))
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")


@contextmanager
def requeueing() -> Iterator[None]:
    """Put the job back in SLURM's queue if a warning of its time limit stops the run, which is saved by then."""
    try:
        yield
    except Interrupted as stop:
        job = _own_job()
        if job and stop.signal in SCHEDULER_SIGNALS and shutil.which("scontrol"):
            done = subprocess.run(["scontrol", "requeue", job], capture_output=True, text=True, check=False)
            say(f"Job {job} was not requeued: {done.stderr.strip()}" if done.returncode else f"Requeued job {job}.")
        raise
