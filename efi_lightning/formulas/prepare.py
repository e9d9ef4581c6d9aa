"""A formula and a table to the design that a model fits."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import closest, counted, listing, quoted
from efi_lightning.formulas.columns import Columns, level_name
from efi_lightning.formulas.dated import refuse_dates_as_numbers
from efi_lightning.formulas.encoder import Encoder, remembered_limits
from efi_lightning.formulas.explaining import explaining
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.formula import ParsedEquation, only_categories, parse_formula
from efi_lightning.formulas.groupings import describe_groups
from efi_lightning.formulas.lags import add_lags
from efi_lightning.formulas.letter_case import respelled
from efi_lightning.formulas.redundant import refuse_fixed_groups, terms_that_are_sigma
from efi_lightning.formulas.responses import response_fields
from efi_lightning.formulas.right import raw_columns, right_side
from efi_lightning.formulas.rows import used_rows
from efi_lightning.formulas.slips import search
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
        warnings: Signs that a column means something else than it is taken for.
        losses: What was said of the rows that were left out.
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
    warnings: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)

    @property
    def labels(self) -> pd.Index:
        """The labels of all the source's rows, used or not."""
        return self.source.frame.index

    def where(self, row: int) -> str:
        """Name a row of the design so that the user can find it."""
        return self.source.where(int(self.positions[row]))

    def explaining(self) -> AbstractContextManager[None]:
        """Within this, a model's refusal also tells what may have led to it."""
        return explaining(self.losses, self.warnings)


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
    table.rename(respelled(formula, [weights, frequencies, subset], reading, list(table.frame.columns)))
    available = list(table.frame.columns)
    equations = parse_formula(formula, reading, available, weights, frequencies)
    everything = np.ones(len(table.frame), dtype=bool)
    kept, chosen, notices = (everything, [], []) if subset is None else selected_rows(subset, table)
    names = unique(name for parsed in equations for name in (*parsed.outcomes, *parsed.predictors, *parsed.optional))
    table.keep_as_written(only_categories(equations, reading))
    serial, learned = equations[0].serial, Learned()
    if serial.lags:
        clock, kept, said = add_lags(serial, table, kept)
        learned.clock, notices = asdict(clock), [*notices, *said]
    table.require(names)
    refuse_dates_as_numbers((tree for parsed in equations for tree in parsed.trees), table.frame)
    losses = [] if kept.all() else list(chosen)
    with explaining(losses, []):
        rows = used_rows(table, kept, names, equations, reading)
    losses += rows.losses
    # Later rows look back on these columns, in which a gap costs only the rows that look back on it.
    sources = {name: rows.columns[name].array for name in serial.sources(available) if name not in names}
    rows.frame = rows.frame.assign(**sources) if sources else rows.frame
    factors = Factors(rows.columns, learned, training=True)
    factors.warnings += [*rows.warnings, *search.in_columns(equations, reading, subset, names, rows.columns)]
    dates = [rows.columns[name].dt.tz_localize(None).min() for name in names if rows.columns.is_date(name)]
    if dates := [date for date in dates if not pd.isna(date)]:
        factors.learned.origin = str(min(dates).date())
    extras = [raw_columns(parsed, factors) if reading.right == "columns" else [] for parsed in equations]
    with explaining(losses, factors.warnings):
        design = tuple(
            replace(_equation(parsed, reading, factors, more), fixed=dict(fixed or {}))
            for parsed, more in zip(equations, extras, strict=True)
        )
    absorbed = terms_that_are_sigma(equations[0], design[0])
    design = (_without_groups(design[0], absorbed), *design[1:])
    for parsed, equation in zip(equations, design, strict=True):
        factors.warnings += search.in_design(parsed, equation, reading, rows.columns)

    first, options = design[0], table.options
    notices = [*table.notices, *chosen, *notices, *(line for parsed in equations for line in parsed.notices)]
    notices += rows.losses
    if frequencies is not None:
        notices.append(f"The {counted(len(rows.frame), 'row')} stand for {rows.columns.count():,}.")
    notices += [
        f"Each group of {quoted(name)} has one row, so (1 | {name}) is the spread between rows, reported as sigma."
        for name in absorbed
    ]
    notices += [*factors.notices, *describe_groups(first.groups, factors)]
    if learned.dates:
        notices.append(f"The dates in {listing(learned.dates)} count days since {learned.origin}.")
    if first.unknowns and reading.right == "either":
        notices.append(f"The right side is read as an equation, whose parameters are {', '.join(first.unknowns)}.")
    notices += _likely_typos(first, [name for name in available if name not in names])
    encoder = Encoder(
        formula=formula,
        reading=reading,
        columns=unique([*available, *serial.added]),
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
        absorbed=absorbed,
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
        data_hash=_hash(rows.frame, table),
        positions=rows.columns.positions,
        source=table,
        warnings=unique(factors.warnings),
        losses=losses,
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
    if reading.right != "columns":
        refuse_fixed_groups(parsed, equation)
    return equation


def _without_groups(equation: Equation, names: list[str]) -> Equation:
    """The same, less the random intercepts of these groupings, whose labels then name the rows."""
    gone = [group for group in equation.groups if group.name in names and group.names == ("Intercept",)]
    if not gone:
        return equation
    kept = tuple(group for group in equation.groups if not any(group is other for other in gone))
    return replace(equation, groups=kept, labels=tuple(gone[0].levels[place] for place in gone[0].index.tolist()))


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


def _hash(frame: pd.DataFrame, table: Table) -> str:
    """Narrow floats count as they were stored, so that the runs of earlier releases still know their table."""
    digest = hashlib.sha256()
    for name in sorted(frame.columns):
        column, levels = frame[name], []
        if column.dtype.kind in "iufb":
            values = column.to_numpy(np.float64, na_value=np.nan) + 0.0  # -0.0 and 0.0 are one value
            values[np.isnan(values)] = np.nan
            values = values.astype(table.narrow.get(name, np.float64), copy=False)
        else:
            values, distinct = pd.factorize(column)
            if name in table.narrow:
                distinct = np.array([str(level).replace(",", ".") for level in distinct], table.narrow[name]).tolist()
            levels = [level_name(level) for level in distinct]
            if name in table.resorted:  # earlier releases coded these in another order, so their chains are not ours
                levels.append("")
        digest.update(json.dumps([name, len(column), levels]).encode())
        digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()
