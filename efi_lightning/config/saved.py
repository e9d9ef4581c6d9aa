"""The config that a run folder holds."""

from pathlib import Path

import yaml

from efi_lightning.config.files import Config
from efi_lightning.core.errors import InputError
from efi_lightning.released import with_current_targets

# A finished run's results and config stay as they are until its extension finishes too.
EXTENSION = "checkpoints/extension.yaml"


def holds_run(folder: Path) -> bool:
    """Whether there is something to resume."""
    return (folder / "config.yaml").is_file()


def is_run_folder(folder: Path) -> bool:
    """Whether a folder that was named as one of configs was written by a run or a study, finished or not."""
    return (folder / "run.json").exists() or (holds_run(folder) and (folder / "checkpoints").is_dir())


def saved_config(folder: Path) -> Config:
    """The config that the run was last started with."""
    if not holds_run(folder):
        cause = "it holds no config.yaml" if folder.is_dir() else "there is no such folder"
        raise InputError(f"Cannot resume {folder}: {cause}.")
    return read_config(folder / EXTENSION if (folder / EXTENSION).exists() else folder / "config.yaml")


def read_config(path: Path) -> Config:
    """A saved config as plain data: nothing in it is interpolated or run."""
    try:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeDecodeError):
        config = None
    if not isinstance(config, dict) or "formula" not in config or not isinstance(config.get("model"), dict):
        raise InputError(f"{path} is damaged, or is not the config of a run.")
    return with_current_targets(config)
