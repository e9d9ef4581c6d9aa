"""The append-only file of draws beside a checkpoint, thanks to which a save costs only what is new."""

import io
import os
import re
import uuid
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError

Block = dict[str, Tensor]
PATTERN = "draws-*.bin"
_KEYS = ("draws", "iterations")


@dataclass(frozen=True)
class DrawFile:
    """What a checkpoint vouches for: the first `size` bytes of a file of `.npy` arrays, two for each block.

    Bytes past `size` are left over from a save that did not complete, and the next save writes over them.
    """

    name: str = field(default_factory=lambda: PATTERN.replace("*", uuid.uuid4().hex[:8]))
    blocks: int = 0
    size: int = 0
    crc: int = 0

    def extended(self, directory: Path, blocks: list[Block]) -> "DrawFile":
        """Write those of the blocks that the file does not hold yet."""
        buffer = io.BytesIO()
        for block in blocks[self.blocks :]:
            for key in _KEYS:
                np.save(buffer, block[key].cpu().contiguous().numpy(), allow_pickle=False)
        new = buffer.getbuffer()
        with (directory / self.name).open("r+b" if self.size else "wb") as file:
            file.seek(self.size)
            file.write(new)
            file.flush()
            os.fsync(file.fileno())
        return replace(self, blocks=len(blocks), size=self.size + len(new), crc=zlib.crc32(new, self.crc))

    def read(self, directory: Path) -> list[Block]:
        path = directory / self.name
        if not re.fullmatch(r"draws-\w+\.bin", self.name) or not path.is_file():
            raise InputError(f"The checkpoint in {directory} is damaged: its draws, {self.name}, are missing.")
        content = path.read_bytes()[: self.size]
        if len(content) != self.size or zlib.crc32(content) != self.crc:
            raise InputError(f"The checkpoint in {directory} is damaged: {self.name} is not as it was written.")
        buffer = io.BytesIO(content)
        return [{key: torch.tensor(np.load(buffer, allow_pickle=False)) for key in _KEYS} for _ in range(self.blocks)]
