"""A study's checked config, from what was typed and from any saved run or study that it names."""

from collections.abc import Sequence
from pathlib import Path

from efi_lightning.config import resume
from efi_lightning.config.check import absolute, check
from efi_lightning.config.files import Config, keys_of
from efi_lightning.config.saved import read_config, saved_config
from efi_lightning.config.text import parse_list
from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_number
from efi_lightning.simulation.recipe import Recipe, true_values

HIGHEST_LEVEL = 0.999
_COUNTS = {"replicates": (1, 10**7), "folds": (2, 10**6), "batch": (1, 10**4), "replicate_chains": (1, 10**4)}


def configure(given: Config, keys: Sequence[str], fitted: Config | None = None) -> Config:
    """The checked config.

    Args:
        given: The defaults of conf/study.yaml with the user's settings.
        keys: The dotted keys that the user set.
        fitted: The config of a fit in memory, which stands for `run`.
    """
    if given.get("resume") is not None:
        saved = saved_config(Path(absolute(str(given["resume"]))))
        if "replicates" not in saved:
            raise InputError(f"{given['resume']} holds a fit. Simulate from it with run=, or continue it with efi fit.")
        return checked(resume.with_changes(keys_of("study") | saved, given, keys))
    if given.get("run") is not None:
        place = Path(absolute(str(given["run"])))
        if not (place / "run.json").is_file():
            raise InputError(f"run must name the folder of a finished fit, and {place} is not one.")
        fitted = read_config(place / "config.yaml")
    if fitted is None:
        return checked(given)
    if "experiment" in keys:
        raise InputError("A study simulates from a run or from an experiment. Leave out one of them.")
    fresh = keys_of("study") | {"simulate": None, "data": None, "logger": given.get("logger")}
    return checked(
        resume.with_changes(fitted | fresh | {key: given.get(key) for key in ("trainer", "callbacks")}, given, keys)
    )


def checked(config: Config) -> Config:
    """`check`, and the keys that only a study has."""
    config = check(config, "study")
    for key, (least, most) in _COUNTS.items():
        check_number(key, config[key], least=least, most=most, whole=True, optional=keys_of("study")[key] is None)
    if config["level"] > HIGHEST_LEVEL:
        raise InputError(f"A study's level may be at most {HIGHEST_LEVEL}, not {config['level']}.")
    names = parse_list(config["baselines"]) if isinstance(config["baselines"], str) else config["baselines"]
    if names is not None and not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError(f"baselines must be a list of names, such as [ols,exact], not {names!r}.")
    Recipe.of(config["simulate"], config["seed"])
    return config | {
        "baselines": names,
        "truth": None if config["truth"] is None else true_values("truth", config["truth"]),
        "run": None if config["run"] is None else absolute(str(config["run"])),
    }
