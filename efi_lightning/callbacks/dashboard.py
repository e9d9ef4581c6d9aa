"""Logging the state of the chains while they run."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from lightning import Callback, Trainer

from efi_lightning.callbacks.convergence import Convergence
from efi_lightning.config.files import keys_of
from efi_lightning.core.intervals import MOST_PARAMETERS, interval_metrics, tail_probabilities
from efi_lightning.module import EFIModule
from efi_lightning.samplers.warm_up import BLOCK

GROWTH = 1.5  # intervals cost time in proportion to the draws so far, so they come at growing gaps
MOST_DRAWS = 20_000  # behind a running interval


class Log(Protocol):
    """A log that a checkpoint can continue."""

    def log(self, metrics: Mapping[str, float]) -> None: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...


class Dashboard(Callback):
    """Logs the energies, step sizes, sparsity, R-hat, ESS and running intervals to the Trainer's loggers.

    List it after `Convergence`. With several tables, the diagnostics are the worst and the intervals the first's.

    Args:
        every: The iterations between rows. The default is that of `logger.every`.
        level: Of the running intervals.
        tracker: The log of `efi fit`, which gets the rows in their place.
    """

    def __init__(
        self,
        convergence: Convergence,
        every: int | None = None,
        level: float | None = None,
        *,
        tracker: Log | None = None,
    ) -> None:
        self.convergence, self._tracker = convergence, tracker
        self.every = every or keys_of("logger/csv")["every"]
        self.level = level or keys_of("config")["level"]
        self._next_intervals = 1.0

    def setup(self, trainer: Trainer, pl_module: EFIModule, stage: str) -> None:  # type: ignore[override]
        pl_module.feeds_loggers = False  # Or they would get every metric twice, and on two axes.

    def on_train_batch_end(self, trainer: Trainer, pl_module: EFIModule, *_: Any) -> None:  # type: ignore[override]
        iteration = pl_module.iteration
        due = iteration == BLOCK or iteration % self.every < BLOCK or trainer.should_stop
        if not (due and trainer.is_global_zero):
            return
        metrics = pl_module.metrics() | {"iteration": iteration} | self.convergence.metrics()
        if self.convergence.collector.blocks and (pl_module.sampled >= self._next_intervals or trainer.should_stop):
            self._next_intervals = GROWTH * pl_module.sampled
            metrics |= self._intervals(pl_module.problem.names)
        if self._tracker is not None:
            self._tracker.log(metrics)
            return
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=iteration)

    def _intervals(self, names: tuple[str, ...]) -> dict[str, float]:
        draws = (
            self.convergence.collector.values(parameters=slice(min(MOST_PARAMETERS, len(names))))[0]
            .flatten(0, 1)
            .numpy()
        )
        with np.errstate(invalid="ignore"):
            ends = np.quantile(draws[:: 1 + len(draws) // MOST_DRAWS], tail_probabilities(self.level), axis=0)
        return interval_metrics(names[:MOST_PARAMETERS], ends.T)

    def state_dict(self) -> dict[str, Any]:
        return {"next_intervals": self._next_intervals} | (self._tracker.state_dict() if self._tracker else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._next_intervals = state_dict["next_intervals"]
        if self._tracker is not None:
            self._tracker.load_state_dict(state_dict)
