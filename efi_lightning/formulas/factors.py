"""The values of a formula's factors: columns, arithmetic, transforms and categories."""

import ast
import copy
import inspect
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from formulaic import transforms
from formulaic.transforms import contrasts, patsy_compat

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.formulas import smooths, syntax
from efi_lightning.formulas.calls import (
    ISO_DATE,
    TRANSFORMS,
    TRUTHS,
    category,
    columns_in,
    columns_of,
    compared_text,
    label,
    setting,
    transformed,
)
from efi_lightning.formulas.columns import Columns, chosen_level, in_order, level_name
from efi_lightning.formulas.functions import CONSTANTS, function_name, is_condition, operation
from efi_lightning.formulas.repeated import learned_state
from efi_lightning.formulas.splines import natural_spline
from efi_lightning.tables.limits import MAX_CELLS, MAX_DEGREE

_ONE_COLUMN: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "scale": transforms.scale,
    "standardize": patsy_compat.standardize,
}
_BASES: dict[str, Callable[..., Any]] = {"poly": transforms.poly, "bs": transforms.basis_spline, "ns": natural_spline}
_CONTRASTS = {
    "treatment": contrasts.TreatmentContrasts,
    "sum": contrasts.SumContrasts,
    "helmert": contrasts.HelmertContrasts,
    "diff": contrasts.DiffContrasts,
    "poly": contrasts.PolyContrasts,
}
_DAY = pd.Timedelta(days=1)


@dataclass
class Learned:
    """What the training rows fixed, as plain JSON values, by the label of the factor.

    Attributes:
        groups: The labels of each group, one for each factor of its grouping.
        undefined: For each right side, the columns that empty cells removed, as combinations of the other columns.
        origin: The date from which days are counted. All columns share it, so that their differences are durations.
        dates: The columns of dates that are counted in days.
        clock: The fields of the `Clock`, where rows follow each other.
        whole_steps: See `Correlation`.
    """

    levels: dict[str, list[str]] = field(default_factory=dict)
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)
    groups: dict[str, list[list[str]]] = field(default_factory=dict)
    undefined: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    origin: str = "1970-01-01"
    dates: list[str] = field(default_factory=list)
    clock: dict[str, Any] = field(default_factory=dict)
    whole_steps: bool = True


@dataclass
class Factors:
    """Evaluates factors on some rows. It fills `learned` when training, and otherwise only reads it.

    Attributes:
        remembers: New rows will follow, so a column that is compared with text must be a category of known levels.
    """

    columns: Columns
    learned: Learned
    training: bool
    remembers: bool = True
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def on(self, rows: np.ndarray) -> "Factors":
        """The same, on those of its rows at which `rows` holds."""
        used = np.zeros(len(self.columns.table.frame), dtype=bool)
        used[self.columns.positions[rows]] = True
        return replace(self, columns=Columns(self.columns.table, used, self.columns.sides))

    def present(self, nodes: Iterable[ast.expr]) -> np.ndarray:
        """The rows that have every column that these factors read."""
        frame, rows = self.columns.table.frame, np.ones(len(self.columns), dtype=bool)
        for name in columns_of(nodes, frame.columns):
            rows &= self.columns[name].notna().to_numpy() if name in frame else False
        return rows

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
                    f"{quoted(label(node))} is constant: it is {listing(levels)} in every row that is used. Remove it."
                )
            if any(level.startswith("__") for level in levels):  # formulaic would drop their columns
                raise InputError(f"A level of {quoted(label(node))} starts with two underscores. Rename it.")
            return transforms.C(pd.Series(values), _contrast(node, levels)), len(levels)
        if function_name(node) in (*_BASES, "s"):
            basis = smooths.lines(node, self) if function_name(node) == "s" else self._transformed(node)
            return basis, len(basis) if isinstance(basis, dict) else basis.shape[1]
        return self.numbers(node), 1

    def columns_of(self, node: ast.expr) -> np.ndarray:
        """A factor that is not a category, as (row, column)."""
        values = self.term_values(node)[0]
        if isinstance(values, dict):
            return np.column_stack(list(values.values()))
        return np.asarray(values).reshape(len(self.columns), -1)

    def labels(self, node: ast.expr) -> pd.Series:
        """A column as it is, or the values of some arithmetic."""
        if isinstance(node, ast.Name) and node.id in self.columns.table.frame:
            values = self.columns[node.id]
            if values.dtype.kind == "f" and np.isinf(values).any():
                raise InputError(
                    f"Column {quoted(node.id)} has an infinite value in {self.columns.where(np.isinf(values))}."
                )
            return values
        values = pd.Series(self.numbers(node))
        return (
            values.astype(bool) if is_condition(transformed(node) if function_name(node) == "I" else node) else values
        )

    def categories(self, node: ast.expr) -> pd.Categorical:
        """A factor's levels. Within C(...) the user has said that the values are categories."""
        name, declared = label(node), category(node)
        values = self.labels(declared.inner)
        if not self.training:
            return self.columns.known_categories(name, values, self.learned.levels[name])
        if isinstance(node, ast.Name) and node.id in self.columns.table.frame:
            self.columns.refuse_disguised_numbers(name)
        coded = self.columns.categories(name, values)
        order = list(coded.categories)
        if declared.levels is not None:
            wanted = np.atleast_1d(np.array(setting(declared.levels), object))
            order = in_order(order, wanted, f"In {quoted(name)}, levels")
        if declared.ref is not None:
            order = syntax.unique([chosen_level(setting(declared.ref), order, label(declared.inner)), *order])
        self.learned.levels[name] = order
        return coded.reorder_categories(order)

    def numbers(self, node: ast.expr, passes: Callable[[np.ndarray], np.ndarray] = np.isfinite) -> np.ndarray:
        """A factor as one column, whose values must all pass a test."""
        values = self.unchecked(node)
        if not (right := passes(values)).all():
            raise InputError(self.not_finite(node, ~right))
        return values

    def numbers_where_present(self, node: ast.expr, endless: bool = False) -> np.ndarray:
        """NaN in the rows that lack one of the factor's columns. With `endless` it may be infinite."""
        given, values = self.present([node]), np.full(len(self.columns), np.nan)
        if not given.any():
            return values
        rows = self.on(given)
        if endless and isinstance(node, ast.Name) and self.columns.table.frame.dtypes.get(node.id) == np.float64:
            values[given] = rows.columns.numbers(node.id, endless=True)
        else:
            values[given] = rows.numbers(node, lambda part: ~np.isnan(part) if endless else np.isfinite(part))
        return values

    def where_given(self, node: ast.expr, otherwise: float) -> np.ndarray:
        """A factor that rows to predict need not have."""
        return np.nan_to_num(self.numbers_where_present(node), nan=otherwise)

    def unchecked(self, node: ast.expr) -> np.ndarray:
        """A factor as one column, which arithmetic may have made infinite or NaN."""
        name = function_name(node)
        if isinstance(node, ast.Name) and node.id in self.columns.table.frame:
            return self._column(node.id)
        if isinstance(node, ast.Name | ast.Constant):
            value = {**CONSTANTS, **TRUTHS}.get(node.id) if isinstance(node, ast.Name) else node.value
            if not isinstance(value, int | float):
                raise InputError(f"{syntax.show(node)} is not a number. Put a column's name in backticks, not quotes.")
            return np.full(len(self.columns), float(value))
        if comparison := compared_text(node):
            return self._compared(*comparison)
        if name == "I":
            return self.unchecked(transformed(node))
        if name in _ONE_COLUMN:
            return self._transformed(node)
        if name in TRANSFORMS:
            raise InputError(f"{quoted(label(node))} is not one column of numbers, so it cannot stand here.")
        function, operands = operation(node, TRANSFORMS)
        return function(*(torch.tensor(self.unchecked(part)) for part in operands)).numpy()

    def _column(self, name: str) -> np.ndarray:
        column = self.columns[name]
        if self.training and self.columns.is_date(name) and name not in self.learned.dates:
            self.learned.dates.append(name)
        if len(column) and self.columns.is_date(name) != (name in self.learned.dates):
            was = "dates, such as 2024-03-31" if name in self.learned.dates else "numbers"
            raise InputError(
                f"Column {quoted(name)} must hold {was}, as it did in the fit, but "
                f"{self.columns.where([True])} has {quoted(level_name(column.iloc[0]))}."
            )
        if self.training and column.dtype.kind == "m":
            self.notices.append(f"The durations in {quoted(name)} count days.")
        if self.columns.is_date(name):
            column = column.dt.tz_localize(None) - pd.Timestamp(self.learned.origin)
        return (column / _DAY).to_numpy(np.float64) if column.dtype.kind == "m" else self.columns.numbers(name)

    def _compared(self, node: ast.expr, relation: type[ast.cmpop], text: str) -> np.ndarray:
        """Compare a date or a duration with its like, or a category with one of its levels."""
        name, values = label(node), self.labels(node)
        compare = operation(ast.Compare(node, [relation()], [node]))[0]
        as_category = ast.Call(ast.Name("C"), [node], [])
        if not len(values):
            return np.empty(0)
        if values.dtype.kind == "M":
            if not ISO_DATE.fullmatch(text) or pd.isna(pd.to_datetime(text, errors="coerce")):
                raise InputError(
                    f"{quoted(name)} holds dates, so compare it with one such as '2024-03-31', not {quoted(text)}."
                )
            places = ((values.dt.tz_localize(None) - pd.Timestamp(text)) / _DAY).to_numpy(np.float64)
        elif values.dtype.kind == "m":
            if not re.search("[:a-z]", text) or pd.isna(length := pd.to_timedelta(text, errors="coerce")):
                raise InputError(
                    f"{quoted(name)} holds durations, so compare it with one such as '36:30:00', not {quoted(text)}."
                )
            places = ((values - length) / _DAY).to_numpy(np.float64)
        elif not self.training and label(as_category) not in self.learned.levels:
            raise InputError(f"Column {quoted(name)} must hold dates, such as 2024-03-31, as it did in the fit.")
        else:
            if relation not in (ast.Eq, ast.NotEq) and self.training and not getattr(values.dtype, "ordered", False):
                raise InputError(
                    f"The values of {quoted(name)} have no order, so compare them with text by ==, != or in."
                )
            coded = self.categories(as_category) if self.remembers else self.columns.categories(name, values, False)
            levels = list(coded.categories)
            places = coded.codes.astype(np.float64) - levels.index(chosen_level(text, levels, name))
        return compare(torch.tensor(places), torch.zeros((), dtype=torch.float64)).numpy()

    def not_finite(self, node: ast.expr, wrong: np.ndarray) -> str:
        """Name the first wrong row, and the innermost part that is not finite there."""
        if function_name(node) not in (*_ONE_COLUMN, *_BASES):
            for part in syntax.children(node):
                arithmetic = isinstance(part, ast.Call | ast.BinOp | ast.UnaryOp) and function_name(part) != "c"
                if arithmetic and not np.isfinite(self.unchecked(part)[wrong.argmax()]):
                    return self.not_finite(part, wrong)
        names = columns_in(node, self.columns.table.frame.columns)
        inputs = " and ".join(f"{quoted(name)} is {self.columns[name].iloc[wrong.argmax()]}" for name in names)
        return f"{quoted(label(node))} is not finite in {self.columns.where(wrong)}{', where ' * bool(names)}{inputs}."

    def _transformed(self, node: ast.expr) -> Any:
        assert isinstance(node, ast.Call)
        name, key = function_name(node) or "", label(node)
        function = (_ONE_COLUMN | _BASES)[name]
        x = self.numbers(transformed(node))
        state = {} if self.training else _restored(self.learned.transforms[key])
        try:
            given = inspect.signature(function).bind(
                x,
                *map(setting, node.args[1:]),
                **{str(keyword.arg): setting(keyword.value) for keyword in node.keywords},
            )
            self._check_settings(node, x, given.arguments, state)
            with np.errstate(all="ignore"):
                if self.training and self.columns.frequencies is not None:
                    settings = copy.copy(given)
                    settings.apply_defaults()
                    state |= learned_state(name, x, self.columns.frequencies, settings.arguments)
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
            if (wrong := ~np.isfinite(np.asarray(column))).any():
                raise InputError(self.not_finite(node, wrong.reshape(len(x), -1).any(axis=1)))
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


def _contrast(node: ast.expr, levels: list[str]) -> Any:
    choice = category(node).contrasts
    if choice is None:
        return None
    name = (choice.id if isinstance(choice, ast.Name) else function_name(choice) or "").lower().removeprefix("contr.")
    settings = list(syntax.children(choice))
    if name == "treatment" and len(settings) == 1:
        return contrasts.TreatmentContrasts(
            base=chosen_level(setting(settings[0]), levels, label(category(node).inner))
        )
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
