"""A predictor as numbers and back, where a date counts days from the column's first."""

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)


def is_measured(column: pd.Series) -> bool:
    """Whether it holds numbers, dates or durations."""
    return column.dtype.kind in "iufmM"


def as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mM":
        column = (column - column.min() if column.dtype.kind == "M" else column) / _DAY
    return column.to_numpy(np.float64)


def as_cells(numbers: np.ndarray, column: pd.Series) -> np.ndarray | pd.Index:
    """Undo `as_numbers` of this column."""
    if column.dtype.kind not in "mM":
        return numbers
    durations = pd.to_timedelta(numbers, unit="D")
    return column.min() + durations if column.dtype.kind == "M" else durations


def axis_label(name: str, column: pd.Series) -> str:
    if column.dtype.kind == "M":
        return f"{name}, in days since {column.min():%Y-%m-%d}"
    return f"{name}, in days" if column.dtype.kind == "m" else name
