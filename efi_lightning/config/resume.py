"""Which settings a resumed run takes from its folder, and which of them may change."""

import copy
from collections.abc import Iterable
from typing import Any

from efi_lightning.config.components import is_built_in
from efi_lightning.config.files import COMPONENTS, Config, default_of, defaults_for, keys_of
from efi_lightning.config.keywords import assign
from efi_lightning.config.parts import class_name
from efi_lightning.config.trust import objects_in, refuse_unnamed
from efi_lightning.core.errors import InputError
from efi_lightning.released import current_target

# These say when to stop, what to report or where things are. The table is compared by its hash instead.
_FREE: tuple[str, ...] = ("ess", "iterations", "max_iterations", "level", "derive", "test", "means")
_FREE += ("data", "read", "output", "resume", "quiet", "trust", "logger", "callbacks")
_PLACEMENT = ("accelerator", "devices", "num_nodes")  # The Trainer's other arguments do not change the chain.
_NAMES = ("_target_", "file", "object")  # the ways in which a node names its class


def with_changes(saved: Config, given: Config, keys: Iterable[str], runs_model: bool = True) -> Config:
    """A saved config with the keys that the user has now set.

    Args:
        saved: The config from a run folder.
        given: The defaults with the user's settings.
        keys: The dotted keys that the user set.
        runs_model: Whether the result will be run, so that the user must have named any outside code in it.
    """
    keys = sorted(keys, key=lambda key: key.count("."))  # A choice of group comes before its options.
    if "experiment" in keys:
        return given
    config = _completed(saved) | {"output": None, "resume": None} | {key: given[key] for key in ("quiet", "trust")}
    _drop_observers(config)
    if "ess" in keys:
        config["iterations"] = None  # Otherwise a saved count of iterations would overrule the new target.
    for group in (group for group in COMPONENTS if f"{group}._target_" in keys):
        # The saved options belong to the saved class, however that is named now.
        node = config.get(group)
        node = node if isinstance(node, dict) and class_name(node) == class_name(given[group]) else {}
        config[group] = {key: value for key, value in node.items() if key not in _NAMES}
    for key in keys:
        assign(config, key, _select(given, key))
    if runs_model:
        for group, name in objects_in(config).items():
            if group not in keys:
                how = f"model=FILE.py:{name}" if group == "model" else f"{group}._target_=MODULE.{name}"
                raise InputError(
                    f"This run's {group} was a Python object, and its code runs only when you name it. "
                    f"Give it again with {group}=, or on the command line add {how}"
                )
        refuse_unnamed(config, given)
    return config


def _drop_observers(config: Config) -> None:
    """The callbacks, loggers and profiler that were Python objects served only the call that gave them."""
    for block in (block for block in ("callbacks", "logger", "trainer") if isinstance(config.get(block), dict)):
        kept = {key: node for key, node in config[block].items() if not (isinstance(node, dict) and "object" in node)}
        config[block] = kept


def chain_settings(config: Config) -> dict[str, Any]:
    """The settings that determine the draws, by dotted key."""
    settings: dict[str, Any] = {}
    for key, value in config.items():
        if key in COMPONENTS:
            # A class of one's own is known by its name, wherever its file lies now.
            settings[f"{key}._target_"] = value["_target_"] if is_built_in(value, key) else class_name(value)
            settings |= {f"{key}.{option}": setting for option, setting in value.items() if option not in _NAMES}
        elif key == "trainer":
            settings |= {f"trainer.{option}": value[option] for option in _PLACEMENT if option in value}
        elif key not in _FREE:
            settings[key] = value
    return settings


def refuse_changes(before: dict[str, Any], now: dict[str, Any], anywhere: bool = False) -> None:
    """Refuse a change between two sets of chain settings. A key that only one release knows is no change.

    With `anywhere` the chains will not run again, so the devices do not matter.
    """
    # A class of one's own has its own default for an option that is left out, so that is a change too.
    own = tuple(f"{group}." for group in COMPONENTS if "." not in str(before.get(f"{group}._target_", ".")))
    unset = {key: "its default" for key in (*before, *now) if key.startswith(own)}
    before, now = before | {key: value for key, value in unset.items() if key not in before}, unset | now
    for key, value in before.items():
        if anywhere and key.startswith("trainer."):
            continue
        if current_target(now.get(key, value)) != current_target(value):
            raise InputError(
                f"Cannot resume with a different {key.removesuffix('._target_')}: the run has {value!r}, and "
                f"{now[key]!r} would change the chain. Start a new run for that. A resumed run may change "
                "ess, iterations, max_iterations, level, derive, test, means, logger and callbacks."
            )


def _select(config: Config, key: str) -> Any:
    block, dot, rest = key.partition(".")
    node = config.get(block)
    if not dot or not isinstance(node, dict):
        return node
    return node[rest] if rest in node else _select(node, rest)


def _completed(saved: Config) -> Config:
    """Give the keys that were added since a run was saved their defaults."""
    config = copy.deepcopy(keys_of("config") | {"estimator": default_of("estimator")} | saved)
    for block, defaults in (("read", keys_of("config")["read"]), ("trainer", keys_of("trainer/cpu"))):
        if isinstance(config.get(block), dict):
            config[block] = defaults | config[block]
    for group in COMPONENTS:
        if isinstance(node := config.get(group), dict) and "_target_" in node:
            config[group] = copy.deepcopy(defaults_for(group, node["_target_"])) | node
    return config
