"""A study's progress on standard error: one live line on a terminal, and a few plain lines in a batch log."""

import sys
import time
from typing import Any

from lightning import Callback, Trainer

from efi_lightning.callbacks.progress import (
    FIRST_LINE_SECONDS,
    LONGEST_WAIT_SECONDS,
    REFRESH_SECONDS,
    duration,
    live_bar,
)
from efi_lightning.core.notices import say
from efi_lightning.module import EFIModule


class StudyProgress(Callback):
    """As a callback it also shows the iteration, since one batch can take minutes."""

    def __init__(self, count: int, unit: str, quiet: bool) -> None:
        self.count, self.unit, self.quiet = count, unit, quiet
        self._done = self._timed = 0
        self._started, self._left = time.monotonic(), ""
        self._due, self._wait = self._started + FIRST_LINE_SECONDS, FIRST_LINE_SECONDS
        self._bar = live_bar() if sys.stderr.isatty() and not quiet else None

    def __enter__(self) -> "StudyProgress":
        self._show("", at_once=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def on_train_batch_end(self, trainer: Trainer, pl_module: EFIModule, *_: Any) -> None:  # type: ignore[override]
        self._show(f", the next {pl_module.problem.tables:,} at iteration {pl_module.iteration:,}")

    def finished(self, batch: range, fresh: bool) -> None:
        """`fresh` is False for a batch that was read back, which says nothing of the time left."""
        self._done = batch.stop
        self._timed += len(batch) * fresh
        rest = (time.monotonic() - self._started) * (self.count - self._done) / max(self._timed, 1)
        self._left = f", about {duration(rest)} left" if self._timed and rest else ""
        self._show("", at_once=self._done == self.count)

    def _show(self, detail: str, at_once: bool = False) -> None:
        now = time.monotonic()
        if self.quiet or not (at_once or now >= self._due):
            return
        status = f"{self._done:,} of {self.count:,} {self.unit}s done{detail}{self._left}"
        if self._bar is None:
            say(status)
            self._due, self._wait = now + self._wait, min(2 * self._wait, LONGEST_WAIT_SECONDS)
        else:
            task = self._bar.task_ids[0]
            self._bar.update(task, description="Study", total=self.count, completed=self._done, status=status)
            self._bar.refresh()
            self._due = now + REFRESH_SECONDS
