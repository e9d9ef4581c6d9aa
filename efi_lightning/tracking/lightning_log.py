"""Any of Lightning's loggers as a place to log to."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger

from efi_lightning.config import targets
from efi_lightning.config.files import Config
from efi_lightning.config.settings import Logging
from efi_lightning.core.errors import InputError
from efi_lightning.tracking.backend import Backend, picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def loggers_of(logging: Logging, folder: Path | None) -> list[Logger]:
    """Those that the `logger` block names. One that takes a `save_dir` gets the run folder."""
    loggers: list[Logger] = []
    if logging.tensorboard:
        if folder is None:
            raise InputError("logger=tensorboard writes into the run folder. Name one, with output=.")
        try:  # With no version, a resumed run goes on in the same place.
            loggers.append(TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False))
        except ModuleNotFoundError:
            raise InputError("logger=tensorboard needs TensorBoard. Install it with pip install tensorboard.") from None
    for key, node in logging.others.items():
        offered = {"save_dir": str(folder)} if folder else {}
        logger = logging.objects[key] if key in logging.objects else targets.instantiate(key, node, offered)
        if not isinstance(logger, Logger):
            raise InputError(
                f"The logger {type(logger).__name__} must derive from lightning.pytorch.loggers.Logger, with the "
                "methods `log_metrics` and `log_hyperparams`."
            )
        loggers.append(logger)
    return loggers


class LightningLog(Backend):
    """The logger's step is the tracker's axis, and its hyperparameters are the whole config."""

    def __init__(self, logger: Logger, config: Config, axis: str) -> None:
        self.logger, self.name = logger, type(logger).__name__
        self._config, self._axis = config, axis
        self._step: int | None = None

    def log(self, metrics: Mapping[str, float]) -> None:
        if self._step is None:
            self.logger.log_hyperparams(dict(self._config))
        self._step = int(metrics[self._axis])
        self.logger.log_metrics(dict(metrics), step=self._step)

    def summary(self, values: Mapping[str, Any]) -> None:
        numbers = {name: float(value) for name, value in values.items() if isinstance(value, int | float)}
        self.log({self._axis: self._step or 0, **numbers})
        if isinstance(self.logger, TensorBoardLogger):
            for name in values.keys() - numbers.keys():
                # An indented block, or TensorBoard would take the user's names for Markdown.
                self.logger.experiment.add_text(name, "    " + " ".join(str(values[name]).split()), self._step)

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        if isinstance(self.logger, TensorBoardLogger):
            import numpy as np

            pixels = np.asarray(picture(draw()).convert("RGB"))
            self.logger.experiment.add_image(name, pixels, self._step, dataformats="HWC")

    def close(self, error: BaseException | None) -> None:
        if self._step is not None:
            self.logger.save()
            self.logger.finalize("success" if error is None else "failed")
