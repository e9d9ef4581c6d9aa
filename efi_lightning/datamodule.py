"""A table and a formula, ready for a Trainer."""

from functools import cached_property
from typing import Any, Self

from lightning import LightningDataModule
from torch import Tensor

from efi_lightning.chains.epochs import Ticks
from efi_lightning.checkpoints import state_file
from efi_lightning.config.files import Config
from efi_lightning.config.settings import Question
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.inputs import checkpoint, model_choice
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
        whole: The same before it was made ready for the engine, by which the draws are judged.
        config: The whole config, for `EFIModule.from_config`.
    """

    prepared: Prepared
    problem: Problem
    config: Config
    _keeps_rows = True

    def __init__(self, formula: str, data: Source, **settings: Any) -> None:
        super().__init__()
        config, frame, model = from_python(formula, data, settings)
        model = model or model_choice.from_config(config["model"])
        if config["bounds"]:
            raise InputError("bounds are applied to the draws by efi.fit. Under your own Trainer, drop those outside.")
        self._bind(config, prepare_input(Question.of(config), frame, model), model)

    def _bind(self, config: Config, prepared: Prepared, model: Model) -> None:
        self.config, self.prepared, self.model = config, prepared, model
        with prepared.explaining():
            self.whole = adapted(model, prepared.design).prepare(prepared.design, config["start"], config["bounds"])
        self.problem = self.whole.for_engine()

    @classmethod
    def _blank(cls) -> Self:
        datamodule = cls.__new__(cls)
        LightningDataModule.__init__(datamodule)
        return datamodule

    @classmethod
    def of(
        cls, prepared: Prepared, problem: Problem, config: Config | None = None, keeps_rows: bool = False
    ) -> "EFIDataModule":
        """The data module of a table that is prepared already."""
        datamodule = cls._blank()
        datamodule.prepared, datamodule.problem = prepared, problem.for_engine()
        datamodule.config, datamodule._keeps_rows = config or {}, keeps_rows
        return datamodule

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, **settings: Any) -> Self:  # type: ignore[override]
        """The data module that a checkpoint was made with. `settings` are as for the module's method of this name."""
        datamodule = cls._blank()
        datamodule._bind(*checkpoint.reopen(checkpoint.read(checkpoint_path), checkpoint_path, settings))
        return datamodule

    def train_dataloader(self) -> Ticks:
        return Ticks()

    def state_dict(self) -> dict[str, Any]:
        """With the config, and the rows of a table that has no file, a checkpoint can be opened by itself."""
        state: dict[str, Any] = {"data_hash": self.prepared.data_hash}
        if self.config:
            state["config"] = self.config | {"output": None, "resume": None, "trust": False}
            if self._keeps_rows and self.config["data"] is None and self.config["simulate"] is None:
                state["rows"] = self._rows
        return state

    @cached_property
    def _rows(self) -> Tensor | None:
        return checkpoint.packed_rows(self.prepared)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_file.refuse_changed_data(state_dict["data_hash"], self.prepared.data_hash)
