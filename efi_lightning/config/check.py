"""Refuses unknown keys and impossible values before any work. Components judge their own values when built."""

import copy
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from efi_lightning.config import targets, trainer
from efi_lightning.config.components import is_built_in
from efi_lightning.config.files import (
    COMPONENTS,
    GROUPS,
    Config,
    default_of,
    defaults_for,
    group_keys,
    keys_of,
    options,
)
from efi_lightning.config.text import parse_list, parse_mapping, split
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.released import with_current_targets
from efi_lightning.tables.options import ReadOptions
from efi_lightning.tables.stdin import STDIN

NO_FLOAT64 = "Apple's GPUs (mps) have no float64 arithmetic, which EFI needs."
METHODS = ("auto", "efi", "exact", "simulation")
# Words that people bring from the paper or from other libraries, which no spelling check would find.
_SYNONYMS = {"lambda": "lam", "lambda_": "lam", "draws": "iterations", "random_state": "seed", "file": "data"}
_SYNONYMS |= {"family": "model", "weight": "weights", "conf_level": "level", "p0": "start"}
_CURES = {
    "alpha": "Use level, which is 1 - alpha.",
    "offset": "Write it in the formula, as in y ~ x + offset(log(t)).",
    "exposure": "Write it in the formula, as in y ~ x + offset(log(t)).",
    "groups": "Write a random effect in the formula, as in y ~ x + (1 | group).",
    "random": "Write a random effect in the formula, as in y ~ x + (1 | group).",
    **dict.fromkeys(("cluster", "re_formula"), "Write a random effect in the formula, as in y ~ x + (1 | group)."),
    **dict.fromkeys(("yi", "vi", "V"), "Write it in the formula, as in measured(yi, sqrt(vi)) ~ 1."),
    "sei": "Write it in the formula, as in measured(yi, sei) ~ 1.",
    "mods": "Write them in the formula, as in measured(yi, sqrt(vi)) ~ x.",
    "dispformula": "Write it in the formula, as in y ~ x; sigma ~ x, or shape ~ x for counts.",
    "ziformula": "Set model.zeros=inflated, and write it in the formula, as in y ~ x; zero ~ x.",
    "correlation": "Correlated errors are not supported. For rows that share a group, add (1 | group) to the formula.",
    "dist": "Use model=survival with model.law.",
    "REML": "There is nothing to choose: the intervals allow for the estimated coefficients, as REML's do.",
    **dict.fromkeys(("freq_weights", "fweights", "freq"), "Use frequencies."),
    "var_weights": "Use weights.",
    "priors": "There is no prior to choose. bounds limits a parameter.",
}
_IN_THE_TABLE = {
    "weights": 'weights must name a column, as in weights="w". Add the values to the table first.',
    "frequencies": 'frequencies must name a column, as in frequencies="count". Add the values to the table first.',
    "subset": 'subset must be a condition, as in subset="x > 3". Or pass the rows that you want as the table.',
}
_READ_LISTS = ("names", "missing", "text", "fill")
# Since the first release, whose configs lack them.
_ADDED = ("weights", "frequencies", "subset", "bounds", "fixed", "test", "means", "compile", "simulations")

Rule = tuple[Callable[[Any], bool], str]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf


def _whole(low: int, high: int = 10**12) -> Rule:
    return (
        lambda value: _is_number(value) and value == int(value) and low <= value <= high,
        f"a whole number from {low} to {high:,}",
    )


_POSITIVE: Rule = (lambda value: _is_number(value) and value > 0, "a number above 0")
_NOT_NEGATIVE: Rule = (lambda value: _is_number(value) and value >= 0, "a number that is 0 or more")
_SWITCH: Rule = (lambda value: isinstance(value, bool), "true or false")
_TEXT: Rule = (lambda value: isinstance(value, str) and bool(value.strip()) and "\0" not in value, "text")
_COUNTS = {
    "chains": _whole(1, 10_000),
    "iterations": _whole(1),
    "max_iterations": _whole(1),
    "simulations": _whole(1),
    "seed": _whole(0, 2**63 - 1),
}
_RULES: dict[str, Rule] = {
    **_COUNTS,
    **dict.fromkeys(("data", "formula", "weights", "frequencies", "subset", "means", "output", "resume"), _TEXT),
    **dict.fromkeys(("precondition", "compile", "quiet", "trust"), _SWITCH),
    "eta": _NOT_NEGATIVE,
    "lam": _POSITIVE,
    "ess": _POSITIVE,
    "level": (lambda value: _is_number(value) and 0 < value < 1, "between 0 and 1, such as 0.95"),
}
_TRAINER_RULES: dict[str, Rule] = {
    "accelerator": (lambda value: value in ("cpu", "cuda", "gpu"), "cpu or cuda"),
    "devices": _whole(1, 1024),
    "num_nodes": _whole(1, 1024),
    "checkpoint_seconds": _NOT_NEGATIVE,
}
_LOGGER_RULES: dict[str, Rule] = {
    "backend": (lambda value: value in ("csv", "wandb", "tensorboard"), "csv, wandb or tensorboard"),
    "every": _whole(1),
    "offline": _SWITCH,
    "timeout": _POSITIVE,
}


def check(config: Config, name: str = "config") -> Config:
    """A copy of the config with typed lists and mappings read and paths made absolute.

    Args:
        config: A plain config.
        name: The file in conf/ that it was composed from, which may add top-level keys to `config`'s.

    Raises:
        InputError: A key is unknown or missing, or a value is impossible.
    """
    config = with_current_targets(copy.deepcopy(config))
    config |= {key: None for key in _ADDED if key not in config}
    config |= {"trust": config.get("trust", False), "callbacks": config.get("callbacks") or {}}
    config.setdefault("estimator", copy.deepcopy(default_of("estimator")))
    _check_keys(config, {**keys_of("config"), **keys_of(name)})
    if config["compile"] == "auto":
        config["compile"] = None
    for key, cure in _IN_THE_TABLE.items():
        if isinstance(config[key], list | dict):
            raise InputError(cure)
    for key, rule in _RULES.items():
        if config[key] is not None or keys_of("config")[key] is not None:
            _check_value(key, config[key], rule)
    _check_trainer(config["trainer"])
    _check_logger(config.get("logger"))
    config["callbacks"] = _callbacks(config["callbacks"])
    for key, target in targets.outside(config).items():
        if key != "model":
            targets.check_name(key, target)
    if config["method"] not in METHODS:
        hint = nearest(str(config["method"]), METHODS)
        raise InputError(f"method must be auto, efi, exact or simulation, not {config['method']!r}.{hint}")

    config.update({key: int(config[key]) for key in _COUNTS if config[key] is not None})
    config["start"] = _numbers("start", _mapping("start", config["start"]))
    if isinstance(config["fixed"], str) and "~" in config["fixed"]:
        raise InputError(
            'fixed holds parameters at known values, as in fixed="{sigma: 0.5}". '
            "Write nlme's fixed effects in the formula."
        )
    config["fixed"] = _numbers("fixed value", _mapping("fixed", config["fixed"]))
    config["derive"] = _derive(_mapping("derive", config["derive"]))
    config["bounds"] = _bounds(_mapping("bounds", config["bounds"]))
    config["test"] = _hypotheses(config["test"])
    config["read"] = read_block(config["read"])
    # A run must find its table again from any working directory.
    paths = [key for key in ("data", "output", "resume") if config[key] and (key, config[key]) != ("data", STDIN)]
    config.update({key: absolute(config[key]) for key in paths})
    return config


def read_block(block: Any) -> Config:
    """The options for reading a table, with typed lists read."""
    if not isinstance(block, dict):
        raise InputError(f"read must be a block of options, as in read.sheet=Results, not {block!r}.")
    refuse_unknown(block, keys_of("config")["read"], "read.")
    lists = {key: parse_list(block[key]) for key in _READ_LISTS if isinstance(block.get(key), str)}
    ReadOptions.checked(block | lists)
    return block | lists


def absolute(path: str) -> str:
    """An absolute path. Shells do not all expand the `~` of `data=~/table.csv`, so it is done here."""
    return str((Path(path).expanduser() if path.startswith("~/") else Path(path)).absolute())


def refuse_unknown(keys: Iterable[str], known: Iterable[str], block: str = "", elsewhere: Iterable[str] = ()) -> None:
    """Refuse the first key that is not known, with the nearest one that is."""
    known = list(known)
    public = [f"{block}{key}" for key in known if not key.startswith("_")]
    for key in keys:
        if key in known:
            continue
        if not block and key in _CURES:
            raise InputError(f"There is no key {key!r}. {_CURES[key]}")
        meant = [other for other in (*public, *elsewhere) if other.rpartition(".")[2] == _SYNONYMS.get(key, key)]
        spelling = nearest(str(key), known).replace("'", f"'{block}", 1)
        hint = f" Did you mean {meant[0]!r}?" if meant else spelling
        listing = f" The keys here are {', '.join(public)}." if public else f" This {block[:-1]} has no options."
        raise InputError(f"There is no key {block + str(key)!r}.{hint or listing}")


def _check_keys(config: Config, defaults: Config) -> None:
    blocks = [block for block in ("read", *GROUPS) if isinstance(config.get(block), dict)]
    nested = [f"{block}.{key}" for block in blocks for key in config[block]]
    refuse_unknown(config, [*defaults, *GROUPS], elsewhere=nested)
    for key in (*defaults, *COMPONENTS, "trainer"):
        if key not in config:
            raise InputError(f"The config needs {key!r}, which cannot be removed.")
    for block in ("read", *COMPONENTS, "trainer"):
        if block not in blocks:
            raise InputError(f"{block} must be a block of options, not {config[block]!r}.")
    refuse_unknown(config["read"], defaults["read"], "read.", elsewhere=defaults)
    for group in COMPONENTS:
        node = config[group]
        if is_built_in(node, group):
            if not (known := group_keys(group, node["_target_"])):
                choices = ", ".join(options(group))
                raise InputError(f"{node['_target_']!r} is not a {group} of this package. The choices are {choices}.")
            node |= {
                key: copy.deepcopy(value)
                for key, value in defaults_for(group, node["_target_"]).items()
                if key not in node
            }
        elif group == "model" and ("file" in node or "_target_" not in node):
            known = ["file"] if "file" in node else list(keys_of("model/network"))
        elif node.keys() & {"_target_", "object"}:
            continue  # A class of the user's own is asked for its settings when it is made.
        else:
            raise InputError(f"The {group} needs a class, as in {group}._target_=my_parts.Mine.")
        refuse_unknown(node, known, f"{group}.", elsewhere=defaults)


def _check_trainer(node: Config) -> None:
    if node.get("accelerator") == "mps":
        raise InputError(NO_FLOAT64 + " Use trainer=cpu.")
    for key in ("num_nodes", "checkpoint_seconds"):  # Earlier releases' configs, and users' own, may lack them.
        node.setdefault(key, keys_of("trainer/cpu")[key])
    if node.get("_target_") in ("lightning.Trainer", "lightning.pytorch.Trainer", "lightning.pytorch.trainer.Trainer"):
        del node["_target_"]
    if node.keys() - _TRAINER_RULES.keys():
        known = dict.fromkeys([*_TRAINER_RULES, *trainer.lightning_arguments()])
        refuse_unknown(node, known, "trainer.", elsewhere=keys_of("config"))
    for key, value in node.items():
        trainer.refuse_argument(key, value)
    for key, rule in _TRAINER_RULES.items():
        _check_value(f"trainer.{key}", node.get(key), rule)
    node.update({key: int(node[key]) for key in ("devices", "num_nodes")})


def _check_logger(node: Any) -> None:
    if node is None:
        return
    _check_value("logger", node, (lambda value: isinstance(value, dict), "csv, wandb, tensorboard or null"))
    node |= {key: value for key, value in keys_of("logger/csv").items() if key not in node}
    _check_value("logger.backend", node["backend"], _LOGGER_RULES["backend"])
    known = keys_of("logger/csv") | keys_of(f"logger/{node['backend']}")
    if "_target_" not in node:
        others = [key for key, value in node.items() if key not in known and not _names_class(value)]
        refuse_unknown(others, group_keys("logger", None), "logger.", elsewhere=keys_of("config"))
        for key in others:
            raise InputError(f"logger.{key} needs logger=wandb.")
    for key in known.keys() & _LOGGER_RULES.keys():
        _check_value(f"logger.{key}", node.get(key), _LOGGER_RULES[key])
    node.update({key: node.get(key) for key in known})


def _callbacks(block: Any) -> Config:
    """By name. One that is set to null is left out."""
    example = "as in +callbacks.NAME._target_=my_parts.Mine"
    if not isinstance(block, dict):
        raise InputError(f"callbacks must be a block of named callbacks, {example}, not {block!r}.")
    for name in (name for name, node in block.items() if node is not None and not _names_class(node)):
        raise InputError(f"Each callback needs a name and a class, {example}, but callbacks.{name} has no _target_.")
    return {name: node for name, node in block.items() if node is not None}


def _names_class(node: Any) -> bool:
    return isinstance(node, dict) and bool(node.keys() & {"_target_", "object"})


def _check_value(key: str, value: Any, rule: Rule) -> None:
    holds, description = rule
    if not holds(value):
        raise InputError(f"{key} must be {description}, not {value!r}.")


def _mapping(key: str, value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        return parse_mapping(key, value)
    if value is not None and not isinstance(value, dict):
        raise InputError(f"{key} must map names to values, as in {{name: value}}, not {value!r}.")
    return {str(name): item for name, item in (value or {}).items()}


def _numbers(what: str, values: dict[str, Any]) -> dict[str, float] | None:
    numbers = {}
    for name, value in values.items():
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"The {what} of {name!r} must be a finite number, not {value!r}.")
        numbers[name.strip("`")] = number
    return numbers or None


def _derive(expressions: dict[str, Any]) -> dict[str, str] | None:
    for name, expression in expressions.items():
        _check_value(f"derive.{name}", expression, _TEXT)
    return expressions or None


def _hypotheses(value: Any) -> list[str | list[str]] | None:
    """Each item is one test. A list within the list is a joint one."""
    items = parse_list(value) if isinstance(value, str) and _is_bracketed(value) else value
    items = split(items) if isinstance(items, str) else items
    if items is not None and not isinstance(items, list):
        raise InputError(f'test must list hypotheses, as in test="[x = 0.55, a > b]", not {value!r}.')
    tests = [parse_list(item) if isinstance(item, str) and _is_bracketed(item) else item for item in items or []]
    for test in tests:
        for hypothesis in test if isinstance(test, list) and test else [test]:
            _check_value("each test", hypothesis, _TEXT)
    return [test.strip() if isinstance(test, str) else test for test in tests] or None


def _is_bracketed(text: str) -> bool:
    return text.strip().startswith("[") and text.strip().endswith("]")


def _bounds(values: dict[str, Any]) -> dict[str, list[float | None]] | None:
    bounds = {}
    for name, pair in values.items():
        try:
            ends = parse_list(pair) if isinstance(pair, str) else pair
            low, high = (
                default if str(end).lower() in ("none", "null", "") else float(end)
                for end, default in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise InputError(
                f"The bounds of {name!r} must be [low, high] with low below high, and null for no limit, not {pair!r}."
            )
        bounds[name.strip("`")] = [end if math.isfinite(end) else None for end in (low, high)]
    return bounds or None
