"""Gaps that cost most of the rows, and labels that are written only on the first row of their block."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from efi_lightning.core.suggest import quoted
from efi_lightning.tables.table import Table

_FEWEST_EMPTY = 0.25  # of a column's cells, for them to be taken for merged cells


def lost_to_gaps(table: Table, gaps: dict[str, int], lost: float, labels: Collection[str]) -> str | None:
    """What follows the count of the dropped rows, if that deserves a warning.

    Args:
        gaps: The number of gaps in each used column that has any.
        lost: The share of the rows that were dropped.
        labels: The columns that the formula takes as categories or groups.
    """
    if lost < _FEWEST_EMPTY:
        return None
    if merged := [name for name in gaps if _is_merged(table.frame[name], name in labels)]:
        names = ", ".join(dict.fromkeys([*table.options.fill, *merged]))
        setting = f"[{names}]" if names.isidentifier() else f'"[{names}]"'
        return (
            f"{'Most' if lost > 0.5 else 'Many'} rows lack a label in {' and '.join(map(quoted, merged))}, as under "
            f"merged cells. If each belongs to the label above it, set read.fill={setting}."
        )
    if lost <= 0.5:
        return None
    worst = max(gaps, key=gaps.__getitem__)
    return (
        f"That is most of the table, and the rest may not be typical of it. If an empty cell of {quoted(worst)} has a "
        "meaning, such as 0, write that in. Otherwise see whether the model can do without that column."
    )


def _is_merged(column: pd.Series, is_label: bool) -> bool:
    """Whether the first row has a value, and each later value starts a new block."""
    places = np.flatnonzero(column.notna().to_numpy())
    if len(places) < 2 or places[0] or len(places) > (1 - _FEWEST_EMPTY) * len(column):
        return False
    codes = pd.factorize(column.iloc[places])[0]
    sizes = np.diff(places, append=len(column))
    regular = np.ptp(sizes) == 0
    if column.dtype.kind != "O" and not is_label:
        return bool(regular and len(places) > 2)  # Measurements all differ anyway.
    return bool(codes.max() == len(codes) - 1 or (np.diff(codes).all() and (regular or sizes.min() > 1)))
