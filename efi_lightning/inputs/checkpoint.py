"""From a checkpoint back to the config and the table that it was made from. Like a run folder, it is only data."""

import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from efi_lightning.checkpoints.state_file import refuse_changed_data
from efi_lightning.config import parts, resume
from efi_lightning.config.check import check
from efi_lightning.config.files import Config
from efi_lightning.config.saved import holds_run, saved_config
from efi_lightning.config.settings import Question
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.inputs import model_choice
from efi_lightning.inputs.request import unchecked
from efi_lightning.inputs.table import prepare_input
from efi_lightning.models.base import Model
from efi_lightning.tables.stdin import STDIN

DATA_MODULE, HYPERPARAMETERS = "EFIDataModule", "hyper_parameters"  # Lightning's keys
_READ_AGAIN = ("missing", "text", "case")  # the other options describe a file, and the used rows are parsed already


def read(path: Any) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except OSError:
        raise
    except Exception as error:  # Damage can surface as almost any error.
        raise InputError(f"The checkpoint {path} is damaged, or holds more than tensors and plain values.") from error
    if not isinstance(checkpoint, dict) or "efi" not in checkpoint:
        raise InputError(f"{path} holds no chains of an EFIModule. A run of the exact method has none.")
    return checkpoint


def packed_rows(prepared: Prepared) -> Tensor | None:
    """The used rows of the used columns as a Parquet file's bytes, if they can be written as one."""
    with suppress(TypeError, ValueError, NotImplementedError):
        return torch.frombuffer(bytearray(prepared.frame.to_parquet(index=False)), dtype=torch.uint8)
    return None


def with_hyperparameters(config: Config, hyperparameters: Mapping[str, Any]) -> Config:
    """A module may have been made with other parts than its data module's config has."""
    config = dict(config)
    for key, value in hyperparameters.items():
        # The config may know how to make an object that the module knows only by its name.
        known = key in parts.ENGINE and "object" in value and parts.class_name(value) == parts.class_name(config[key])
        if key in config and not known:
            config[key] = value
    return config


def reopen(checkpoint: dict[str, Any], path: Any, settings: Mapping[str, Any]) -> tuple[Config, Prepared, Model]:
    """The checked config, the table and the model. `settings` are as for a resumed `efi.fit`."""
    state, settings = checkpoint.get(DATA_MODULE, {}), dict(settings)
    folder = Path(path).absolute().parents[1] if isinstance(path, str | Path) else None
    given, keys, frame, model = unchecked(settings.pop("formula", None), settings.pop("data", None), settings)
    if "config" in state:
        saved = state["config"]
    elif folder is not None and holds_run(folder):
        saved = saved_config(folder)
    elif "formula" in keys:
        saved = dict(given)
    else:
        raise InputError(f"{path} does not say what was fitted. Give formula= and data=, or else problem=.")
    config = _changed(with_hyperparameters(saved, checkpoint.get(HYPERPARAMETERS, {})), given, keys)
    made, question = model or model_choice.from_config(config["model"]), Question.of(config)

    def same_table(question: Question, frame: pd.DataFrame | None) -> tuple[Config, Prepared, Model]:
        prepared = prepare_input(question, frame, made)
        refuse_changed_data(state.get("data_hash", prepared.data_hash), prepared.data_hash)
        return config, prepared, made

    if "data" not in keys and (rows := _kept_rows(state, folder)) is not None:
        options = {key: question.read.get(key) for key in _READ_AGAIN} | {"footer": "keep"}
        with suppress(InputError):  # A formula may need more of the table than the rows that were used.
            return same_table(replace(question, read=options, subset=None), rows)
    if frame is None and question.data in (None, STDIN) and question.simulate is None:
        raise InputError("This checkpoint's table had no file. Give the same table again, with data=.")
    return same_table(question, frame)


def engine_config(checkpoint: dict[str, Any], settings: Mapping[str, Any]) -> Config:
    """A config with the module's own settings, for a problem that the user has made."""
    given, keys, _, _ = unchecked(None, None, settings)
    before = checkpoint.get(DATA_MODULE, {}).get("config", {})
    saved = given | {group: before[group] for group in parts.ENGINE if group in before}
    return _changed(with_hyperparameters(saved, checkpoint.get(HYPERPARAMETERS, {})), given, keys)


def _changed(saved: Config, given: Config, keys: list[str]) -> Config:
    saved = saved | {"callbacks": {}, "logger": None, "trainer": given["trainer"]}  # These belong to a Trainer.
    return parts.with_objects(check(resume.with_changes(saved, given, keys)), parts.objects_of(given))


def _kept_rows(state: Mapping[str, Any], folder: Path | None) -> pd.DataFrame | None:
    if state.get("rows") is not None:
        return pd.read_parquet(io.BytesIO(state["rows"].numpy().tobytes()))
    return pd.read_parquet(folder / "rows.parquet") if folder and (folder / "rows.parquet").is_file() else None
