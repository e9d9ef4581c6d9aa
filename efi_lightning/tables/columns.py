"""A table's columns, named and each read as far as its own cells allow, and then settled together."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, nearest, quoted
from efi_lightning.tables.cells import Parsed, as_cell, narrowed, parse_column
from efi_lightning.tables.options import ReadOptions, mark_name
from efi_lightning.tables.single import shortest_decimals

ROW_NAMES = "rownames"


def no_such_column(name: str, columns: list[str]) -> str:
    """The message for a wrong name."""
    return f"The table has no column {quoted(name)}.{nearest(name, columns)} Its columns are {listing(columns)}."


def other_spellings(names: Iterable[str], columns: Collection[str]) -> dict[str, str]:
    """For each header that is one of the names but for letter case or width, that name, if no other can be meant."""

    def by_form(spellings: Iterable[str]) -> dict[str, set[str]]:
        found = defaultdict(set)
        for spelling in spellings:
            found[narrowed(spelling).casefold()].add(spelling)
        return found

    headers = by_form(columns)
    return {
        min(headers[form]): min(typed)
        for form, typed in by_form(names).items()
        if len(typed) == len(headers[form]) == 1 and typed != headers[form]
    }


def for_columns(options: ReadOptions, columns: list[str]) -> ReadOptions:
    """The options, with the columns that they list spelled as the header has them."""
    lists = {}
    for key in ("text", "fill"):
        headers = {name: header for header, name in other_spellings(getattr(options, key), columns).items()}
        lists[key] = tuple(headers.get(name, name) for name in getattr(options, key))
        for name in lists[key]:
            if name not in columns:
                raise InputError(f"read.{key}: {no_such_column(name, columns)}")
    return replace(options, text=lists["text"], fill=lists["fill"])


def narrow_type(column: pd.Series) -> np.dtype | None:
    """The type of its values or its levels, if they are floats of less than double precision."""
    kind = column.cat.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    kind = getattr(kind, "numpy_dtype", kind)
    return kind if kind.kind == "f" and kind.itemsize < 8 else None


def _doubles(column: pd.Series) -> np.ndarray:
    if (kind := narrow_type(column)) is None:
        return column.to_numpy(np.float64, na_value=np.nan)
    return shortest_decimals(column.to_numpy(kind, na_value=np.nan))


def typed_column(column: pd.Series, options: ReadOptions, verbatim: bool = False) -> Parsed:
    """Read a column of a frame. Its text follows the rules for a file's."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if narrow_type(column) is not None:
            column = column.cat.rename_categories(_doubles(column.cat.categories.to_series()))
        gaps = [level for level in column.cat.categories if str(level) in options.missing]
        return Parsed(column.cat.remove_categories(gaps))
    kind = column.dtype.kind
    if kind == "b":
        return Parsed(column.astype("boolean"))
    if kind in "iuf" and not verbatim:
        whole = kind != "f" and not column.hasnans
        values = column.to_numpy(f"{kind}8") if whole else _doubles(column)
        return Parsed(pd.Series(values, copy=False))
    if kind in "mM":
        stored = pa.array(column).to_pandas(date_as_object=False) if isinstance(column.dtype, pd.ArrowDtype) else column
        zoned = isinstance(stored.dtype, pd.DatetimeTZDtype)
        return Parsed(stored.dt.tz_convert(None) if zoned else stored)
    if narrow_type(column) is not None:
        column = pd.Series(_doubles(column))
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(lambda value: as_cell(value, options), na_action="ignore").astype(object)
    cells = pa.array(column, pa.string(), from_pandas=True)
    return parse_column(cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells]), options, verbatim)


def some_rows(column: Parsed, kept: np.ndarray, options: ReadOptions, verbatim: bool) -> Parsed:
    """A column without some of its rows. Text is read again, because those may have been what made it text."""
    text = column.values if column.written is None else column.written
    if text is not None and text.dtype == object:
        return typed_column(text[kept].reset_index(drop=True), options, verbatim)
    choices = column.choices and {mark: values[kept].reset_index(drop=True) for mark, values in column.choices.items()}
    return replace(column, values=None if text is None else text[kept].reset_index(drop=True), choices=choices)


def column_names(header: list[str], options: ReadOptions) -> tuple[list[str], dict[str, str]]:
    """A distinct name for each column, and the message that refuses each name that the header repeats."""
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
    return list(names), doubts


def settle(
    parsed: dict[str, Parsed], options: ReadOptions, separator: str | None
) -> tuple[dict[str, pd.Series], dict[str, str], list[str]]:
    """Decide cells such as 1,234 by the decimal mark that the other columns prove.

    `separator` is None for a sheet or a frame, whose numbers are stored as numbers and so prove nothing.

    Returns:
        The columns, the message that refuses each one that is in doubt, and phrases that say what was found.
    """
    proven = {column.decimal for column in parsed.values() if column.decimal}
    commas, grouped = "," in proven, any(column.grouped for column in parsed.values())
    codes = [float(code) for code in options.missing if re.fullmatch(r"[-+]?\d+(\.\d*)?", code)]
    columns, doubts = {}, {}
    for name, column in parsed.items():
        values = column.values
        if column.doubt:
            doubts[name] = f"Column {quoted(name)} {column.doubt} If it holds categories, set read.text=[{name}]."
        if column.choices is not None:
            shown = "." if "." in column.example else ","
            mark = next(iter(proven)) if len(proven) == 1 and separator else None
            if separator == "," and mark == ",":
                mark = None  # here a quoted "1,2" may as well be a list, which proves nothing
            # Semicolons are the sign of a locale in which 1.234 is a thousand and more.
            plain = separator is None or (separator != ";" and not commas)
            if mark is None and shown == "." and plain and not column.wary:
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
    return columns, doubts, detected
