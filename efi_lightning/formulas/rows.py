"""Which of a table's rows a fit uses: those in the subset, with no gap and with some weight."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.formulas.beyond import read_limits
from efi_lightning.formulas.calls import category, columns_in, columns_of, label
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.formula import ParsedEquation, only_categories
from efi_lightning.formulas.responses import frequencies_of
from efi_lightning.formulas.slips.gaps import lost_to_gaps
from efi_lightning.tables.table import Table, read_table


@dataclass
class Rows:
    """The used rows, and an account of the others.

    Attributes:
        frame: Their used columns, with cells such as `<0.5` as they were written.
        gaps: The number of gaps in each used column that has any.
        dropped: How many rows had a gap.
        losses: A sentence for each kind of row that was dropped.
    """

    columns: Columns
    frame: pd.DataFrame
    gaps: dict[str, int]
    dropped: int
    losses: list[str]
    warnings: list[str]


def used_rows(
    table: Table, kept: np.ndarray, names: list[str], equations: list[ParsedEquation], reading: Reading
) -> Rows:
    """`kept` is the subset, and `names` are the columns that the equations use."""
    first, available = equations[0], table.frame.columns
    if not kept.all():
        _read_again(table, kept, names)
    written, sides = table.frame, {}
    if first.left.kind == "limited":
        found = {name: read_limits(table, name, kept) for name in columns_in(first.left.given["y"], available)}
        sides = {name: side for name, side in found.items() if side is not None}
    absent = table.frame.loc[kept, names].isna()
    if reading.unlabelled and not first.left.kind and label(category(first.left.responses[0]).inner) in absent:
        absent[first.outcomes[0]] = False
    if first.left.kind == "between":
        ends = [columns_in(part, available) for part in first.left.given.values()]
        unknown = np.all([absent[end].any(axis=1) for end in ends], axis=0)
        needed = {*first.predictors, *first.optional, *columns_of(first.left.around, available)}
        for name in {name for end in ends for name in end} - needed:
            absent[name] &= unknown
    gaps = {name: int(count) for name, count in absent.sum().items() if count}
    described = ", ".join(f"{count:,} in {quoted(name)}" for name, count in gaps.items())
    used, total = kept.copy(), int(kept.sum())
    used[kept] = ~absent.any(axis=1).to_numpy(bool)
    dropped = total - int(used.sum())
    if not used.any():
        raise InputError(f"No rows are left: each of the {total:,} has a gap in a used column ({described}).")
    notices = [f"Dropped {counted(dropped, 'row')} of {total:,} with a gap: {described}."] if dropped else []
    doubt = lost_to_gaps(table, gaps, dropped / total, only_categories(equations, reading))
    warnings = [f"{notices[0]} {doubt}"] if doubt else []
    if first.frequencies is not None:
        counts = frequencies_of(first.frequencies, Factors(Columns(table, used), Learned(), training=True))
        notices += _drop(used, counts == 0, f"whose frequency {quoted(label(first.frequencies))} is 0")
    if first.weights is not None:
        factors, name = Factors(Columns(table, used), Learned(), training=True), quoted(label(first.weights))
        weights = factors.numbers(first.weights)
        cure = "A weight is a precision: the row's noise has the variance sigma^2 / weight."
        factors.columns.require(weights >= 0, weights, f"The weights {name} cannot be negative", cure)
        notices += _drop(used, weights == 0, f"whose weight {name} is 0")
    if first.left.kind == "trials":
        factors = Factors(Columns(table, used), Learned(), training=True)
        notices += _drop(
            used, np.all([factors.numbers(part) == 0 for part in first.left.parts], axis=0), "with no trials"
        )
    columns = Columns(table, used, sides)
    if first.frequencies is not None:
        columns.frequencies = frequencies_of(first.frequencies, Factors(columns, Learned(), training=True))
    return Rows(columns, written.loc[used, names], gaps, dropped, notices, warnings)


def _drop(used: np.ndarray, empty: np.ndarray, reason: str) -> list[str]:
    """Take out of `used` those of its rows that say nothing."""
    if empty.all():
        raise InputError(f"No rows are left: there are only rows {reason}.")
    used[np.flatnonzero(used)[empty]] = False
    return [f"Dropped {counted(int(empty.sum()), 'row')} {reason}."] if empty.any() else []


def _read_again(table: Table, kept: np.ndarray, names: list[str]) -> None:
    """A column is numbers if it is text only because of rows that the subset leaves out."""
    words = [name for name in names if table.frame[name].dtype == object and name not in table.options.text]
    if not words:
        return
    again = read_table(
        table.frame.loc[kept, words], True, decimal=table.options.decimal, thousands=table.options.thousands
    )
    for name in words:
        if again.frame[name].dtype.kind in "iuf" and name not in again.doubts:
            values = np.full(len(kept), np.nan)
            values[kept] = again.frame[name].to_numpy(np.float64)
            table.frame = table.frame.assign(**{name: values})
