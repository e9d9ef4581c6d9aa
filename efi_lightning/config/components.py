"""Objects from plain config nodes."""

import dataclasses
import importlib
import re
from collections.abc import Mapping
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.released import current_target

# A saved config is data. It may name a class of its own group's part of this package, and nothing else.
PLACES = {
    "model": r"models\.\w+",
    "inverse": r"inverse\.\w+",
    "prior": r"inverse\.\w+",
    "energy": r"inverse\.energy",
    "sampler": r"samplers\.\w+",
    "schedule": r"samplers\.\w+",
    "estimator": r"simulators\.estimator",
}


def is_built_in(node: Mapping[str, Any], group: str) -> bool:
    """Whether the node names a class of this package that `build` may make, whoever wrote the node."""
    module = current_target(str(node.get("_target_"))).rpartition(".")[0]
    return group in PLACES and re.fullmatch(rf"efi_lightning\.{PLACES[group]}", module) is not None


def build(node: Mapping[str, Any], group: str) -> Any:
    """The dataclass that `node["_target_"]` names, with the node's other keys as its fields."""
    target = current_target(str(node.get("_target_")))
    module, _, name = target.rpartition(".")
    kind = None
    if is_built_in(node, group):
        try:
            kind = getattr(importlib.import_module(module), name, None)
        except ModuleNotFoundError:
            kind = None
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind.__module__ == module):
        raise InputError(f"{group}._target_ is {target!r}, which is not a {group} of this package.")
    options = {key: value for key, value in node.items() if key != "_target_"}
    fields = [field.name for field in dataclasses.fields(kind)]
    for key in options:
        if key not in fields:
            raise InputError(f"{group}.{key} is not a setting of {name}.{nearest(key, fields)}")
    try:
        return kind(**options)
    except TypeError as error:
        raise InputError(f"The {group} settings are incomplete: {error}") from error
