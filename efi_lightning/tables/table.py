"""A file or a frame to one clean table."""

import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, nearest, quoted
from efi_lightning.tables.cells import Parsed, narrowed, parse_column, trimmed
from efi_lightning.tables.columns import (
    ROW_NAMES,
    column_names,
    for_columns,
    narrow_type,
    no_such_column,
    settle,
    some_rows,
    typed_column,
)
from efi_lightning.tables.filling import filled
from efi_lightning.tables.formats import Stored, read_file
from efi_lightning.tables.frames import RESORTED, as_frame
from efi_lightning.tables.layout import Grid, tidy
from efi_lightning.tables.limits import MAX_FILE_BYTES
from efi_lightning.tables.options import ReadOptions, clean_name
from efi_lightning.tables.stdin import STDIN, kept_copy
from efi_lightning.tables.trimming import summary_labels, trim, view

Source: TypeAlias = str | os.PathLike | pd.DataFrame


@dataclass
class Table:
    """A table whose columns are numbers, truth values, text, declared categories or dates.

    Attributes:
        frame: The values. A gap is NaN, NaT or None.
        found: What was detected and left out.
        options: The options it was read with.
        doubts: Columns that can be read two ways, with the message that refuses their use.
        lines: For a text file or a sheet, the line that each row came from.
        hint: What to try when a column is not found.
        converted: The columns of text that were read as amounts or dates.
        records: For a file with no lines, each row's number from 1.
        narrow: The type of each column that was stored in less than double precision.
        resorted: The columns whose stored order of levels was only that of their first rows, and was not kept.
    """

    frame: pd.DataFrame
    found: list[str]
    options: ReadOptions
    doubts: dict[str, str] = field(default_factory=dict)
    lines: np.ndarray | None = None
    hint: str = ""
    converted: dict[str, Parsed] = field(default_factory=dict)
    records: np.ndarray | None = None
    narrow: dict[str, np.dtype] = field(default_factory=dict)
    resorted: frozenset[str] = frozenset()

    @property
    def notices(self) -> list[str]:
        """What the user is told about the reading."""
        forms: dict[tuple[str, str | None], list[str]] = {}
        for name, column in self.converted.items():
            if column.form and name not in self.doubts:
                forms.setdefault((column.form, column.order), []).append(name)
        return [*self.found, *(self._conversion(*form, names) for form, names in forms.items())]

    def _conversion(self, form: str, order: str | None, names: list[str]) -> str:
        values, written = self.frame[names[0]], self.converted[names[0]].written
        assert written is not None
        if form == "dates":
            row = int(np.argmax(values.notna().to_numpy()))
            what, value = f"{order or ''} dates".strip(), str(values.iat[row]).removesuffix(" 00:00:00")
        else:
            wide = written.map(narrowed, na_action="ignore").ne(written) & values.notna() if form == "full-width" else 0
            row = int(np.argmax(wide) if np.any(wide) else np.nanargmin(values.to_numpy(float)))
            what, value = "numbers", f"{values.iat[row]:.15g}"
        return f"Read {listing(names)} as {what}: {quoted(written.iat[row])} is {value}."

    def where(self, position: int) -> str:
        """Name a row so that the user can find it."""
        if self.lines is not None:
            return f"row {position + 1} (line {self.lines[position]} of the file)"
        if self.records is not None:
            return f"row {self.records[position]} of the file"
        label = self.frame.index[position]
        return f"row {quoted(label) if isinstance(label, str) else label} (by the table's index)"

    def require(self, names: Iterable[str]) -> None:
        """Refuse a column that is absent or in doubt."""
        for name in names:
            if name not in self.frame.columns:
                raise InputError(no_such_column(name, list(self.frame.columns)) + self.hint)
            if name in self.doubts:
                raise InputError(self.doubts[name])

    def rename(self, names: Mapping[str, str]) -> None:
        """Call some columns as the user does, and say so."""
        if not names:
            return
        self.frame = self.frame.rename(columns=names)
        self.doubts = {names.get(name, name): doubt for name, doubt in self.doubts.items()}
        self.converted = {names.get(name, name): column for name, column in self.converted.items()}
        self.narrow = {names.get(name, name): kind for name, kind in self.narrow.items()}
        self.resorted = frozenset(names.get(name, name) for name in self.resorted)
        self.options = for_columns(self.options, list(self.frame.columns))
        pairs = ", ".join(f"{quoted(header)} as {quoted(name)}" for header, name in names.items())
        self.found.append(f"Read the column{'s' * (len(names) > 1)} {pairs}.")

    def keep_as_written(self, names: Iterable[str]) -> None:
        """Turn amounts and dates back into their text, for columns that serve as categories."""
        for name in self.converted.keys() & set(names):
            column = self.converted.pop(name)
            assert column.written is not None
            self.frame[name] = column.written.set_axis(self.frame.index)
            if column.doubt or column.choices:
                self.doubts.pop(name, None)

    def date_order(self, names: Iterable[str]) -> str | None:
        """The value of read.dates under which new rows are read as these columns were."""
        orders = {self.converted[name].order for name in names if name in self.converted} - {None}
        return orders.pop() if len(orders) == 1 else self.options.dates


def read_table(source: Source, keep_empty_rows: bool = False, /, **read_options: Any) -> Table:
    """Read a file, standard input or a frame. The options are the config's `read` block.

    A file's empty rows, and summary rows under the data, are left out. With `keep_empty_rows` both are kept, for
    results that must line up with the source.
    """
    options = ReadOptions.checked(read_options)
    if not isinstance(source, str | os.PathLike):
        return _from_frame(as_frame(source), options, keep_empty_rows)
    if source == STDIN:
        with tempfile.TemporaryDirectory() as folder:
            return _from_file(kept_copy(Path(folder, "input")), options, keep_empty_rows, "standard input")
    if re.match(r"(https?|ftp|s3|gs):/", str(source)):
        raise InputError(f"{quoted(source)} is an address, and only files are read. Download it first.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path.expanduser fails on a name such as ~$book.xlsx)
    return _from_file(path, options, keep_empty_rows)


def _from_file(path: Path, options: ReadOptions, whole: bool, title: str | None = None) -> Table:
    try:
        contents = _contents(path, options)
        if isinstance(contents, Grid):
            table = _from_grid(contents, options, whole)
        else:
            table = _from_frame(contents.frame, options, whole, contents)
    except FileNotFoundError:
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []  # noqa: PTH208
        raise InputError(f"There is no file {str(path)!r}.{nearest(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"Cannot read {title or repr(str(path))}. {reason}") from None
    finally:
        pa.default_memory_pool().release_unused()
    size = f"{counted(len(table.frame), 'row')} and {counted(table.frame.shape[1], 'column')}"
    table.found.insert(0, f"Read {size} from {title or quoted(path.name)}: {', '.join(contents.detected)}.")
    return table


def _contents(path: Path, options: ReadOptions) -> Grid | Stored:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    if not path.is_file():
        raise InputError("It is a folder." if path.is_dir() else "It is not a regular file. For a pipe, use data=-.")
    return read_file(path, options)


def _from_grid(grid: Grid, options: ReadOptions, whole: bool) -> Table:
    tidy(grid, whole)
    if not len(grid.lines):
        raise InputError("It has no rows of data.")
    header = grid.header or [""] * len(grid.columns)
    names, doubts = column_names(header, options)
    options = for_columns(options, names)
    empty = {name: pc.equal(trimmed(grid.columns[names.index(name)]), "").to_numpy() for name in options.fill}
    # Each column's text is released as soon as it is parsed.
    parsed = {name: parse_column(grid.columns.pop(0), options, name in options.text) for name in names}
    table = Table(pd.DataFrame(index=pd.RangeIndex(len(grid.lines))), [], options, doubts, grid.lines)
    if not grid.header and not options.names:
        table.hint = " No header was found: name the columns with read.names=[...], or give its line with read.header."
    elif len(names) == 1 or grid.lines[0] > 2:
        table.hint = f" Detected: {', '.join(grid.detected)}. read.separator and read.header change that."
    grid.detected += _fill(table, parsed, grid.separator, whole, empty)
    if grid.hidden and table.lines is not None and (hidden := np.isin(table.lines, grid.hidden)).any():
        table.found.append(
            f"The sheet hides or filters out {counted(int(hidden.sum()), 'row')} of the data, the first being "
            f"{table.where(int(hidden.argmax()))}. They are read like the others. To leave them out, use subset=."
        )
    table.frame.index = pd.RangeIndex(len(table.frame))
    if not grid.header and not options.names:
        grid.detected.append(f"columns named V1 to V{len(names)} (read.names names them)")
    return table


def _from_frame(frame: pd.DataFrame, options: ReadOptions, whole: bool, file: Stored | None = None) -> Table:
    if frame.empty:
        raise InputError("The table has no rows of data.")
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    names, doubts = column_names([clean_name(name) for name in header], options)
    options = for_columns(options, names)
    given = {name: frame.iloc[:, index].reset_index(drop=True) for index, name in enumerate(names)}
    parsed = {name: typed_column(column, options, name in options.text) for name, column in given.items()}
    table = Table(pd.DataFrame(index=frame.index), [*file.notices] if file else [], options, doubts)
    table.records = np.arange(1, len(frame) + 1) if file else None
    table.narrow = {name: kind for name, column in given.items() if (kind := narrow_type(column)) is not None}
    table.resorted = frozenset(map(clean_name, frame.attrs.get(RESORTED, ())))
    _fill(table, parsed, None, whole, {name: _empty(given[name]) for name in options.fill})
    numbers = [
        name
        for name, values in table.frame.items()
        if values.dtype.kind in "if" and name not in table.converted and pd.api.types.is_string_dtype(given[name])
    ]
    if numbers:
        table.found.append(f"Text read as numbers in {listing(numbers)}; write C(name) in the formula for categories.")
    return table


def _empty(column: pd.Series) -> np.ndarray:
    return (column.isna() | (column.astype(object) == "" if column.dtype.kind == "O" else False)).to_numpy(bool)


def _fill(
    table: Table, parsed: dict[str, Parsed], separator: str | None, whole: bool, empty: dict[str, np.ndarray]
) -> list[str]:
    """Give a table that has only its row labels its columns, less any footer. Returns phrases for what was found.

    `empty` marks the empty cells of each column of read.fill.
    """
    options, index = table.options, table.frame.index
    if not whole:
        cells = view(parsed, index, table.lines, options, separator)
        cut = trim(cells, options.footer, table.where)
        table.found += cut.notices
        if cut.rows:
            kept = np.zeros(len(index), dtype=bool)
            kept[np.setdiff1d(cells.rows, cut.rows)] = True
            kept[: np.flatnonzero(kept[: cut.rows[0]])[-1]] = True  # Empty rows among the data are gaps, and stay.
            parsed = {name: some_rows(column, kept, options, name in options.text) for name, column in parsed.items()}
            parsed = {name: column for name, column in parsed.items() if not _is_margin(name, column)}
            index, empty = index[kept], {name: cells[kept] for name, cells in empty.items()}
            table.lines, table.records = (None if rows is None else rows[kept] for rows in (table.lines, table.records))
    elif table.lines is not None:
        labels = summary_labels(view(parsed, index, table.lines, options, separator))
        parsed = {name: _without_labels(column, labels, options, name) for name, column in parsed.items()}
    for name in (name for name in empty if name in parsed):
        parsed[name], count = filled(parsed[name], empty[name])
        table.found.append(f"Filled {counted(count, 'empty cell')} of {quoted(name)} from above.")
    columns, doubts, detected = settle(parsed, options, separator)
    table.frame = pd.DataFrame(columns, copy=False).set_axis(index)
    table.doubts |= doubts
    table.converted = {name: column for name, column in parsed.items() if column.written is not None}
    return detected


def _is_margin(name: str, column: Parsed) -> bool:
    """Whether a column has no name and held nothing but the footer's labels."""
    unnamed = name == ROW_NAMES or re.fullmatch(r"V\d+|Unnamed: \d+", name)
    return bool(unnamed) and column.values is not None and bool(column.values.isna().all())


def _without_labels(column: Parsed, labels: dict[int, str], options: ReadOptions, name: str) -> Parsed:
    text = column.values
    if text is None or text.dtype != object or not (rows := [row for row in labels if text.iat[row] == labels[row]]):
        return column
    return typed_column(text.mask(text.index.isin(rows)), options, name in options.text)
