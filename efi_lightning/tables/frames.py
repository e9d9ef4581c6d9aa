"""Frames of other libraries as pandas DataFrames, through the Arrow C stream interface."""

import re
from typing import Any

import pandas as pd
import pyarrow as pa

from efi_lightning.core.errors import InputError
from efi_lightning.tables.limits import MAX_CELLS

RESORTED = "efi_resorted"  # in a frame's attrs: the columns whose levels were sorted here


def is_frame(value: object) -> bool:
    """Whether `as_frame` can take a value."""
    return isinstance(value, pd.DataFrame) or hasattr(type(value), "__arrow_c_stream__")


def as_frame(data: object) -> pd.DataFrame:
    """A pandas DataFrame as it is, or a frame of Polars, Arrow, DuckDB and the like turned into one."""
    if isinstance(data, pd.DataFrame):
        return data
    kind = type(data).__name__
    if not is_frame(data):
        cure = " Call its collect() first." if hasattr(type(data), "collect") else ""
        cure = " Pass pandas.DataFrame(data)." if isinstance(data, dict | list) else cure
        raise InputError(f"data must be a pandas DataFrame, a Polars or Arrow frame, or a path, not {kind}.{cure}")
    try:
        return from_arrow(pa.RecordBatchReader.from_stream(data).read_all())
    except pa.ArrowException as error:
        raise InputError(f"data must be a table with named columns, which this {kind} is not ({error}).") from None


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Keep declared categories and their order, and make a named index a column."""
    refuse_oversize(table.num_rows, table.num_columns)
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    declared = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    for index, column in enumerate(table.schema):
        if pa.types.is_dictionary(column.type):
            table = table.set_column(index, column.name, _categories(table.column(index), column))
    frame = table.to_pandas(date_as_object=False)
    # Any other dictionary is only a way to store the column, and lists the values in the order that they came in.
    for index, (name, kind) in enumerate(frame.dtypes.items()):
        if isinstance(kind, pd.CategoricalDtype) and not kind.ordered and name not in declared:
            levels = in_natural_order(list(kind.categories))
            if levels != list(kind.categories):
                frame.isetitem(index, frame.iloc[:, index].cat.reorder_categories(levels))
                frame.attrs[RESORTED] = [*frame.attrs.get(RESORTED, ()), name]
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def in_natural_order(levels: list[Any]) -> list[Any]:
    """Numbers by value, even as text, and words by code point."""
    numbered = all(re.fullmatch(r"-?\d+(\.\d+)?", str(level)) for level in levels)
    return sorted(levels, key=float if numbered else None)


def refuse_oversize(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"The table has more than the limit of {MAX_CELLS:,} cells.")


def _categories(values: pa.ChunkedArray, column: pa.Field) -> pa.ChunkedArray:
    notes = b" ".join(column.metadata or {})
    levels = pa.large_string() if column.type.value_type == pa.string_view() else column.type.value_type
    # Polars marks a declared order in its own notes. Its other categories are in the order in which it met them.
    values = values.cast(pa.dictionary(pa.int32(), levels, column.type.ordered or b"_PL_ENUM" in notes))
    return values.cast(levels) if b"_PL_CATEGORICAL" in notes else values
