"""The values of a left side, checked against what the model takes."""

import ast
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.formulas.calls import category, label
from efi_lightning.formulas.columns import chosen_level, in_order, is_plain_number
from efi_lightning.formulas.dated import refuse_date_as_time
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.left import RANGES, Left
from efi_lightning.formulas.ranges import limits_of
from efi_lightning.formulas.support import check_support
from efi_lightning.formulas.syntax import show
from efi_lightning.formulas.window import window_of
from efi_lightning.tables.limits import MAX_LEVELS

FEW_CLASSES, FEWEST_ROWS = 11, 2.5  # more classes than a scale of 0 to 10 has need this many rows each


def response_fields(left: Left, reading: Reading, factors: Factors) -> dict[str, Any]:
    """The fields of an `Equation` that rows to predict do not have."""
    fields: dict[str, Any] = {"responses": left.names}
    first, name = left.responses[0], left.names[0]
    if reading.left == "times":
        refuse_date_as_time(first, factors.columns.table.frame)
    if left.kind in RANGES:
        y, fields["limits"] = limits_of(left, reading, factors)
    elif left.kind == "trials":
        y = _successes(left, factors)
    elif reading.left in ("classes", "ordered"):
        classes = _classes(first, reading, factors)
        y, fields["levels"] = classes.codes.astype(np.float64), tuple(classes.categories)
    else:
        y = np.column_stack([_numbers(node, factors) for node in left.responses])
        if reading.left == "counts":
            factors.columns.require(
                is_count(y[:, 0]),
                y[:, 0],
                f"{quoted(name)} must be a count, a whole number from 0 up",
                "For a measured amount, use model=linear. For a rate, fit its count and add offset(log(exposure)).",
            )
            y = y.round()
        if reading.left == "times" and not reading.baseline:
            cure = "If it stands for a time below some limit, use between(low, high)."
            factors.columns.require(y[:, 0] > 0, y[:, 0], f"The time {quoted(name)} must be above 0", cure)
    check_support(y.reshape(len(y), -1)[:, 0], name, reading, factors.columns)
    if left.window:
        fields["window"] = window_of(left, reading, y.ravel(), fields.get("limits"), factors)
    return fields | {"y": torch.tensor(y.reshape(len(y), -1))}


def is_count(values: np.ndarray) -> np.ndarray:
    """Within rounding, so that a count may be worked out as a share times a total."""
    return (values >= 0) & (np.abs(values - values.round()) < 1e-9)


def standard_errors(node: ast.expr, factors: Factors) -> np.ndarray:
    """In rows to predict they are 0 where they are not given."""
    values = factors.where_given(node, 0.0)
    factors.columns.require(values >= 0, values, f"The standard error {quoted(label(node))} cannot be negative")
    return values


def numbers_of_trials(node: ast.expr, factors: Factors) -> np.ndarray:
    """In rows to predict they are 1 where they are not given."""
    values = factors.where_given(node, 1.0)
    rule = f"The number of trials, {quoted(label(node))}, must be a whole number from 0 up"
    factors.columns.require(is_count(values), values, rule, "trials(y, n) takes the successes and then their total.")
    return values.round()


def frequencies_of(node: ast.expr, factors: Factors) -> np.ndarray:
    """In rows to predict they are 1 where they are not given."""
    values = factors.where_given(node, 1.0)
    rule = f"The frequencies {quoted(label(node))} must be whole numbers from 0 up"
    cure = "Each says how many equal rows its row stands for. For a row's precision, use weights."
    factors.columns.require(is_count(values) & (values < 2**53), values, rule, cure)
    return values.round()


def _successes(left: Left, factors: Factors) -> np.ndarray:
    y, n = (label(left.given[name]) for name in "yn")
    share, total = (_operand(left.given[name]) for name in "yn")
    values, trials = factors.numbers(left.given["y"]), numbers_of_trials(left.given["n"], factors)
    cure = (
        f"If it is a proportion, write trials(round({share} * {total}), {total})."
        if 0 <= values.min() <= values.max() <= 1
        else ""
    )
    rule = f"The successes {quoted(y)} must be whole numbers from 0 up"
    factors.columns.require(is_count(values), values, rule, cure or "For a measured amount, use model=linear.")
    if (over := values.round() > trials).any():
        raise InputError(
            f"There are more successes than trials in {factors.columns.where(over)}: {quoted(y)} is "
            f"{values[over][0]:g} and {quoted(n)} is {trials[over][0]:g}. trials(y, n) takes the successes and then "
            f"their total. For a count with no upper limit, use model=poisson with offset(log({total}))."
        )
    return values.round()


def _operand(node: ast.expr) -> str:
    return f"({show(node)})" if isinstance(node, ast.BinOp) else show(node)


def _numbers(node: ast.expr, factors: Factors) -> np.ndarray:
    try:
        return factors.numbers(node)
    except InputError as error:
        if isinstance(node, ast.Name) and "must hold numbers" in str(error):
            cure = "For a response of classes, use model=logistic, model=ordinal or model=multinomial."
            raise InputError(f"{error} {cure}") from None
        raise


def _classes(node: ast.expr, reading: Reading, factors: Factors) -> pd.Categorical:
    name = label(node)
    if reading.binary and not factors.is_categorical(node):
        _refuse_quantities(name, np.unique(factors.numbers_where_present(node)))
    labels = factors.labels(category(node).inner)
    rows = factors.columns.count(labels.notna().to_numpy())
    if (count := labels.nunique()) > min(MAX_LEVELS, max(FEW_CLASSES, rows / FEWEST_ROWS)):
        raise InputError(
            f"The response {quoted(name)} has {count:,} different values in {rows:,} rows, too many for "
            "classes. Merge some, or for a measured amount use model=linear."
        )
    classes = factors.categories(node)
    levels = list(classes.categories)
    if len(levels) < 2:
        found = f"only the class {quoted(levels[0])}" if levels else "no value"
        raise InputError(f"The response {quoted(name)} has {found} in the rows that are used. It needs two.")
    if reading.binary and len(levels) > 2:
        raise InputError(
            f"logistic needs a response with two classes, and {quoted(name)} has {len(levels)}: {listing(levels, 8)}. "
            "Use model=multinomial, or model=ordinal if they have an order."
        )
    if reading.left == "ordered":
        return classes.reorder_categories(_order(node, levels, reading, factors))
    if reading.last_level is None:
        return classes
    last = chosen_level(reading.last_level, levels, name)
    return classes.reorder_categories([*(level for level in levels if level != last), last])


def _refuse_quantities(name: str, values: np.ndarray) -> None:
    values = values[~np.isnan(values)]
    if len(values) <= 2:
        return
    if values[0] >= 0 and values[-1] <= 1:
        cure = "They look like proportions: give the successes and their total, as in trials(y, n) ~ x."
    elif is_count(values).all():
        cure = (
            "If they count successes out of n, write trials(y, n) ~ x. If they are classes, use model=multinomial or "
            "model=ordinal, and for counts with no total, model=poisson."
        )
    else:
        cure = (
            "For percentages, give the successes and their total, as in trials(y, n) ~ x. Otherwise use model=linear."
        )
    raise InputError(
        f"logistic needs a response with two classes, and {quoted(name)} has {len(values):,} values from "
        f"{values[0]:g} to {values[-1]:g}. {cure}"
    )


def _order(node: ast.expr, levels: list[str], reading: Reading, factors: Factors) -> list[str]:
    if reading.order is not None:
        return in_order(levels, reading.order, "model.levels")
    declared = category(node)
    if declared.levels is not None or not isinstance(declared.inner, ast.Name):
        return levels
    kind = factors.columns[declared.inner.id].dtype
    if getattr(kind, "ordered", False) or kind.kind == "b":
        return levels
    if all(map(is_plain_number, levels)):
        return sorted(levels, key=float)
    raise InputError(
        f"The classes of {quoted(label(node))} are words, whose order is not known: {listing(levels, 8)}. "
        'Put them in order, as in model.levels="[LOWEST, ..., HIGHEST]", or make the column an ordered categorical.'
    )
