"""Dates that a file holds as numbers: a spreadsheet's count of days, or digits such as 20240331."""

from collections.abc import Iterable

import pandas as pd

from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.slips.wording import named
from efi_lightning.tables.table import Table

_DATES = "date day dt datum fecha dob timestamp datetime"
_SERIALS = (20_000, 60_000)  # from 1954 to 2064
_DIGITS = (19_000_101, 21_001_231)
_SPREADSHEET_ORIGIN = pd.Timestamp("1899-12-30")


def dates_as_numbers(table: Table, names: Iterable[str]) -> list[str]:
    """`names` are the columns that are read as numbers."""
    warnings = []
    for name in names:
        column = table.frame[name]
        if column.dtype.kind not in "if" or not named(name, _DATES):
            continue
        low, high = column.min(), column.max()
        if _SERIALS[0] < low <= high < _SERIALS[1]:
            date, harm = _SPREADSHEET_ORIGIN + pd.Timedelta(days=int(low)), "that counts days from 1900"
        elif _DIGITS[0] <= low <= high <= _DIGITS[1]:
            date, harm = pd.to_datetime(str(int(low)), errors="coerce"), "that jumps at the end of each month"
        else:
            continue
        if not pd.isna(date):
            warnings.append(
                f"{quoted(name)} looks like dates, with {int(low)} for {date:%Y-%m-%d}, but it is taken as a number "
                f"{harm}. If it holds dates, write them as {date:%Y-%m-%d}."
            )
    return warnings
