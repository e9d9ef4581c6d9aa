"""Signs of life from a long stage. A thread gives them, since the stage may sit in one call to a library."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from efi_lightning.core.notices import say

FIRST_SECONDS = 2.0
# In a log the wait between lines doubles from the first of these to the second, so that a long stage stays brief.
SHORTEST_WAIT, LONGEST_WAIT = 5.0, 900.0
LIVE_WAIT = 0.5
_CLEAR = "\r\x1b[K"

_shown: ContextVar[bool] = ContextVar("shown", default=False)
_current: ContextVar["_Stage | None"] = ContextVar("current", default=None)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Whether the stages within this block are shown. Outside any such block they are not."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Say what is going on if this block lasts. A stage within another only adds its name to the outer one's line."""
    if not _shown.get() or _current.get() is not None:
        note(name.lower())
        yield
        return
    running = _Stage(name)
    token = _current.set(running)
    running.start()
    try:
        yield
    finally:
        _current.reset(token)
        running.done.set()
        running.join()


def note(status: str) -> None:
    """Say how far the current stage has come."""
    if (running := _current.get()) is not None:
        running.status = status


class _Stage(threading.Thread):
    def __init__(self, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self.status, self.done = "", threading.Event()

    def run(self) -> None:
        started, live, wait, written = time.monotonic(), sys.stderr.isatty(), FIRST_SECONDS, False
        while not self.done.wait(wait):
            line = f"{self.name}: " + ", ".join(filter(None, [self.status, f"{time.monotonic() - started:.0f} s"]))
            if live:
                print(_CLEAR + line, end="", file=sys.stderr, flush=True)
            else:
                say(line)
            wait, written = LIVE_WAIT if live else min(max(2 * wait, SHORTEST_WAIT), LONGEST_WAIT), True
        if live and written:
            print(_CLEAR, end="", file=sys.stderr, flush=True)
