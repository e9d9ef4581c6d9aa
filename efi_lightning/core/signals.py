"""Holds signals back until the moment when a run can stop without losing anything."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Lightning's convention is that SLURM warns of a time-out with USR1; submitit's is USR2. Windows has neither.
SCHEDULER_SIGNALS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))


class Interrupted(SystemExit):
    """A signal stopped the run. Left uncaught, it ends the process with 128 + the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (int(self.signal),)


class SignalWatch:
    """While installed, records signals in `received` instead of acting on them, and gives each to any `relay`."""

    def __init__(self, signals: tuple[signal.Signals, ...] = STOP_SIGNALS + SCHEDULER_SIGNALS) -> None:
        self.signals = signals
        self.received: int | None = None
        self.relay: Callable[[int], None] | None = None
        self._received_at = 0.0
        self._immediate = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "SignalWatch":
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()

    def install(self) -> None:
        """Take the signals over. Calling it again takes them back from Lightning."""
        if threading.current_thread() is threading.main_thread():
            for number in self.signals:
                self._previous.setdefault(number, signal.signal(number, self._record))

    def restore(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
            # A run that is about to finish ignores a signal, but the sweep round it must hear of it.
            if isinstance(outer := getattr(handler, "__self__", None), SignalWatch):
                outer.received = outer.received or self.received
        self._previous = {}

    def stop_if_received(self) -> None:
        if self.received is not None:
            raise Interrupted(self.received)

    @contextmanager
    def immediate(self, immediate: bool = True) -> Iterator[None]:
        """Stop at once within this block, which has nothing to save; or with False, hold signals back again."""
        before, self._immediate = self._immediate, immediate
        try:
            self.stop_if_received()
            yield
        finally:
            self._immediate = before
        if before:
            self.stop_if_received()

    def _record(self, number: int, _: FrameType | None) -> None:
        # A second Ctrl-C means "now". Wrappers such as `timeout` deliver one signal twice in a row, which does not.
        insisting = number == self.received == signal.SIGINT and time.monotonic() - self._received_at > 1
        if self.received is None:
            self.received, self._received_at = number, time.monotonic()
        if self.relay is not None:
            self.relay(number)
        elif self._immediate or insisting:
            raise Interrupted(self.received)


@contextmanager
def held_back() -> Iterator[None]:
    """Block the signals. A process that starts meanwhile inherits that, so they wait until it is able to note them."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS + SCHEDULER_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
