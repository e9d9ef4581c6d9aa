"""The values of a formula's factors: columns, arithmetic, transforms and categories."""

import ast
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from formulaic import transforms
from formulaic.transforms import contrasts, patsy_compat

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.columns import Columns, chosen_level
from efi_lightning.formulas.functions import CONSTANTS, function_name, operation
from efi_lightning.tables.limits import MAX_CELLS, MAX_DEGREE

_ONE_COLUMN: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "scale": transforms.scale,
    "standardize": patsy_compat.standardize,
}
_BASES: dict[str, Callable[..., Any]] = {"poly": transforms.poly, "bs": transforms.basis_spline}
TRANSFORMS = ("I", "C", *_ONE_COLUMN, *_BASES)
_CONTRASTS = {
    "treatment": contrasts.TreatmentContrasts,
    "sum": contrasts.SumContrasts,
    "helmert": contrasts.HelmertContrasts,
    "diff": contrasts.DiffContrasts,
    "poly": contrasts.PolyContrasts,
}
_TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}


def label(factor: ast.expr) -> str:
    """The name of a factor in the names of coefficients."""
    return factor.id if isinstance(factor, ast.Name) else syntax.show(factor)


def columns_in(node: ast.expr, columns: Collection[str]) -> list[str]:
    """The columns that a factor reads, whether or not the table has them."""
    if isinstance(node, ast.Name):
        return [] if node.id not in columns and node.id in (*CONSTANTS, *_TRUTHS) else [node.id]
    if function_name(node) in TRANSFORMS:
        parts = _arguments(node)[0][:1]  # the other arguments are settings
    elif isinstance(node, ast.Constant):
        parts = []
    else:
        parts = operation(node, TRANSFORMS)[1]
    return syntax.unique(name for part in parts for name in columns_in(part, columns))


def compared_text(node: ast.expr) -> tuple[ast.expr, str] | None:
    """The two sides of a test such as `state == "treated"`."""
    match node:
        case ast.Compare(other, [ast.Eq() | ast.NotEq()], [ast.Constant(str(text))]):
            return other, text
        case ast.Compare(ast.Constant(str(text)), [ast.Eq() | ast.NotEq()], [other]):
            return other, text
    return None


@dataclass
class Learned:
    """What the training rows fixed, as plain JSON values, by the label of the factor."""

    levels: dict[str, list[str]] = field(default_factory=dict)
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)


class Factors:
    """Evaluates factors on some rows. It fills `learned` when training, and otherwise only reads it."""

    def __init__(self, columns: Columns, learned: Learned, training: bool) -> None:
        self.columns = columns
        self.learned = learned
        self.training = training

    def is_categorical(self, node: ast.expr) -> bool:
        if not isinstance(node, ast.Name):
            return function_name(node) == "C"
        if not self.training:
            return node.id in self.learned.levels
        return node.id in self.columns.table.frame and not self.columns.is_numeric(node.id)

    def term_values(self, node: ast.expr) -> tuple[Any, int]:
        """A factor as formulaic takes it, and the most columns that it can become."""
        if self.is_categorical(node):
            values = self.categories(node)
            levels = list(values.categories)
            if self.training and len(levels) < 2:
                raise InputError(
                    f"{quoted(label(node))} is constant: it is {listing(levels)} in every row that is used."
                )
            if any(level.startswith("__") for level in levels):  # formulaic would drop their columns
                raise InputError(f"A level of {quoted(label(node))} starts with two underscores. Rename it.")
            return transforms.C(pd.Series(values), _contrast(node, levels)), len(levels)
        if function_name(node) in _BASES:
            basis = self._transformed(node)
            return basis, len(basis) if isinstance(basis, dict) else basis.shape[1]
        return self.numbers(node), 1

    def categories(self, node: ast.expr) -> pd.Categorical:
        """A factor's levels. Within C(...) the user has said that the values are categories."""
        name, inner = label(node), node
        declared = None
        if function_name(node) == "C":
            positional, named = _arguments(node)
            inner, declared = positional[0], named.get("levels")
        if isinstance(inner, ast.Name) and inner.id in self.columns.table.frame:
            values = self.columns[inner.id]
            if self.training and inner is node:
                self.columns.refuse_disguised_numbers(name)
            if values.dtype.kind == "f" and np.isinf(values).any():
                raise InputError(
                    f"Column {quoted(inner.id)} has an infinite value in {self.columns.where(np.isinf(values))}."
                )
        else:
            values = pd.Series(self.numbers(inner))
            test = _arguments(inner)[0][0] if function_name(inner) == "I" else inner
            values = values.astype(bool) if isinstance(test, ast.Compare) else values
        if not self.training:
            return self.columns.known_categories(name, values, self.learned.levels[name])
        coded = self.columns.categories(name, values)
        if declared is not None:
            found, wanted = list(coded.categories), _setting(declared)
            order = [chosen_level(level, found, label(inner)) for level in np.atleast_1d(np.array(wanted, object))]
            if sorted(order) != sorted(found):
                raise InputError(f"In {quoted(name)}, levels must list each of {listing(found)} once.")
            coded = coded.reorder_categories(order)
        self.learned.levels[name] = list(coded.categories)
        return coded

    def numbers(self, node: ast.expr) -> np.ndarray:
        """A factor as one finite column. The innermost part that is not finite is the one named."""
        name = function_name(node)
        if isinstance(node, ast.Name) and node.id in self.columns.table.frame:
            return self.columns.numbers(node.id)
        if isinstance(node, ast.Name | ast.Constant):
            value = {**CONSTANTS, **_TRUTHS}.get(node.id) if isinstance(node, ast.Name) else node.value
            if not isinstance(value, int | float):
                raise InputError(f"{syntax.show(node)} is not a number. Put a column's name in backticks, not quotes.")
            return np.full(len(self.columns), float(value))
        if comparison := compared_text(node):
            coded = self.categories(ast.Call(ast.Name("C"), [comparison[0]], []))
            same = coded == chosen_level(comparison[1], list(coded.categories), label(comparison[0]))
            return (same == isinstance(node.ops[0], ast.Eq)).astype(np.float64)  # type: ignore[attr-defined]
        if name == "I":
            return self.numbers(_arguments(node)[0][0])
        if name in _ONE_COLUMN:
            return self._transformed(node)
        if name in TRANSFORMS:
            raise InputError(f"{quoted(label(node))} is not one column of numbers, so it cannot stand here.")
        function, operands = operation(node, TRANSFORMS)
        return self._finite(node, function(*(torch.tensor(self.numbers(part)) for part in operands)).numpy())

    def _finite(self, node: ast.expr, values: np.ndarray) -> np.ndarray:
        wrong = ~np.isfinite(values)
        if wrong.any():
            wrong = wrong.reshape(len(values), -1).any(axis=1)
            names = columns_in(node, self.columns.table.frame.columns)
            inputs = " and ".join(f"{quoted(name)} is {self.columns[name].iloc[wrong.argmax()]}" for name in names)
            raise InputError(
                f"{quoted(label(node))} is not finite in {self.columns.where(wrong)}{', where ' * bool(names)}{inputs}."
            )
        return values

    def _transformed(self, node: ast.expr) -> Any:
        name, key = function_name(node) or "", label(node)
        function = (_ONE_COLUMN | _BASES)[name]
        (inner, *positional), named = _arguments(node)
        x = self.numbers(inner)
        state = {} if self.training else _restored(self.learned.transforms[key])
        try:
            given = inspect.signature(function).bind(
                x, *map(_setting, positional), **{k: _setting(v) for k, v in named.items()}
            )
            self._check_settings(node, x, given.arguments, state)
            with np.errstate(all="ignore"):
                values = function(*given.args, **given.kwargs, _state=state)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, KeyError) as error:
            raise InputError(f"Cannot work out {quoted(key)}: {error}") from None
        if self.training:
            self.learned.transforms[key] = _plain(state)
        for column in values.values() if isinstance(values, dict) else [values]:
            if np.shape(column)[0] != len(x) or (name in _ONE_COLUMN and np.ndim(column) != 1):
                raise InputError(f"The settings of {quoted(key)} must be single values.")
            self._finite(node, np.asarray(column))
        return values

    def _check_settings(self, node: ast.expr, x: np.ndarray, settings: dict[str, Any], state: dict[str, Any]) -> None:
        name, key = function_name(node), quoted(label(node))
        sizes = [settings.get("degree", 1), settings.get("df", 1), len(settings.get("knots", ())) or 1]
        if not all(isinstance(size, int) and 1 <= size <= MAX_DEGREE for size in sizes):
            raise InputError(f"In {key}, the degree and the number of columns must be whole, from 1 to {MAX_DEGREE}.")
        if len(x) * sum(sizes) > MAX_CELLS:
            raise InputError(f"{key} would have more than the limit of {MAX_CELLS:,} cells.")
        if self.training and name != "center" and np.ptp(x) == 0:
            raise InputError(f"The column inside {key} is constant.")
        if self.training and name == "poly" and len(np.unique(x)) <= sizes[0]:
            raise InputError(f"{key} needs more than {sizes[0]} distinct values. Lower the degree.")
        if name == "bs" and settings.get("extrapolation", "raise") == "raise":
            low = state.get("lower_bound", settings.get("lower_bound", -np.inf))
            high = state.get("upper_bound", settings.get("upper_bound", np.inf))
            if (outside := (x < low) | (x > high)).any():
                raise InputError(
                    f"{key} covers {low:g} to {high:g}, but {self.columns.where(outside)} has {x[outside][0]:g}. "
                    "To go beyond its ends, fit it with extrapolation='extend'."
                )


def _arguments(node: ast.expr) -> tuple[list[ast.expr], dict[str, ast.expr]]:
    assert isinstance(node, ast.Call)
    name, named = function_name(node), {keyword.arg or "": keyword.value for keyword in node.keywords}
    wrong = not node.args or any(key.startswith("_") for key in named)
    if name == "I":
        wrong = len(node.args) != 1 or bool(named)
    if name == "C":
        wrong |= len(node.args) > 2 or not set(named) <= {"contrasts", "levels"}
    if wrong:
        raise InputError(f"{quoted(syntax.show(node))} does not have the arguments that {name} takes.")
    return node.args, named


def _setting(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.Name(name) if name in _TRUTHS:
            return _TRUTHS[name]
        case ast.List(items) | ast.Tuple(items):
            return [_setting(item) for item in items]
    raise InputError(f"The setting {quoted(syntax.show(node))} must be a number, quoted text, True, False or a list.")


def _contrast(node: ast.expr, levels: list[str]) -> Any:
    if isinstance(node, ast.Name):
        return None
    positional, named = _arguments(node)
    choice = positional[1] if len(positional) > 1 else named.get("contrasts")
    if choice is None:
        return None
    name = (choice.id if isinstance(choice, ast.Name) else function_name(choice) or "").lower().removeprefix("contr.")
    settings = list(syntax.children(choice))
    if name == "treatment" and len(settings) == 1:
        return contrasts.TreatmentContrasts(base=chosen_level(_setting(settings[0]), levels, label(positional[0])))
    if name not in _CONTRASTS or settings:
        raise InputError(
            f"In {quoted(label(node))}, the contrast must be Treatment, Treatment('level'), Sum, Helmert, Diff or Poly."
        )
    return _CONTRASTS[name]()


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _restored(state: dict[str, Any]) -> dict[str, Any]:
    """Undo JSON's turning of whole-number keys into text."""
    return {
        key: {int(index): item for index, item in value.items()} if isinstance(value, dict) else value
        for key, value in state.items()
    }
