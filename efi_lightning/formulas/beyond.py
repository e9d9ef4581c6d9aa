"""Cells such as `<0.5` and `>200`, which say that a value lies beyond a limit."""

import numpy as np

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.tables.cells import is_word
from efi_lightning.tables.table import Table, read_table

BELOW, ABOVE, UNDETECTED = -1, 1, 2
SIGN = r"([<>]=?|[≤≥])\s*"
_UNDETECTED = r"(?i)n\.?d\.?|bdl|blq|bql|not detected|(<\s*)?(l?lo[dq]|m?dl)"


def read_limits(table: Table, name: str, kept: np.ndarray) -> np.ndarray | None:
    """Turn a column with such cells into numbers, and return each row's side. None if it has no such cells.

    A cell such as `ND` is UNDETECTED, and gets the column's least number so that it is not a gap.
    """
    column = table.frame[name]
    if column.dtype.kind != "O":
        return None
    text = column.astype(object).reset_index(drop=True).astype("string").where(kept)
    undetected = text.str.fullmatch(_UNDETECTED).fillna(False).to_numpy(bool)
    signs = text.str.extract(f"^{SIGN}")[0].str[0]
    sides = np.where(undetected, UNDETECTED, ABOVE * signs.isin([">", "≥"]) + BELOW * signs.isin(["<", "≤"]))
    if not sides.any():
        return None
    bare = text.mask(undetected).str.replace(f"^{SIGN}", "", regex=True)
    marks = {"decimal": table.options.decimal, "thousands": table.options.thousands}
    numbers = read_table(bare.to_frame(name), True, **marks)
    numbers.require([name])
    values = numbers.frame[name]
    if values.dtype.kind not in "iuf" or values.isna().all():
        row = int(bare.fillna("0").map(is_word).to_numpy(bool).argmax())
        raise InputError(
            f"Column {quoted(name)} must hold numbers, or limits such as '<0.5', written in one way, but "
            f"{table.where(row)} has {quoted(text[row])}. Correct it, or add it to read.missing if it marks a gap."
        )
    filled = np.where(undetected, values.min(), values.to_numpy(np.float64))
    table.frame = table.frame.assign(**{name: filled})
    return sides
