"""Standard input as a table. It can be read only once, so its bytes are kept."""

import sys
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.files import scratch_folder
from efi_lightning.tables.limits import MAX_FILE_BYTES

STDIN = "-"


def standard_input() -> bytes:
    """All that was piped to this process."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("data=- reads standard input, but nothing is piped to it. Write: cat table.csv | efi ...")
    content = _drained(sys.stdin)
    if not content:
        raise InputError("data=- reads standard input, which is empty. Check the command that should write to it.")
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"Standard input is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    return content


@lru_cache(maxsize=1)
def _drained(stream: IO[Any]) -> bytes:
    content = bytearray()
    while len(content) <= MAX_FILE_BYTES and (part := getattr(stream, "buffer", stream).read(1 << 20)):
        content += part.encode() if isinstance(part, str) else part
    return bytes(content)


def kept_copy(path: Path) -> Path:
    """Save standard input at `path`, unless an earlier part of the same run has done so."""
    if not path.exists():
        with scratch_folder(path.parent) as scratch:
            (scratch / path.name).write_bytes(standard_input())
            (scratch / path.name).replace(path)
    return path
