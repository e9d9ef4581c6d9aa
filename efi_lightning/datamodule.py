"""A table and a formula, ready for a Trainer."""

import itertools
from collections.abc import Iterator
from typing import Any

from lightning import LightningDataModule

from efi_lightning.checkpoints import state_file
from efi_lightning.config.settings import Question
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.inputs import model_choice
from efi_lightning.inputs.request import from_python
from efi_lightning.inputs.table import prepare_input
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.tables.table import Source


class EFIDataModule(LightningDataModule):
    """Reads the table, checks the model against it and runs the pilot fit.

    Every iteration needs every row, so the module holds the data and the loader only ticks: one tick, one block.

    Args:
        formula, data, settings: As for `efi.fit`: `model`, `start`, `read` and any other key of the config.

    Attributes:
        prepared: The design, the rows used and dropped, and notices on how the table was read.
        model: The model.
        problem: The model bound to the data, for `EFIModule`.
        config: The whole config, for `EFIModule.from_config`.
    """

    prepared: Prepared
    problem: Problem

    def __init__(self, formula: str, data: Source, **settings: Any) -> None:
        super().__init__()
        self.config, frame, model = from_python(formula, data, settings)
        self.model: Model = model or model_choice.from_config(self.config["model"])
        question = Question.of(self.config)
        if question.bounds:
            raise InputError("bounds are applied to the draws by efi.fit. Under your own Trainer, drop those outside.")
        self.prepared = prepare_input(question, frame, self.model)
        self.problem = (
            adapted(self.model, self.prepared.design).prepare(self.prepared.design, question.start).for_engine()
        )

    @classmethod
    def of(cls, prepared: Prepared, problem: Problem) -> "EFIDataModule":
        """The data module of a table that is prepared already."""
        datamodule = cls.__new__(cls)
        LightningDataModule.__init__(datamodule)
        datamodule.prepared, datamodule.problem = prepared, problem.for_engine()
        return datamodule

    def train_dataloader(self) -> "Ticks":
        return Ticks()

    def state_dict(self) -> dict[str, Any]:
        return {"data_hash": self.prepared.data_hash}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_file.refuse_changed_data(state_dict["data_hash"], self.prepared.data_hash)


class Ticks:
    """An endless loader. It has no length and no sampler, so Lightning neither ends an epoch nor divides it by rank."""

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0)
