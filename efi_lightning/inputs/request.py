"""What a call from Python asks for: a checked config, and the objects that a config cannot hold."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from efi_lightning.config import resume
from efi_lightning.config.check import absolute, check
from efi_lightning.config.files import Config
from efi_lightning.config.keywords import assign, flatten, from_keywords
from efi_lightning.config.parts import objects_of, with_objects
from efi_lightning.config.saved import saved_config
from efi_lightning.core.errors import InputError
from efi_lightning.inputs import model_choice
from efi_lightning.inputs.objects import separate
from efi_lightning.models.base import Model
from efi_lightning.tables.frames import as_frame, is_frame


def from_python(
    formula: Any, data: Any, settings: Mapping[str, Any]
) -> tuple[Config, pd.DataFrame | None, Model | None]:
    """The config of `efi.fit`'s arguments, with the DataFrame and the model object if there are any."""
    config, keys, frame, model = unchecked(formula, data, settings)
    objects = objects_of(config)
    if config.get("resume") is not None:
        config = resume.with_changes(saved_config(Path(absolute(str(config["resume"])))), config, keys)
    return with_objects(check(config), objects), frame, model


def unchecked(
    formula: Any, data: Any, settings: Mapping[str, Any], name: str = "config"
) -> tuple[Config, list[str], pd.DataFrame | None, Model | None]:
    """The defaults of conf/`name` with the arguments, and the keys that those set."""
    settings, frame, model = dict(settings), None, None
    if is_frame(formula):
        raise InputError('The formula comes first and the table second, as in efi.fit("y ~ x", data).')
    if formula is not None:
        settings["formula"] = formula
    if isinstance(data, str | os.PathLike):
        settings["data"] = data
    elif data is not None:
        frame, settings["data"] = as_frame(data), None
    if not isinstance(settings.get("model", ""), str | Mapping):
        model = model_choice.from_object(settings.pop("model"))
        if any(key.startswith("model.") for key in settings):
            raise InputError("A model object has its options already. Set them when you make it.")

    settings, objects, nodes = separate(settings)
    config, keys = from_keywords(settings, name), [*settings, *nodes]
    for key, node in nodes.items():
        options = {name.partition(".")[2]: value for name, value in settings.items() if name.startswith(f"{key}.")}
        assign(config, key, node | options)
    if model is not None:
        config["model"] = flatten({"node": model_choice.describe(model)})["node"]
        keys.append("model")
    return with_objects(config, objects), keys, frame, model
