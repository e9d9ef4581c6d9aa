"""A file's own columns, to stand beside results that were computed from its rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from efi_lightning.tables.table import Source, read_table


def input_columns(source: Source, read_options: Mapping[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """One row for each row that a prediction has, and the notices of the reading.

    Numbers are plain, whatever their decimal mark or currency was. All else is as written, a code such as 007 too.
    """
    table = read_table(source, True, **read_options)
    written = read_table(source, True, **{**read_options, "text": list(table.frame), "missing": None}).frame
    columns = {}
    for name, values in table.frame.items():
        text = written[name]
        if values.dtype.kind not in "iuf" or name in table.doubts or _holds_codes(text, values):
            columns[name] = text
        else:
            whole = (values.dropna() % 1 == 0).all() and values.abs().max() < 2**53
            columns[name] = values.astype("Int64") if whole else values
    return pd.DataFrame(columns), table.notices


def _holds_codes(text: pd.Series, values: pd.Series) -> bool:
    """Whether the number would lose a leading zero, or digits past a float's."""
    return bool(text[values.notna()].astype(str).str.fullmatch(r"0\d+|\d{16,}").any())
