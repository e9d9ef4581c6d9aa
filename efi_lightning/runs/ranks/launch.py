"""Rank 0's part: starting the other ranks, handing each its rows, and outliving none of their failures."""

import json
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
import torch

from efi_lightning.config.files import Config
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.shard import Shard
from efi_lightning.core.signals import SCHEDULER_SIGNALS, STOP_SIGNALS
from efi_lightning.runs.ranks.group import joined
from efi_lightning.runs.ranks.worker import READY, Assignment

GRACE_SECONDS = 2
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); import efi_lightning.runs.ranks.worker as w; w.main()"
)


@contextmanager
def other_ranks(config: Config, problem: Problem, directory: Path | None, resume_from: Path | None) -> Iterator[None]:
    """Run the other ranks, if the config asks for any, while this process trains as rank 0.

    Each gets the config and its rows through a pipe. So the table is read and the pilot is fitted once, and a
    DataFrame or a model from a notebook needs no file.

    Args:
        directory: Where rank 0 saves checkpoints, if it does.
        resume_from: The checkpoint to continue.
    """
    ranks = config["trainer"]["devices"]
    if ranks == 1:
        yield
        return
    _refuse_impossible(config["trainer"], problem)
    threads, sources = max(1, torch.get_num_threads() // ranks), _model_files()
    workers: list[subprocess.Popen[bytes]] = []
    with tempfile.TemporaryDirectory(prefix="efi-ranks-") as scratch:
        meeting_file = str(Path(scratch) / "store")
        try:
            workers += (_start(sources) for _ in range(1, ranks))
            for rank, worker in enumerate(workers, 1):
                share = problem.keep(Shard(rank, ranks))
                share.density = None  # It holds every row, and only rank 0 judges.
                _send(worker, Assignment(config, share, directory, resume_from, meeting_file, threads), sources)
            for rank, worker in enumerate(workers, 1):
                assert worker.stdout is not None
                if (line := worker.stdout.readline()) != READY:
                    raise _failure(rank, worker, line)
            with joined(config["trainer"], 0, meeting_file, threads):
                yield
        except RuntimeError as error:
            # All that rank 0 sees of another's failure is a broken connection.
            for rank, worker in enumerate(workers, 1):
                with suppress(subprocess.TimeoutExpired):
                    if worker.wait(GRACE_SECONDS) and _is_connection_error(error):
                        raise _failure(rank, worker) from error
            raise
        finally:
            for worker in workers:  # They have nothing of their own to save.
                worker.kill()
                with suppress(OSError):
                    worker.communicate()


def _refuse_impossible(options: Config, problem: Problem) -> None:
    ranks = options["devices"]
    if options["accelerator"] != "cpu" and (visible := torch.cuda.device_count()) < ranks:
        raise InputError(f"{ranks} GPUs were asked for, but this process sees {visible}. Lower trainer.devices.")
    if problem.rows < ranks:
        raise InputError(f"{problem.rows} rows cannot be divided among {ranks} devices. Lower trainer.devices.")
    if sys.platform == "win32" or not torch.distributed.is_available():
        raise InputError("Several devices need Linux or macOS, and a PyTorch with torch.distributed.")
    if torch.distributed.is_initialized():
        raise InputError(
            "This process is one of a group already, and a fit starts its own. Run it without torchrun, "
            "or put EFIModule under your own Trainer."
        )


def _model_files() -> list[Any]:
    """The modules that were made from users' model files. No other process can import them, so they travel by value."""
    return [module for name, module in list(sys.modules.items()) if name.startswith("_efi_model_")]


def _start(sources: list[Any]) -> "subprocess.Popen[bytes]":
    neighbours = [str(Path(module.__file__).parent) for module in sources]
    command = [sys.executable, "-P", "-c", _START, json.dumps([*map(str, sys.path), *neighbours])]
    # The child inherits this mask, so a signal waits until the child is able to note it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS + SCHEDULER_SIGNALS)
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _send(worker: "subprocess.Popen[bytes]", assignment: Assignment, sources: list[Any]) -> None:
    for module in sources:
        cloudpickle.register_pickle_by_value(module)
    try:
        message = cloudpickle.dumps(assignment)
    except Exception as error:  # An object may refuse to be copied with any error.
        raise InputError(f"The model cannot be copied to the other devices' processes: {error}") from error
    finally:
        for module in sources:
            cloudpickle.unregister_pickle_by_value(module)
    assert worker.stdin is not None
    with suppress(BrokenPipeError):  # The worker's last words say why.
        pickle.dump(message, worker.stdin)  # Wrapped, so that it is all read before the slow imports begin.
        worker.stdin.flush()


def _is_connection_error(error: RuntimeError) -> bool:
    return isinstance(error, torch.distributed.DistError) or "gloo" in str(error).lower()


def _failure(rank: int, worker: "subprocess.Popen[bytes]", said: bytes = b"") -> ChildProcessError:
    assert worker.stdout is not None
    last_words, status = (said + worker.stdout.read()).decode(errors="replace").strip(), worker.wait()
    how = f"was killed by signal {-status}" if status < 0 else f"failed ({last_words or f'status {status}'})"
    return ChildProcessError(f"The process of device {rank} {how}. Any checkpoint is intact.")
