"""CSV files in which users' text stays text when a spreadsheet opens them."""

import re
from pathlib import Path

import pandas as pd

from efi_lightning.core.files import write_text

_FORMULA_START = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame, path: str | Path, *, index: bool = False) -> None:
    """Write `csv_text` atomically, as UTF-8."""
    write_text(csv_text(frame, index=index), path)


def csv_text(frame: pd.DataFrame, *, index: bool = False) -> str:
    """The table as CSV, with an apostrophe before any text that a spreadsheet would take for a formula.

    Numbers keep their full precision, other text is untouched, and a missing value is an empty cell.
    """
    table = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [_defused(cell) for cell in table.iloc[:, position]]
            table.isetitem(position, pd.Series(cells, index=table.index, dtype=object))
    table.columns = [_defused(name) for name in table.columns]
    text = table.to_csv(index=False, lineterminator="\n")
    # Python 3.11 quotes a carriage return in a cell only when the lines end in one too.
    return table.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text


def _defused(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA_START.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
