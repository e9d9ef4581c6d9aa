"""Which settings a resumed run takes from its folder, and which of them may change."""

import copy
from collections.abc import Iterable
from typing import Any

from efi_lightning.config.files import COMPONENTS, Config, keys_of, options
from efi_lightning.config.keywords import assign
from efi_lightning.core.errors import InputError
from efi_lightning.released import current_target

# These say when to stop, what to report or where things are. The table is compared by its hash instead.
_FREE: tuple[str, ...] = ("ess", "iterations", "max_iterations", "level", "derive", "test", "means")
_FREE += ("data", "read", "output", "resume", "quiet")
_FREE_BLOCKS = ("logger", "trainer.checkpoint_seconds")


def with_changes(saved: Config, given: Config, keys: Iterable[str], runs_model: bool = True) -> Config:
    """A saved config with the keys that the user has now set.

    Args:
        saved: The config from a run folder.
        given: The defaults with the user's settings.
        keys: The dotted keys that the user set.
        runs_model: Whether the result will be run, so that the user must have named any model of their own.
    """
    keys = sorted(keys, key=lambda key: key.count("."))  # A choice of group comes before its options.
    if "experiment" in keys:
        return given
    if runs_model and "_target_" not in saved["model"] and not {"model", "model.file"} & set(keys):
        name = saved["model"].get("file") or f"FILE.py:{saved['model'].get('object')}"
        name = "network, with its model.module keys" if "module" in saved["model"] else name
        raise InputError(
            f"This run has a model of its own, and a model's code runs only when you name it. Add model={name}"
        )
    config = _completed(saved) | {"output": None, "resume": None, "quiet": given["quiet"]}
    if "ess" in keys:
        config["iterations"] = None  # Otherwise a saved count of iterations would overrule the new target.
    for key in keys:
        assign(config, key, _select(given, key))
    return config


def chain_settings(config: Config) -> dict[str, Any]:
    """The settings that determine the draws, by dotted key."""
    settings: dict[str, Any] = {}
    for key, value in config.items():
        if key in (*COMPONENTS, "trainer"):
            settings |= {f"{key}.{option}": setting for option, setting in value.items()}
        elif key not in _FREE:
            settings[key] = value
    # A model of one's own is known by its class, wherever its file lies now.
    own = settings.pop("model.file", None) or settings.pop("model.object", None)
    if own:
        settings = {"model._target_": str(own).rpartition(":")[2]} | settings
    return {key: value for key, value in settings.items() if key not in _FREE_BLOCKS}


def refuse_changes(before: dict[str, Any], now: dict[str, Any], anywhere: bool = False) -> None:
    """Refuse a change between two sets of chain settings. A key that only one release knows is no change.

    With `anywhere` the chains will not run again, so the devices do not matter.
    """
    for key, value in before.items():
        if anywhere and key.startswith("trainer."):
            continue
        if current_target(now.get(key, value)) != current_target(value):
            raise InputError(
                f"Cannot resume with a different {key.removesuffix('._target_')}: the run has {value!r}, and "
                f"{now[key]!r} would change the chain. Start a new run for that. A resumed run may change "
                "ess, iterations, max_iterations, level, derive, test, means and logger."
            )


def _select(config: Config, key: str) -> Any:
    block, dot, rest = key.partition(".")
    node = config.get(block)
    if not dot or not isinstance(node, dict):
        return node
    return node[rest] if rest in node else _select(node, rest)


def _completed(saved: Config) -> Config:
    """Give the keys that were added since a run was saved their defaults."""
    config = copy.deepcopy(keys_of("config") | saved)
    for block, defaults in (("read", keys_of("config")["read"]), ("trainer", keys_of("trainer/cpu"))):
        if isinstance(config.get(block), dict):
            config[block] = defaults | config[block]
    for group in COMPONENTS:
        node = config.get(group)
        for defaults in (keys_of(f"{group}/{option}") for option in options(group)):
            if isinstance(node, dict) and "_target_" in node and defaults.get("_target_") == node["_target_"]:
                node.update(copy.deepcopy({key: value for key, value in defaults.items() if key not in node}))
    return config
