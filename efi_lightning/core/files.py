"""Writing a file so that a reader sees the old one or the new one, never a part."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FORMAT_VERSION = 1  # of run folders and checkpoints


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder that is removed afterwards, on the same disk as `parent` so that renaming out of it is atomic.

    Unlike `tempfile`'s, it has the user's usual permissions, which matters when the folder itself is renamed.
    """
    folder = parent / f".partial-{uuid.uuid4().hex[:12]}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_text(text: str, path: str | Path) -> None:
    """Write UTF-8 text atomically."""
    path = Path(path)
    with scratch_folder(path.parent) as scratch:
        with (scratch / path.name).open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        (scratch / path.name).replace(path)
