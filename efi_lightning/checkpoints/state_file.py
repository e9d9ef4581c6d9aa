"""Writing and reading `last.ckpt`."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from efi_lightning.checkpoints.draw_file import DrawFile
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import FORMAT_VERSION, scratch_folder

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


def refuse_changed_data(saved_hash: str, now_hash: str) -> None:
    if saved_hash != now_hash:
        raise InputError(
            "The data have changed since this run began, so its chains cannot go on. "
            "Name the original table with data=, or start a new run."
        )
