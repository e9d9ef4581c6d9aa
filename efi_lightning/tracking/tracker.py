"""One run's log, in the places that the config's `logger` block names."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.config.files import Config
from efi_lightning.config.settings import Logging
from efi_lightning.core.notices import say
from efi_lightning.tracking.backend import Backend
from efi_lightning.tracking.csv_log import CsvLog
from efi_lightning.tracking.wandb_log import WandbLog

if TYPE_CHECKING:
    import pandas as pd
    from lightning.pytorch.loggers import Logger
    from matplotlib.figure import Figure


class Tracker:
    """A context manager that logs without ever raising: a backend that fails is dropped, with one notice.

    Nothing is opened or written before the first thing is logged, so refused input leaves no trace.

        with Tracker(logging, folder, config, job="study", axis="replicates") as tracker:
            tracker.log({"replicates": 100, "coverage/x1": 0.95})
            tracker.table("study", frame)

    Args:
        logging: None logs nothing.
        folder: The run folder. Without one there is no `metrics.csv`.
        config: The resolved config, for W&B to show.
        job: The kind of run, which W&B shows as its job type.
        axis: The metric that counts the run's progress, against which the others are plotted.
    """

    def __init__(
        self, logging: Logging | None, folder: Path | None, config: Config, job: str = "fit", axis: str = "iteration"
    ) -> None:
        self.every = logging.every if logging else None
        self.position: float = 0  # on the axis, of the last row
        self._axis = axis
        self._backends: list[Backend] = []
        if logging and folder is not None:
            self._backends.append(CsvLog(folder / "metrics.csv", axis))
        if logging and logging.wandb:
            self._backends.append(WandbLog(logging.wandb, logging.quiet, folder, config, job, axis))
        self._own = list(self._backends)
        self._added: dict[str, float] = {}
        self.loggers: list[Logger] = []  # Lightning's own, which a Trainer's callbacks may use as well
        if logging and (logging.tensorboard or logging.others):
            from efi_lightning.tracking.lightning_log import LightningLog, loggers_of

            self.loggers = loggers_of(logging, folder)
            self._backends += [LightningLog(logger, config, axis) for logger in self.loggers]

    @property
    def active(self) -> bool:
        return bool(self._backends)

    def __enter__(self) -> "Tracker":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._each(lambda backend: backend.close(error))
        self._backends = []

    def log(self, metrics: Mapping[str, float]) -> None:
        """Record one row. Without the `axis` metric, it joins the last one."""
        self.position = metrics.get(self._axis, self.position)
        row, added, self._added = {self._axis: self.position, **metrics}, self._added, {}
        self._each(lambda backend: backend.log({**added, **row} if backend in self._own else row))

    def add(self, metrics: Mapping[str, float]) -> None:
        """Add to the next row what a Trainer has sent to Lightning's loggers already."""
        self._added |= metrics

    def summary(self, values: Mapping[str, Any]) -> None:
        """Record final values, such as the verdict."""
        self._each(lambda backend: backend.summary(values))

    def table(self, name: str, frame: "pd.DataFrame") -> None:
        self._each(lambda backend: backend.table(name, frame), extra=name)

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """Record a plot. It is drawn only for a backend that keeps plots."""
        self._each(lambda backend: backend.figure(name, draw), extra=name)

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must hold for a resumed run to continue this log."""
        return {key: value for backend in self._backends for key, value in backend.state_dict().items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._each(lambda backend: backend.load_state_dict(state))

    def _each(self, action: Callable[[Backend], None], extra: str | None = None) -> None:
        """`extra` names something that the log can go on without."""
        for backend in list(self._backends):
            try:
                action(backend)
            except Exception as error:  # The draws matter more than their log.
                if extra:
                    say(f"{backend.name} did not take {extra} ({type(error).__name__}). The run folder has it.")
                    continue
                self._backends.remove(backend)
                say(f"Logging to {backend.name} has stopped ({type(error).__name__}: {error}). The run is unharmed.")
                backend.abandon(error)
