"""The file formats. Each module of this package that lists some in `FORMATS` is found, so a new one is one file."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.tables.layout import Grid
from efi_lightning.tables.options import ReadOptions

START_BYTES = 1024


@dataclass
class Stored:
    """The table of a file that stores each column's type.

    Attributes:
        frame: The values.
        detected: Phrases that say what was found.
        notices: Whole sentences that say more.
    """

    frame: pd.DataFrame
    detected: list[str]
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes:
        recognises: Judges by the path and the first `START_BYTES`.
        read: Gives cells of text, in which the table is still to be found, or typed columns.
        has_parts: Whether read.sheet has a meaning.
        rank: Formats are tried from the lowest rank. A signature ranks 0, and anything that is more of a guess higher.
    """

    recognises: Callable[[Path, bytes], bool]
    read: Callable[[Path, ReadOptions], Grid | Stored]
    has_parts: bool = False
    rank: int = 0


def starts_with(*signatures: bytes) -> Callable[[Path, bytes], bool]:
    """Recognise a format by its first bytes."""
    return lambda _, start: start.startswith(signatures)


def read_file(path: Path, options: ReadOptions) -> Grid | Stored:
    """Read a file in the format that its content shows."""
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    found = next(candidate for candidate in _formats() if candidate.recognises(path, start))
    if options.sheet is not None and not found.has_parts:
        raise InputError("read.sheet is set, but it is not an .xlsx, .xls or .ods workbook, or a .zip of tables.")
    return found.read(path, options)


@cache
def _formats() -> list[Format]:
    names = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)], f"{__package__}."))
    found = [entry for name in names for entry in getattr(importlib.import_module(name), "FORMATS", ())]
    return sorted(found, key=lambda entry: entry.rank)
