"""A file or a DataFrame to one clean table."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, nearest, quoted
from efi_lightning.tables.cells import Parsed, as_cell, parse_column
from efi_lightning.tables.layout import Grid, tidy
from efi_lightning.tables.limits import MAX_CELLS, MAX_FILE_BYTES
from efi_lightning.tables.options import ReadOptions, clean_name, mark_name
from efi_lightning.tables.textfile import read_text
from efi_lightning.tables.workbook import read_workbook

Source: TypeAlias = str | os.PathLike | pd.DataFrame
ROW_NAMES = "rownames"


@dataclass
class Table:
    """A table whose columns are numbers, truth values, text, declared categories or dates.

    Attributes:
        frame: The values. A gap is NaN or None.
        notices: What was detected.
        options: The options it was read with.
        doubts: Columns that can be read two ways, with the message that refuses their use.
        lines: For a text file or a sheet, the line that each row came from.
        hint: What to try when a column is not found.
    """

    frame: pd.DataFrame
    notices: list[str]
    options: ReadOptions
    doubts: dict[str, str] = field(default_factory=dict)
    lines: np.ndarray | None = None
    hint: str = ""

    def where(self, position: int) -> str:
        """Name a row so that the user can find it."""
        if self.lines is not None:
            return f"row {position + 1} (line {self.lines[position]} of the file)"
        label = self.frame.index[position]
        return f"row {quoted(label) if isinstance(label, str) else label} (by the table's index)"

    def require(self, names: Iterable[str]) -> None:
        """Refuse a column that is absent or in doubt."""
        for name in names:
            if name not in self.frame.columns:
                raise InputError(no_such_column(name, list(self.frame.columns)) + self.hint)
            if name in self.doubts:
                raise InputError(self.doubts[name])


def no_such_column(name: str, columns: list[str]) -> str:
    """The message for a wrong name."""
    return f"The table has no column {quoted(name)}.{nearest(name, columns)} Its columns are {listing(columns)}."


def read_table(source: Source, keep_empty_rows: bool = False, /, **read_options: Any) -> Table:
    """Read a text file, a workbook, a Parquet file or a DataFrame. The options are the config's `read` block.

    A file's empty rows are left out, except with `keep_empty_rows`, for results that must line up with the file.
    """
    options = ReadOptions.checked(read_options)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not a {type(source).__name__}.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path.expanduser fails on a name such as ~$book.xlsx)
    try:
        return _read_file(path, options, keep_empty_rows)
    except FileNotFoundError:
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []  # noqa: PTH208
        raise InputError(f"There is no file {str(path)!r}.{nearest(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"Cannot read {str(path)!r}. {reason}") from None
    finally:
        pa.default_memory_pool().release_unused()


def _read_file(path: Path, options: ReadOptions, keep_empty_rows: bool) -> Table:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    if not path.is_file():
        raise InputError("It is a folder." if path.is_dir() else "It is not a regular file.")
    with path.open("rb") as file:
        magic = file.read(5)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    if magic.startswith(b"\x1f\x8b"):
        raise InputError("It is compressed. Unpack it first.")
    if magic.startswith(b"PK\x03\x04"):
        table, detected = _from_grid(read_workbook(path, options), options, None, keep_empty_rows)
    elif options.sheet is not None:
        raise InputError("read.sheet is set, but it is not an .xlsx workbook.")
    elif magic == b"PAR1\x15" or path.suffix.lower() == ".parquet":
        table, detected = _from_frame(_read_parquet(path), options), ["Parquet"]
    else:
        grid, separator = read_text(path, options)
        table, detected = _from_grid(grid, options, separator, keep_empty_rows)
    size = f"{counted(len(table.frame), 'row')} and {counted(table.frame.shape[1], 'column')}"
    table.notices.insert(0, f"Read {size} from {quoted(path.name)}: {', '.join(detected)}.")
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
                raise InputError(f"It has more than the limit of {MAX_CELLS:,} cells.")
            frame = file.read().to_pandas()
    except pa.ArrowException as error:
        raise InputError(f"It is not a readable Parquet file ({error}).") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _from_grid(
    grid: Grid, options: ReadOptions, separator: str | None, keep_empty_rows: bool
) -> tuple[Table, list[str]]:
    tidy(grid, keep_empty_rows)
    if not len(grid.lines):
        raise InputError("It has no rows of data.")
    names, doubts = _names(grid.header or [""] * len(grid.columns), options)
    # Each column's text is released as soon as it is parsed.
    parsed = {name: parse_column(grid.columns.pop(0), options, name in options.text) for name in names}
    columns, detected = _settle(parsed, doubts, options, separator)
    hint = ""
    if not grid.header and not options.names:
        hint = " No header was found: name the columns with read.names=[...], or give its line with read.header."
        detected.append(f"columns named V1 to V{len(names)} (read.names names them)")
    elif len(names) == 1 or grid.lines[0] > 2:
        hint = f" Detected: {', '.join(grid.detected)}. read.separator and read.header change that."
    table = Table(pd.DataFrame(columns, copy=False), [], options, doubts, grid.lines, hint)
    return table, grid.detected + detected


def _from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    if frame.empty:
        raise InputError("The table has no rows of data.")
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    names, doubts = _names([clean_name(name) for name in header], options)
    parsed, notices = {}, []
    for index, name in enumerate(names):
        column = frame.iloc[:, index].reset_index(drop=True)
        parsed[name] = _typed_column(column, options, name in options.text)
        values = parsed[name].values
        if pd.api.types.is_string_dtype(column) and values is not None and values.dtype.kind in "if":
            notices.append(name)
    columns, _ = _settle(parsed, doubts, options, separator=None)
    result = pd.DataFrame(columns, copy=False)
    result.index = frame.index
    notice = f"Text read as numbers in {listing(notices)}; write C(name) in the formula for categories."
    return Table(result, [notice] if notices else [], options, doubts)


def _typed_column(column: pd.Series, options: ReadOptions, verbatim: bool) -> Parsed:
    if isinstance(column.dtype, pd.CategoricalDtype):
        gaps = [level for level in column.cat.categories if str(level) in options.missing]
        return Parsed(column.cat.remove_categories(gaps))
    kind = column.dtype.kind
    if kind == "b":
        return Parsed(column.astype("boolean"))
    if kind in "iuf" and not verbatim:
        whole = kind != "f" and not column.hasnans
        values = column.to_numpy(f"{kind}8") if whole else column.to_numpy(np.float64, na_value=np.nan)
        return Parsed(pd.Series(values, copy=False))
    if kind in "mM":
        return Parsed(column)
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(lambda value: as_cell(value, options), na_action="ignore").astype(object)
    cells = pa.array(column, pa.string(), from_pandas=True)
    return parse_column(cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells]), options, verbatim)


def _names(header: list[str], options: ReadOptions) -> tuple[list[str], dict[str, str]]:
    if options.names:
        if len(options.names) != len(header):
            given = counted(len(options.names), "name")
            raise InputError(f"read.names has {given}, but the table has {counted(len(header), 'column')}.")
        header = list(options.names)
    elif any(header) and re.fullmatch("(Unnamed: 0)?", header[0]) and ROW_NAMES not in header:
        header = [ROW_NAMES, *header[1:]]
    header = [name or f"V{index}" for index, name in enumerate(header, 1)]
    doubts = {
        name: f"The table has {count} columns named {quoted(name)}. Rename them, or name all columns with read.names."
        for name, count in Counter(header).items()
        if count > 1
    }
    names: dict[str, None] = {}
    for index, name in enumerate(header, 1):
        while name in names:
            name = f"{name} ({index})"
        names[name] = None
    for name in options.text:
        if name not in names:
            raise InputError(f"read.text: {no_such_column(name, list(names))}")
    return list(names), doubts


def _settle(
    parsed: dict[str, Parsed], doubts: dict[str, str], options: ReadOptions, separator: str | None
) -> tuple[dict[str, pd.Series], list[str]]:
    """Decide cells such as 1,234 by the decimal mark that the other columns prove.

    `separator` is None for a sheet or a frame, whose numbers are stored as numbers and so prove nothing.
    """
    proven = {column.decimal for column in parsed.values() if column.decimal}
    commas, grouped = "," in proven, any(column.grouped for column in parsed.values())
    codes = [float(code) for code in options.missing if re.fullmatch(r"[-+]?\d+(\.\d*)?", code)]
    columns = {}
    for name, column in parsed.items():
        values = column.values
        if column.choices is not None:
            shown = "." if "." in column.example else ","
            mark = next(iter(proven)) if len(proven) == 1 and separator else None
            if separator == "," and mark == ",":
                mark = None  # here a quoted "1,2" may as well be a list, which proves nothing
            # Semicolons are the sign of a locale in which 1.234 is a thousand and more.
            if mark is None and shown == "." and (separator is None or (separator != ";" and not commas)):
                mark = "."
            if mark is None:
                other = "," if shown == "." else "."
                doubts[name] = (
                    f"Column {quoted(name)} can be read two ways: {quoted(column.example)} is "
                    f"{column.example.replace(',', '.')} with read.decimal={mark_name(shown)}, and "
                    f"{column.example.replace(shown, '')} with read.decimal={mark_name(other)}. Set one of the two."
                )
                values = pd.Series(np.nan, index=column.choices["."].index)
            else:
                values = column.choices[mark]
                grouped |= mark != shown
        assert values is not None
        columns[name] = values.mask(values.isin(codes)) if codes and values.dtype.kind in "iuf" else values
    detected = ["decimal commas"] * commas + ["thousands separators"] * grouped
    unsettled = [name for name in doubts if parsed[name].choices]
    if unsettled:
        detected.append(f"{listing(unsettled)} unclear without read.decimal")
    return columns, detected
