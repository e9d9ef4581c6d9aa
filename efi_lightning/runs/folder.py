"""The run folder: who may write to it, and the config that it holds while the run is unfinished."""

import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from efi_lightning.config.files import Config
from efi_lightning.config.saved import EXTENSION, holds_run
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import write_text

CHECKPOINT = "checkpoints/last.ckpt"
_LOCK = "checkpoints/lock"
_COMMAND = "checkpoints/command.txt"
_RUN_FILES = ("config.yaml", "run.json", "summary.csv", "draws.nc", "report.html", CHECKPOINT)


def new_folder(parent: Path = Path("outputs")) -> Path:
    """An unused name from the time, with a random ending that keeps two runs of one second apart."""
    return parent.absolute() / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}"


def folder_of(config: Config) -> Path | None:
    """The folder that a checked config names, if it names one."""
    folders = [Path(config[key]) for key in ("resume", "output") if config[key] is not None]
    if len({folder.resolve() for folder in folders}) > 1:
        raise InputError("A run is resumed in its own folder. Leave out output, or copy the folder first.")
    return folders[0] if folders else None


def is_finished(folder: Path) -> bool:
    return (folder / "run.json").is_file() and not (folder / EXTENSION).exists()


def saved_command(folder: Path) -> str | None:
    """The command line that began the run, if one did. It is only ever shown."""
    return (folder / _COMMAND).read_text(encoding="utf-8", errors="replace") if (folder / _COMMAND).is_file() else None


def save_config(folder: Path, config: Config, command: str | None) -> None:
    """Record what is being run, so that a run killed at any later moment can be resumed."""
    if command is None:
        (folder / _COMMAND).unlink(missing_ok=True)
    else:
        write_text(command, folder / _COMMAND)
    extends = (folder / "run.json").exists() or (folder / EXTENSION).exists()
    write_text(yaml.safe_dump(config, sort_keys=False), folder / (EXTENSION if extends else "config.yaml"))


def mark_finished(folder: Path) -> None:
    (folder / EXTENSION).unlink(missing_ok=True)


@contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder's lock. A new run that fails before it has saved anything leaves nothing behind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a run needs a folder.")
    if not resume:
        _refuse_occupied(folder)
    made = [path for path in (folder / "checkpoints", folder, *folder.parents) if not path.exists()]
    (folder / "checkpoints").mkdir(parents=True, exist_ok=True)
    # The system drops this lock when its process dies, so a killed run leaves none that is stale.
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is running in {folder}. Wait for it to end, or stop it.") from None
    try:
        if not resume:
            _refuse_occupied(folder)  # Another process may have come and gone before the lock was ours.
        for unfinished_write in (*folder.glob(".partial-*"), *folder.glob("checkpoints/.partial-*")):
            shutil.rmtree(unfinished_write, ignore_errors=True)
        with _tidy_on_failure(folder, made, active=not resume):
            yield
    finally:
        lock.release()


def _refuse_occupied(folder: Path) -> None:
    if taken := [name for name in _RUN_FILES if (folder / name).exists()]:
        remedy = f", or continue that run with resume={folder}" if holds_run(folder) else ""
        raise InputError(f"{folder} already holds {taken[0]}, which would be lost. Choose another output{remedy}.")


@contextmanager
def _tidy_on_failure(folder: Path, made: list[Path], active: bool) -> Iterator[None]:
    try:
        yield
    except Exception:
        if active and not (folder / CHECKPOINT).exists():
            with suppress(OSError):
                (folder / "config.yaml").unlink(missing_ok=True)
                if folder / "checkpoints" in made:
                    shutil.rmtree(folder / "checkpoints")
                for path in made[1:]:
                    path.rmdir()
        raise
