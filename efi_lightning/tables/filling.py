"""read.fill: empty cells take the value above them, as merged cells show it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from efi_lightning.tables.cells import Parsed


def filled(column: Parsed, empty: np.ndarray) -> tuple[Parsed, int]:
    """The column with its `empty` cells filled, and how many got a value. A cell that says NA is not empty."""
    above = np.maximum.accumulate(np.where(empty, 0, np.arange(len(empty))))

    def taken(values: pd.Series) -> pd.Series:
        return values.iloc[above].reset_index(drop=True)

    choices = column.choices and {mark: taken(values) for mark, values in column.choices.items()}
    values, written = (None if each is None else taken(each) for each in (column.values, column.written))
    return replace(column, values=values, written=written, choices=choices), int((empty & ~empty[above]).sum())
