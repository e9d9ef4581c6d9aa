"""The process of a rank other than 0. It samples its rows, and neither judges nor writes."""

import gc
import os
import pickle
import signal
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from efi_lightning.config.files import Config
from efi_lightning.core.signals import Interrupted, SignalWatch

if TYPE_CHECKING:
    from efi_lightning.core.problem import Problem

READY = b"ready\n"


@dataclass
class Assignment:
    """What rank 0 sends. The problem holds this rank's rows only, and its shard says which rank this is."""

    config: Config
    problem: "Problem"
    directory: Path | None
    resume_from: Path | None
    meeting_file: str
    threads: int


def main() -> None:
    """Take an assignment from standard input, and answer on standard output: `READY`, and later any error."""
    gc.set_threshold(200_000, 50, 100)  # The imports make a million objects that live to the end.
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # A user's model may print.
    status = 0
    with SignalWatch() as watch:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, watch.signals)
        try:
            _work(answers, watch)
        except Interrupted:
            pass  # Rank 0 has stopped after the same block, and says so.
        except Exception as error:
            answers.write(f"{type(error).__name__}: {error}"[:2000].encode(errors="replace"))
            status = 1
        sys.stdout.flush()
        os._exit(status)


def _work(answers: BinaryIO, watch: SignalWatch) -> None:
    message = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_rank_zero, daemon=True).start()
    assignment: Assignment = pickle.loads(message)

    from efi_lightning.callbacks.checkpoint import Checkpoint
    from efi_lightning.datamodule import Ticks
    from efi_lightning.module import EFIModule
    from efi_lightning.runs.ranks.group import StopTogether, joined
    from efi_lightning.runs.training import make_trainer, quiet_lightning

    config, problem = assignment.config, assignment.problem
    module = EFIModule.from_config(problem, config)
    saver = Checkpoint(assignment.directory, config["trainer"]["checkpoint_seconds"], watch=watch)
    answers.write(READY)
    with joined(config["trainer"], problem.shard.rank, assignment.meeting_file, assignment.threads), quiet_lightning():
        trainer = make_trainer(config, [StopTogether(), saver])
        trainer.fit(module, Ticks(), ckpt_path=assignment.resume_from, weights_only=True)
        saver.snapshot(trainer)  # Rank 0 takes one too, and gathers this rank's state into it.


def _end_with_rank_zero() -> None:
    """The pipe closes when rank 0 ends, even by SIGKILL. NCCL alone would wait for it for half an hour."""
    os.read(0, 1)
    os._exit(1)
