"""Ends a run soon after one of its ranks is lost.

NCCL would wait for that rank for half an hour, and so would gloo if its machine went silent. A short time-out on their
own operations would also end healthy runs, whenever rank 0 took long over a check or a save. So a thread on each rank
answers for it, whatever the rank is doing.
"""

import os
import threading
from datetime import timedelta
from typing import Any

from efi_lightning.core.notices import say
from efi_lightning.core.signals import Interrupted

LOST = "The process of another device died or stopped answering. Any checkpoint is intact."
BEAT_SECONDS = 1.0
GRACE_SECONDS = 8.0  # for the rank to notice by itself, and so to end in good order
_FAILED = 1000  # above the number of any signal


class Lost(ChildProcessError):
    """Another rank has died."""


class Pulse:
    """While it is entered, all ranks report once a second. Leaving waits for the others, unless one has failed."""

    SILENCE = timedelta(seconds=30)

    def __init__(self, channel: Any) -> None:
        self._channel = channel
        self._left = threading.Event()
        self._own = self._worst = 0  # a signal's number, or _FAILED
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None:
            self._own = int(error.signal) if isinstance(error, Interrupted) else _FAILED
        self._left.set()
        try:
            self._thread.join()
        except Interrupted as stop:
            self._own = int(stop.signal)
            self._thread.join()
            raise
        if error is None and self._worst:
            raise Lost(LOST) if self._worst == _FAILED else Interrupted(self._worst)

    def _beat(self) -> None:
        import torch

        working = True
        while working and not self._worst:
            self._left.wait(BEAT_SECONDS)
            report = torch.tensor([int(not self._left.is_set()), self._own])
            try:
                torch.distributed.all_reduce(report, torch.distributed.ReduceOp.MAX, self._channel)
                working, self._worst = report.tolist()
            except RuntimeError:
                self._worst = _FAILED
        if self._worst == _FAILED and not self._left.wait(GRACE_SECONDS):
            say(f"Error: {LOST}")
            os._exit(1)  # The main thread is inside a call that will not return.
        if self._worst and not self._left.is_set():
            os.kill(os.getpid(), self._worst)
