"""Writing and reading `last.ckpt`, and the stamp in it that says which run it belongs to."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from efi_lightning.config.files import Config
from efi_lightning.errors import InputError
from efi_lightning.results.files import scratch_folder
from efi_lightning.results.storage import FORMAT_VERSION
from efi_lightning.runs.draw_file import DrawFile
from efi_lightning.runs.model_choice import file_hash
from efi_lightning.runs.resume import chain_settings, refuse_changes

STAMP = "efi_run"
DRAW_FILE = "efi_draw_file"
COLLECTOR = "DrawCollector"


def write(checkpoint: dict[str, Any], path: Path) -> None:
    """Replace the checkpoint atomically. On failure the previous one stays as it was."""
    # torch.save would report a full disk as an obscure RuntimeError, so it does not get the file itself.
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    with scratch_folder(path.parent) as scratch:
        with (scratch / path.name).open("wb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        (scratch / path.name).replace(path)


def read(path: Path) -> dict[str, Any]:
    """Open a run's checkpoint without running anything from it. Refuses damage and newer formats."""
    content = io.BytesIO(path.read_bytes())
    try:
        # torch.load does not compare the archive's checksums, so a flipped bit would become a different chain.
        if zipfile.ZipFile(content).testzip() is not None:
            raise ValueError("a checksum does not match")
        content.seek(0)
        checkpoint = torch.load(content, map_location="cpu", weights_only=True)
        version = int(checkpoint[STAMP]["format_version"])
    except Exception as error:  # Damage can surface as almost any error.
        raise InputError(
            f"The checkpoint {path} is damaged, or is not a run's ({type(error).__name__}). "
            "Delete it to start this run again from its config."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {path} has a newer format, version {version}, and this version of EFI Lightning "
            f"reads version {FORMAT_VERSION}. Upgrade EFI Lightning to resume it."
        )
    return checkpoint


def attach_draws(checkpoint: dict[str, Any], path: str | Path) -> None:
    """Put the draws that lie beside a checkpoint back into its collector's state."""
    if DRAW_FILE in checkpoint and "blocks" not in (state := checkpoint["callbacks"][COLLECTOR]):
        state["blocks"] = DrawFile(**checkpoint[DRAW_FILE]).read(Path(path).parent)


def make_stamp(config: Config, data_hash: str) -> dict[str, Any]:
    """What must be the same for a checkpoint to be continued."""
    return {
        "format_version": FORMAT_VERSION,
        "data_hash": data_hash,
        "model_hash": file_hash(config["model"]["file"]) if "file" in config["model"] else None,
        "settings": chain_settings(config),
    }


def refuse_other_run(saved: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse to continue a checkpoint whose stamp differs."""
    refuse_changes(saved["settings"], now["settings"])
    refuse_changed_data(saved["data_hash"], now["data_hash"])
    if saved["model_hash"] and now["model_hash"] and saved["model_hash"] != now["model_hash"]:
        raise InputError("The model file has changed since this run began. Restore it, or start a new run.")


def refuse_changed_data(saved_hash: str, now_hash: str) -> None:
    if saved_hash != now_hash:
        raise InputError(
            "The data have changed since this run began, so its chains cannot go on. "
            "Name the original table with data=, or start a new run."
        )
