"""The config that Python's keyword arguments give. Values never pass through Hydra's grammar."""

import copy
import os
from collections.abc import Mapping
from functools import cache
from typing import Any

from efi_lightning.config.compose import compose
from efi_lightning.config.files import COMPONENTS, GROUPS, Config, options
from efi_lightning.config.overrides import names_a_file
from efi_lightning.config.targets import check_name
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import unknown_option


def flatten(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Spell `model={"name": "robust", "df": 5}` as `model="robust"` and `model.df=5`, with plain values."""
    flat = {}
    for key, value in keywords.items():
        if key in (*GROUPS, "read") and isinstance(value, Mapping):
            for option, setting in value.items():
                flat[key if option == "name" and key in GROUPS else f"{key}.{option}"] = _plain(setting)
        else:
            flat[key] = _plain(value)
    return flat


def from_keywords(keywords: Mapping[str, Any], name: str = "config") -> Config:
    """The plain config for keywords that are config keys. It is not yet checked."""
    flat = flatten(keywords)
    choices = {group: flat.pop(group) for group in GROUPS if group in flat}
    own = {"file": choices.pop("model")} if names_a_file(str(choices.get("model"))) else None
    overrides = [_choice(*pair) for pair in choices.items()]
    for key in sorted({f"{group}._target_" for group in COMPONENTS} & flat.keys()):
        check_name(key, flat[key])
        overrides.append(f"++{key}='{flat[key]}'")
    config = copy.deepcopy(_defaults(tuple(overrides), name))
    if own:
        config["model"] = own
    for key, value in flat.items():
        assign(config, key, value)
    return config


def assign(config: Config, key: str, value: Any) -> None:
    """Set a dotted key, making the blocks that lead to it."""
    block, dot, rest = key.partition(".")
    if not dot:
        config[key] = value
        return
    if not isinstance(config.get(block), dict):
        config[block] = {}
    if block in ("start", "fixed", "derive", "bounds"):  # A parameter's name may itself hold a dot.
        config[block][rest] = value
    else:
        assign(config[block], rest, value)


def _choice(group: str, option: Any) -> str:
    if option is None:
        return f"~{group}"
    known = options(group)
    if not isinstance(option, str) or option not in known:
        raise InputError(unknown_option(group, option, known))
    return f"{group}={option}"


@cache
def _defaults(choices: tuple[str, ...], name: str) -> Config:
    return compose(choices, name)


def _plain(value: Any) -> Any:
    """Only built-in types may reach a YAML file or a checkpoint: no NumPy scalars, paths or OmegaConf nodes."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "__iter__") and not isinstance(value, str | bytes | type):
        return [_plain(item) for item in value]
    return value
