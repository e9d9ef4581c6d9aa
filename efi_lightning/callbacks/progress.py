"""Progress on standard error: one live line on a terminal, and a few plain lines in a batch log."""

import math
import sys
import time
from typing import TYPE_CHECKING, Any

from lightning import Callback, LightningModule, Trainer

from efi_lightning.callbacks.convergence import Convergence
from efi_lightning.core.notices import say
from efi_lightning.module import EFIModule

if TYPE_CHECKING:
    import rich.progress

REFRESH_SECONDS = 0.2
# In a log the wait between lines doubles from the first of these to the second, so that a long run stays brief.
FIRST_LINE_SECONDS, LONGEST_WAIT_SECONDS = 10.0, 900.0


class Progress(Callback):
    """Shows the phase, the share that is done and the time left. Use it with `enable_progress_bar=False`."""

    def __init__(self, convergence: Convergence) -> None:
        self.convergence = convergence
        self._bar: rich.progress.Progress | None = None
        self._phase: str | None = None
        self._due, self._wait = 0.0, FIRST_LINE_SECONDS

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._phase = None
        if trainer.is_global_zero and sys.stderr.isatty():
            self._bar = live_bar()

    def on_train_batch_end(self, trainer: Trainer, pl_module: EFIModule, *_: Any) -> None:  # type: ignore[override]
        phase, now = "Warming up" if pl_module.warming_up else "Sampling", time.monotonic()
        if not trainer.is_global_zero or (phase == self._phase and now < self._due):
            return
        if self._bar is None:
            say(f"{phase}: {self._status(pl_module)}")
            self._wait = min(2 * self._wait, LONGEST_WAIT_SECONDS) if phase == self._phase else FIRST_LINE_SECONDS
            self._due = now + self._wait
        else:
            self._bar.update(
                self._bar.task_ids[0],
                description=phase,
                total=None if pl_module.warming_up else 1.0,
                completed=self.convergence.fraction_done,
                status=self._status(pl_module),
                refresh=True,
            )
            self._due = now + REFRESH_SECONDS
        self._phase = phase

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _status(self, module: EFIModule) -> str:
        parts = [f"iteration {module.iteration:,}"]
        convergence, done = self.convergence, self.convergence.fraction_done
        # Until the first diagnostics, the only known end is the cap, which most runs come nowhere near.
        if 0 < done < 1 and (convergence.iterations or convergence.latest is not None):
            parts += [f"{done:.0%} done", f"about {duration(module.sampling_seconds * (1 / done - 1))} left"]
        return ", ".join(parts)


def duration(seconds: float) -> str:
    """A rough length of time, in the unit that suits it."""
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def live_bar() -> "rich.progress.Progress":
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(bar_width=20),
        progress.TextColumn("{task.fields[status]}"),
        console=console.Console(file=sys.stderr, force_jupyter=False),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("Starting", total=None, status="")
    bar.start()
    return bar
