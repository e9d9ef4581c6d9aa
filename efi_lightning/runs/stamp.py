"""The stamp in a checkpoint, which says what run it belongs to."""

from typing import Any

from efi_lightning.checkpoints.state_file import refuse_changed_data
from efi_lightning.config.files import Config
from efi_lightning.config.resume import chain_settings, refuse_changes
from efi_lightning.config.targets import code_digests, refuse_changed_code
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import FORMAT_VERSION
from efi_lightning.inputs.model_choice import file_hash


def make_stamp(config: Config, data_hash: str) -> dict[str, Any]:
    """What must be the same for a checkpoint to be continued."""
    return {
        "format_version": FORMAT_VERSION,
        "data_hash": data_hash,
        "model_hash": file_hash(config["model"]["file"]) if "file" in config["model"] else None,
        "code_hashes": code_digests(config),
        "settings": chain_settings(config),
    }


def refuse_other_run(saved: dict[str, Any], now: dict[str, Any], anywhere: bool) -> None:
    """Refuse to continue a checkpoint whose stamp differs."""
    refuse_changes(saved["settings"], now["settings"], anywhere)
    refuse_changed_data(saved["data_hash"], now["data_hash"])
    refuse_changed_code(saved.get("code_hashes", {}), now["code_hashes"])
    if saved["model_hash"] and now["model_hash"] and saved["model_hash"] != now["model_hash"]:
        raise InputError("The model file has changed since this run began. Restore it, or start a new run.")
