"""Which rows at the bottom of a table are left out, and what the user is told about them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.tables.cells import Parsed, is_beyond, is_quantity, is_word
from efi_lightning.tables.columns import settle, typed_column
from efi_lightning.tables.footer import MOST_ROWS, Cells, Footer, Row, find_footer
from efi_lightning.tables.labels import named_statistic
from efi_lightning.tables.options import ReadOptions

Namer = Callable[[int], str]


@dataclass(frozen=True)
class Trim:
    """The positions of the rows to leave out, and the notices."""

    rows: list[int] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def view(
    parsed: dict[str, Parsed], index: pd.Index, lines: np.ndarray | None, options: ReadOptions, separator: str | None
) -> Cells:
    """The table with the words in its last rows set aside, so that a label does not make its column text."""
    shown = [next(iter(column.choices.values())) if column.choices else column.values for column in parsed.values()]
    rows = np.flatnonzero(np.logical_or.reduce([pd.notna(np.asarray(values)) for values in shown]))
    apart = np.diff(rows if lines is None else lines[rows], prepend=np.inf) > 1
    trial, words = dict(parsed), {}
    for name, column in parsed.items():
        text = column.values
        if text is None or text.dtype != object or name in options.text:
            continue
        found = {int(row): cell for row in rows[-MOST_ROWS - 2 :] if _is_label(cell := text.iat[row])}
        if any(is_quantity(cell) for cell in text.iloc[rows[:20]].dropna()):
            # A spreadsheet's functions pass over cells such as <0.5.
            beyond = text.isin([cell for cell in text.dropna().unique() if is_beyond(cell)])
            rest = typed_column(text.mask(beyond | text.index.isin(list(found))), options)
            if rest.choices or (rest.values is not None and rest.values.dtype.kind in "iuf"):
                trial[name], words[name] = rest, found
    columns, _, _ = settle(trial, options, separator)
    numeric = [name for name, values in columns.items() if values.dtype.kind in "iuf" and values.notna().any()]
    texts = [values for values in columns.values() if values.dtype.kind not in "iuf"]
    if lines is None and index.dtype.kind == "O" and index.nlevels == 1:
        texts.append(index.to_series())
    numbers = [columns[name].to_numpy(np.float64) for name in numeric]
    return Cells(numbers, [words.get(name, {}) for name in numeric], texts, rows, apart)


def _is_label(cell: object) -> bool:
    return isinstance(cell, str) and is_word(cell) and not is_quantity(cell) and not is_beyond(cell)


def trim(cells: Cells, count: int | None, where: Namer) -> Trim:
    """Leave out the last `count` rows that are not empty, or with None, the summary rows that are found."""
    if count is not None:
        if count >= len(cells.rows):
            raise InputError(f"read.footer is {count}, but the table has only {counted(len(cells.rows), 'row')}.")
        rows = cells.rows[len(cells.rows) - count :].tolist()
        notice = f"Left out the last {counted(count, 'row')}, from {where(rows[0])} (read.footer)." if rows else None
        return Trim(rows, [notice] if notice else [])
    footer = find_footer(cells)
    if footer is None:
        return Trim([], _subtotals(cells, cells.rows, where))
    listed = "; ".join(_describe(row, where) for row in footer.rows)
    cure = f"read.footer={np.sum(cells.rows >= footer.rows[0].position)}"
    if not footer.certain:
        return Trim(
            notices=[
                f"Warning: the table may end in a summary of the rows above, which is fitted as data: {listed}. If it "
                f"is not data, set {cure} to leave it out. If it is, read.footer=keep silences this warning."
            ]
        )
    rows = [row.position for row in footer.rows]
    notices = [
        f"Dropped {counted(len(rows), 'summary row')} under the data: {listed}. read.footer=keep keeps all rows."
    ]
    if footer.strays:
        notices.append(
            f"Warning: {', '.join(map(where, footer.strays))} below a summary row is fitted as data. If it is not "
            f"data, set {cure}."
        )
    return Trim(rows, notices + _subtotals(cells, np.setdiff1d(cells.rows, rows), where))


def _describe(row: Row, where: Namer) -> str:
    label = f", labelled {quoted(row.label)}" if row.label else ""
    return f"{where(row.position)}{label}" + (f", the {row.statistic}" if row.statistic else "")


def _subtotals(cells: Cells, rows: np.ndarray, where: Namer) -> list[str]:
    """Warn of a few rows, anywhere in the table, that are labelled as totals and hold a column's largest value."""
    for text in (text.iloc[rows] for text in cells.texts if text.dtype.kind == "O"):
        levels = text.dropna().unique()
        totals = [level for level in levels[:5_000] if isinstance(level, str) and named_statistic(level) == "sum"]
        marked = text.isin(totals).to_numpy()
        if not totals or 3 * marked.sum() > len(rows):
            continue
        for values in (np.nan_to_num(column[rows], nan=-np.inf) for column in cells.numbers):
            if values[marked].max() > max(values[~marked].max(), 0):
                return [
                    f"Warning: rows labelled {quoted(totals[0])} are fitted as data ({marked.sum():,}, the first "
                    f"being {where(rows[marked][0])}). If they are totals of other rows, delete them or use subset=."
                ]
    return []


def summary_labels(cells: Cells) -> dict[int, str]:
    """The labels of summary rows that cannot be a predictor's value: a total, or a word in a column of numbers."""
    footer: Footer | None = find_footer(cells)
    return {
        row.position: row.label
        for row in (footer.rows if footer and footer.certain else [])
        if row.label and (named_statistic(row.label) == "sum" or any(row.position in words for words in cells.words))
    }
