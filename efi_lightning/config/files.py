"""The YAML files that ship with the package, read as plain data."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package; a checkout holds it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

COMPONENTS = ("model", "inverse", "prior", "energy", "sampler", "schedule", "estimator")
GROUPS = (*COMPONENTS, "trainer", "logger", "callbacks", "experiment")


def options(group: str) -> list[str]:
    """The names that `group=` accepts."""
    folder = CONF / group
    return sorted(path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.yaml"))


@cache
def keys_of(name: str) -> Config:
    """What one file sets, such as `config` or `model/robust`, without Hydra's own entries. Do not modify it."""
    content = yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8")) or {}
    return {key: value for key, value in content.items() if key not in ("defaults", "hydra")}


def group_keys(group: str, target: str | None) -> list[str]:
    """The keys of a group's options that build `target`, or of all its options when the group builds nothing."""
    nodes = [keys_of(f"{group}/{option}") for option in options(group)]
    return list(dict.fromkeys(key for node in nodes if node.get("_target_") == target for key in node))


@cache
def default_option(group: str) -> str:
    choices = yaml.safe_load((CONF / "config.yaml").read_text(encoding="utf-8"))["defaults"]
    return next(choice[group] for choice in choices if group in choice)


def default_of(group: str) -> Config:
    """What a group sets when no option of it is chosen. Do not modify it."""
    return keys_of(f"{group}/{default_option(group)}")


def is_shipped(group: str, key: str, value: Any) -> bool:
    """Whether one of the group's options, or an experiment, gives the key this value."""
    nodes = [keys_of(f"{group}/{option}") for option in options(group)]
    nodes += [keys_of(f"experiment/{option}").get(group) or {} for option in options("experiment")]
    return any(key in node and node[key] == value for node in nodes)


def defaults_for(group: str, target: str) -> Config:
    """What the first option that builds `target` sets, if one does. Do not modify it."""
    nodes = (keys_of(f"{group}/{option}") for option in (default_option(group), *options(group)))
    return next((node for node in nodes if node.get("_target_") == target), {})
