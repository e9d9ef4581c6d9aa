"""A formula and a table to the design that a model fits."""

import ast
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, quoted
from efi_lightning.formulas.columns import Columns, chosen_level, level_name
from efi_lightning.formulas.encoder import Encoder
from efi_lightning.formulas.factors import Factors, Learned, label
from efi_lightning.formulas.formula import ParsedEquation, parse_formula
from efi_lightning.formulas.matrix import right_side
from efi_lightning.formulas.rank import check_rank
from efi_lightning.formulas.syntax import typed, unique
from efi_lightning.tables.table import Source, Table, read_table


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
    """

    design: Design
    encoder: Encoder
    frame: pd.DataFrame
    rows_used: int
    rows_dropped: int
    gaps: dict[str, int]
    notices: list[str]
    data_hash: str


def prepare(formula: str, source: Source, reading: Reading, read_options: Mapping[str, Any] | None = None) -> Prepared:
    """Read a table, drop the rows with a gap in a used column, and build and check the design."""
    table = read_table(source, **(read_options or {}))
    available = list(table.frame.columns)
    equations = parse_formula(formula, reading, available)
    names = unique(name for parsed in equations for name in (*parsed.outcomes, *parsed.predictors))
    table.require(names)
    outcomes, response = equations[0].outcomes, label(equations[0].responses[0])
    optional = outcomes if reading.unlabelled and response in (outcomes[0], f"C({typed(outcomes[0])})") else []
    used, gaps = _complete_rows(table, [name for name in names if name not in optional])
    columns, learned = Columns(table, used), Learned()
    factors = Factors(columns, learned, training=True)
    extras = [_extras(parsed, columns) if reading.right == "columns" else [] for parsed in equations]
    design = tuple(_equation(parsed, reading, factors, more) for parsed, more in zip(equations, extras, strict=True))

    notices = [*table.notices, *unique(notice for parsed in equations for notice in parsed.notices)]
    dropped = len(used) - len(columns)
    if dropped:
        notices.append(f"Dropped {counted(dropped, 'row')} of {len(used):,} with a gap: {_describe(gaps)}.")
    notices += _likely_typos(design[0], [name for name in available if name not in names])
    first, options = design[0], table.options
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
    )
    frame = table.frame.loc[used, names]
    return Prepared(design, encoder, frame, len(columns), dropped, gaps, notices, _hash(frame))


def _complete_rows(table: Table, names: list[str]) -> tuple[np.ndarray, dict[str, int]]:
    absent = table.frame[names].isna()
    gaps = {name: int(count) for name, count in absent.sum().items() if count}
    used = ~absent.any(axis=1).to_numpy(bool)
    if not used.any():
        raise InputError(f"No rows are left: each of the {len(used):,} has a gap in a used column ({_describe(gaps)}).")
    return used, gaps


def _describe(gaps: dict[str, int]) -> str:
    return ", ".join(f"{count:,} in {quoted(name)}" for name, count in gaps.items())


def _extras(parsed: ParsedEquation, columns: Columns) -> list[str]:
    bare = {term[0].id for term in parsed.terms if len(term) == 1 and isinstance(term[0], ast.Name)}
    return [name for name in parsed.predictors if name not in bare and columns.is_numeric(name)]


def _equation(parsed: ParsedEquation, reading: Reading, factors: Factors, extras: list[str]) -> Equation:
    responses = tuple(map(label, parsed.responses))
    levels: tuple[str, ...] = ()
    if reading.left == "classes":
        classes = _classes(parsed.responses[0], reading.last_level, factors)
        y, levels = classes.codes.astype(np.float64)[:, None], tuple(classes.categories)
    else:
        y = np.column_stack([_response(node, factors) for node in parsed.responses])
    equation = right_side(parsed, reading.right, factors, extras)
    if reading.right == "terms":
        check_rank(equation)
    if parsed.expression is not None and len(y) <= len(equation.unknowns):
        raise InputError(
            f"The mean has the parameters {listing(equation.unknowns)}, but only {counted(len(y), 'row')} can be "
            "used. There must be more rows than parameters."
        )
    return replace(equation, responses=responses, y=torch.from_numpy(y), levels=levels)


def _response(node: ast.expr, factors: Factors) -> np.ndarray:
    try:
        return factors.numbers(node)
    except InputError as error:
        if isinstance(node, ast.Name) and "must hold numbers" in str(error):
            raise InputError(f"{error} For a response of classes, use model=logistic or model=multinomial.") from None
        raise


def _classes(node: ast.expr, last_level: str | None, factors: Factors) -> pd.Categorical:
    classes = factors.categories(node)
    levels = list(classes.categories)
    if len(levels) < 2:
        found = f"only the class {quoted(levels[0])}" if levels else "no value"
        raise InputError(f"The response {quoted(label(node))} has {found} in the rows that are used. It needs two.")
    if last_level is None:
        return classes
    last = chosen_level(last_level, levels, label(node))
    return classes.reorder_categories([*(level for level in levels if level != last), last])


def _likely_typos(equation: Equation, unused: list[str]) -> list[str]:
    """In an expression a mistyped column would pass for a parameter."""
    folded = {name.casefold(): name for name in unused}
    return [
        f"{quoted(name)} is not a column, so it is a parameter. Did you mean the column {quoted(folded[match])}?"
        for name in equation.unknowns
        for match in get_close_matches(name.casefold(), folded, n=1, cutoff=0.75)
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
