"""The work of one fit: first everything that can refuse the input, then the sampling."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from efi_lightning.checkpoints import state_file
from efi_lightning.checks.inference import infer
from efi_lightning.config.files import Config
from efi_lightning.config.settings import Engine, Question, Sampling
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.signals import SignalWatch
from efi_lightning.inputs import model_choice
from efi_lightning.inputs.table import prepare_input
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.fit import Fit
from efi_lightning.results.quantities import check_derive
from efi_lightning.runs.folder import CHECKPOINT
from efi_lightning.runs.stamp import make_stamp, refuse_other_run
from efi_lightning.tracking.tracker import Tracker


class Fitting:
    """Making one checks the settings, the table, the model and any checkpoint, and writes nothing.

    Outside the Trainer there is no state worth saving: the pilot and the exact method follow from the data and the
    seed, and a resumed run does them again. So a signal stops them at once.
    """

    def __init__(
        self, config: Config, frame: pd.DataFrame | None, model: Model | None, folder: Path | None, watch: SignalWatch
    ) -> None:
        self.config, self._watch = config, watch
        self._path = None if folder is None else folder / CHECKPOINT
        self._told: set[str] = set()
        self.tracker = Tracker(config, folder)
        with watch.immediate():
            _refuse_missing_device(config["trainer"])
            Engine.of(config)
            self.model = model or model_choice.from_config(config["model"])
            self.prepared = prepare_input(Question.of(config), frame, self.model)
            self._stamp = make_stamp(config, self.prepared.data_hash)
            self._state: dict[str, Any] = {state_file.STAMP: self._stamp}
            self._continues = self._check_checkpoint()
            self._adapted = adapted(self.model, self.prepared.design)
            check_derive(config["derive"], self._adapted.names(self.prepared.design))
            self.problem = self._adapted.prepare(self.prepared.design, config["start"])

    def refuse_other_data(self, data_hash: str) -> None:
        state_file.refuse_changed_data(data_hash, self.prepared.data_hash)

    def tell(self, notices: Iterable[str]) -> None:
        """Show the notices that have not been shown yet."""
        for notice in notices:
            if not self.config["quiet"] and notice not in self._told:
                self._told.add(notice)
                say(notice)

    def sample(self, command: str | None) -> Fit:
        self.tell([*self.prepared.notices, *self._adapted.notices(self.prepared.design)])
        if self.config["method"] == "exact":
            self.tell(["Sampling by the exact method."])
        with self._watch.immediate():
            outcome = infer(self.problem, Sampling.of(self.config), self._run_efi)
            fit = Fit.from_outcome(outcome, self.prepared, self.model, self.config, command)
        fit.checkpoint = self._state
        if self._path is not None and not self._path.exists():
            state_file.write(self._state, self._path)
        self.tell(fit.notices)
        return fit

    def _check_checkpoint(self) -> bool:
        """Whether the folder holds chains to continue. Refuses a checkpoint that is not this run's."""
        if self._path is None or not self._path.exists():
            return False
        saved = state_file.read(self._path)
        refuse_other_run(saved[state_file.STAMP], self._stamp)
        state_file.attach_draws(saved, self._path)
        return "state_dict" in saved

    def _run_efi(self) -> list[Outcome]:
        with self._watch.immediate(False):
            # Only this path needs Lightning, which takes seconds to import.
            from efi_lightning.callbacks.checkpoint import Checkpoint
            from efi_lightning.datamodule import EFIDataModule
            from efi_lightning.runs.training import train

            self._watch.stop_if_received()
            seconds = self.config["trainer"]["checkpoint_seconds"]
            saver = Checkpoint(self._path and self._path.parent, seconds, stamp=self._stamp, watch=self._watch)
            datamodule = EFIDataModule.of(self.prepared, self.problem)
            outcomes, self._state = train(
                self.config, datamodule, saver, self._path if self._continues else None, self.tracker
            )
        return outcomes


def _refuse_missing_device(trainer: Config) -> None:
    if trainer["accelerator"] != "cpu" and not torch.cuda.is_available():
        cause = "this build of PyTorch has no CUDA" if torch.version.cuda is None else "none is visible"
        raise InputError(f"A GPU was asked for, but {cause}. Use trainer=cpu, or trainer.accelerator=cpu.")
