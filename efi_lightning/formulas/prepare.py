"""A formula and a table to the design that a model fits."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import closest, counted, listing, quoted
from efi_lightning.formulas.columns import Columns, level_name
from efi_lightning.formulas.encoder import Encoder, remembered_limits
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.formula import ParsedEquation, only_categories, parse_formula
from efi_lightning.formulas.groupings import describe_groups
from efi_lightning.formulas.responses import response_fields
from efi_lightning.formulas.right import raw_columns, right_side
from efi_lightning.formulas.rows import used_rows
from efi_lightning.formulas.subset import selected_rows
from efi_lightning.formulas.syntax import unique
from efi_lightning.tables.table import ROW_NAMES, Source, Table, read_table


@dataclass(frozen=True)
class Prepared:
    """A design and the account of how it was made.

    Attributes:
        design: The tensors.
        encoder: Encodes new rows in the same way.
        frame: The used rows of the used columns, under the source's row labels.
        rows_used: How many rows the design has.
        rows_dropped: How many rows had a gap in a used column.
        gaps: The number of gaps in each used column that has any.
        notices: What was detected and dropped.
        data_hash: SHA-256 of the used values, whatever format they came in.
        positions: The place of each used row in the source.
        source: The source's rows without its columns, which is enough to name them.
    """

    design: Design
    encoder: Encoder
    frame: pd.DataFrame
    rows_used: int
    rows_dropped: int
    gaps: dict[str, int]
    notices: list[str]
    data_hash: str
    positions: np.ndarray
    source: Table

    @property
    def labels(self) -> pd.Index:
        """The labels of all the source's rows, used or not."""
        return self.source.frame.index

    def where(self, row: int) -> str:
        """Name a row of the design so that the user can find it."""
        return self.source.where(int(self.positions[row]))


def prepare(
    formula: str,
    source: Source,
    reading: Reading,
    read_options: Mapping[str, Any] | None = None,
    weights: str | None = None,
    subset: str | None = None,
    fixed: Mapping[str, float] | None = None,
    frequencies: str | None = None,
) -> Prepared:
    """Read a table, choose the rows to use, and build and check the design."""
    table = read_table(source, **(read_options or {}))
    available = list(table.frame.columns)
    equations = parse_formula(formula, reading, available, weights, frequencies)
    kept, notices = (np.ones(len(table.frame), dtype=bool), []) if subset is None else selected_rows(subset, table)
    names = unique(name for parsed in equations for name in (*parsed.outcomes, *parsed.predictors, *parsed.optional))
    table.keep_as_written(only_categories(equations, reading))
    table.require(names)
    rows = used_rows(table, kept, names, equations, reading)
    factors = Factors(rows.columns, Learned(), training=True)
    dates = [rows.columns[name].dt.tz_localize(None).min() for name in names if rows.columns.is_date(name)]
    if dates := [date for date in dates if not pd.isna(date)]:
        factors.learned.origin = str(min(dates).date())
    extras = [raw_columns(parsed, factors) if reading.right == "columns" else [] for parsed in equations]
    design = tuple(_equation(parsed, reading, factors, more) for parsed, more in zip(equations, extras, strict=True))
    design = tuple(replace(equation, fixed=dict(fixed or {})) for equation in design)

    first, options, learned = design[0], table.options, factors.learned
    notices = [*table.notices, *notices, *(line for parsed in equations for line in parsed.notices), *rows.notices]
    notices += [*factors.notices, *describe_groups(first.groups, factors)]
    if learned.dates:
        notices.append(f"The dates in {listing(learned.dates)} count days since {learned.origin}.")
    if first.unknowns and reading.right == "either":
        notices.append(f"The right side is read as an equation, whose parameters are {', '.join(first.unknowns)}.")
    notices += _likely_typos(first, [name for name in available if name not in names])
    encoder = Encoder(
        formula=formula,
        reading=reading,
        columns=available,
        responses=list(first.responses),
        levels=list(first.levels),
        names=list(first.names),
        extras=extras[0],
        learned=learned,
        missing=list(options.missing),
        text=list(options.text),
        case=options.case,
        dates=table.date_order(names),
        weights=weights,
        frequencies=frequencies,
        limits=remembered_limits(first.limits),
        fixed=dict(fixed) if fixed else None,
    )
    table.frame = table.frame[[]]
    return Prepared(
        design=design,
        encoder=encoder,
        frame=rows.frame,
        rows_used=len(rows.frame),
        rows_dropped=rows.dropped,
        gaps=rows.gaps,
        notices=unique(notices),
        data_hash=_hash(rows.frame),
        positions=rows.columns.positions,
        source=table,
    )


def _equation(parsed: ParsedEquation, reading: Reading, factors: Factors, extras: list[str]) -> Equation:
    response = response_fields(parsed.left, reading, factors)
    equation = replace(right_side(parsed, reading, factors, extras), **response)
    if factors.columns.frequencies is not None:
        equation = replace(equation, frequencies=torch.tensor(factors.columns.frequencies))
    if equation.error is not None:
        equation = replace(equation, labels=_row_labels(factors.columns))
    if equation.unknowns and len(equation.y) < len(equation.unknowns) + parsed.spare_rows(reading):
        raise InputError(
            f"The mean has the parameters {listing(equation.unknowns)}, but only {counted(len(equation.y), 'row')} "
            "can be used. Use more rows or fewer parameters."
        )
    return equation


def _row_labels(columns: Columns) -> tuple[str, ...]:
    frame = columns.table.frame
    if ROW_NAMES in frame:
        return tuple(map(level_name, columns[ROW_NAMES]))
    from_file = columns.table.lines is not None or columns.table.records is not None
    return tuple(map(level_name, columns.positions + 1 if from_file else frame.index[columns.positions]))


def _likely_typos(equation: Equation, unused: list[str]) -> list[str]:
    """In an expression a mistyped column would pass for a parameter."""
    return [
        f"{quoted(name)} is not a column, so it is a parameter. Did you mean the column {quoted(match)}?"
        for name in equation.unknowns
        if (match := closest(name, unused, within=False))
    ]


def _hash(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for name in sorted(frame.columns):
        column, levels = frame[name], []
        if column.dtype.kind in "iufb":
            values = column.to_numpy(np.float64, na_value=np.nan) + 0.0  # -0.0 and 0.0 are one value
            values[np.isnan(values)] = np.nan
        else:
            values, distinct = pd.factorize(column)
            levels = [level_name(level) for level in distinct]
        digest.update(json.dumps([name, len(column), levels]).encode())
        digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()
