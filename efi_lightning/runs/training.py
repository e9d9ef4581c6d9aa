"""The one place where a Trainer is made, and the EFI engine's run under it."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from efi_lightning.callbacks.checkpoint import Checkpoint
from efi_lightning.callbacks.convergence import Convergence
from efi_lightning.callbacks.dashboard import Dashboard
from efi_lightning.callbacks.draws import DrawCollector
from efi_lightning.callbacks.progress import Progress
from efi_lightning.checks.inference import may_fall_back
from efi_lightning.config.files import Config
from efi_lightning.config.settings import Sampling
from efi_lightning.core.outcome import Outcome
from efi_lightning.datamodule import EFIDataModule
from efi_lightning.module import EFIModule
from efi_lightning.runs.ranks.group import StopTogether, placement
from efi_lightning.runs.ranks.launch import other_ranks
from efi_lightning.tracking.tracker import Tracker


def make_trainer(config: Config, callbacks: Sequence[Callback]) -> Trainer:
    """A Trainer that runs until a callback stops it, and prints and writes nothing of its own."""
    return Trainer(
        **placement(config["trainer"]),
        callbacks=list(callbacks),
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def train(
    config: Config, datamodule: EFIDataModule, saver: Checkpoint, resume_from: Path | None, tracker: Tracker
) -> tuple[list[Outcome], dict[str, Any]]:
    """Run the engine to its end. Gives each table's outcome, and the final state with its draws."""
    module = EFIModule.from_config(datamodule.problem, config)
    collector = DrawCollector()
    impatient = may_fall_back(datamodule.problem, Sampling.of(config))
    convergence = Convergence(collector, config["ess"], config["iterations"], config["max_iterations"], impatient)
    progress = [] if config["quiet"] else [Progress(convergence)]
    logs = (
        [Dashboard(convergence, tracker.options["every"], config["level"], tracker=tracker)] if tracker.active else []
    )
    deciders = [convergence, _StopIfFinished(convergence), StopTogether()]
    with quiet_lightning(), other_ranks(config, datamodule.problem, saver.directory, resume_from):
        trainer = make_trainer(config, [collector, *deciders, *progress, *logs, saver])
        trainer.fit(module, datamodule=datamodule, ckpt_path=resume_from, weights_only=True)
        return convergence.outcomes(module), saver.snapshot(trainer)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's tips and advice, which are about training networks and mean nothing to our users."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class _StopIfFinished(Callback):
    """A run may be killed after its last block and before its results. Resumed, it must not run one block more."""

    def __init__(self, convergence: Convergence) -> None:
        self.convergence = convergence

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, EFIModule)
        trainer.should_stop = self.convergence.finished(pl_module)
