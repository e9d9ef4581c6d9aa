"""A fit's predictors as users name them in a question: their levels, and the values that `at` gives them."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.days import is_measured
from efi_lightning.core.design import NO_GROUP, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.formulas.columns import chosen_level, level_name
from efi_lightning.formulas.encoder import Encoder
from efi_lightning.formulas.rank import Tie, ties

Levels = dict[str, Any]
"""A column's values by their names, in order."""

_ROW = re.compile(r"in row \d+ \(by the table's index\)")


class Predictors:
    """`doubts` collects what the user should know of the values that were asked for."""

    def __init__(self, rows: pd.DataFrame, encoder: Encoder) -> None:
        self.rows, self.encoder, self.names = rows, encoder, encoder.predictors
        self.doubts: list[str] = []

    @cached_property
    def counts(self) -> np.ndarray:
        """How many observations each row stands for: its frequency times its trials."""
        counts = np.ones(len(self.rows))
        if self.encoder.optional:
            equation = self.encoder.encode(self.rows)[0][0]
            for each in (equation.frequencies, equation.trials):
                counts = counts if each is None else counts * each.numpy()
        return counts

    @cached_property
    def factors(self) -> dict[str, Levels]:
        """The predictors that are categories, and the columns of 0 and 1."""
        declared, offsets = self.encoder.factors, self.encoder.offsets
        return {
            name: self.levels(name)
            for name in self.names
            if name not in offsets
            and (name in declared or not is_measured(self.rows[name]) or _is_flag(self.rows[name]))
        }

    @cached_property
    def ties(self) -> list[Tie]:
        """Their blocks are in the order of each factor's levels."""
        codes = {}
        for name, levels in self.factors.items():
            if name in self.encoder.factors:
                found, distinct = pd.factorize(self.rows[name])
                codes[name] = pd.Index(list(levels)).get_indexer(list(map(level_name, distinct)))[found]
        return list(ties(codes))

    def levels(self, name: str) -> Levels:
        """A column's distinct values."""
        distinct = self.rows[name].drop_duplicates()
        values = {level_name(value): value for value in (distinct.sort_values() if is_measured(distinct) else distinct)}
        order = self.encoder.factors.get(name) or (list(values) if is_measured(distinct) else sorted(values))
        return {level: values[level] for level in order if level in values}

    def named(self, text: object) -> str:
        """The column that is meant, which may be written as in the formula: in backticks, or in `C(...)`."""
        known, name = list(self.names), str(text).strip()
        if name not in known and (
            call := re.fullmatch(r"(?:C|factor|as\.factor)\(\s*(`[^`]*`|[^,]*?)\s*(,.*)?\)", name)
        ):
            name = call[1]
        if (name := name if name in known else name.strip("`")) in known:
            return name
        if name in self.encoder.optional:
            raise InputError(f"{quoted(name)} is not a fixed predictor. For a random effect's levels, see groups().")
        others = f"Its predictors are {listing(self.names)}." if self.names else "It has none."
        raise InputError(f"The fit has no predictor {quoted(name)}.{nearest(name, known)} {others}")

    def values(self, name: str, given: Any) -> Levels:
        """One value or several for a predictor, checked."""
        wanted = list(given) if pd.api.types.is_list_like(given) else [given]
        if not wanted:
            raise InputError(f"at gives no value for {quoted(name)}.")
        if name in self.encoder.factors or not is_measured(self.rows[name]):
            levels = self.levels(name)
            return {level: levels[level] for level in (chosen_level(value, list(levels), name) for value in wanted)}
        column = self.rows[name]
        values = [_measurement(name, value, column) for value in wanted]
        if outside := [value for value in values if not column.min() <= value <= column.max()]:
            low, high, value = (
                f"{each:.6g}" if isinstance(each, float) else level_name(each)
                for each in (column.min(), column.max(), outside[0])
            )
            doubt = (
                f"{quoted(name)} runs from {low} to {high} in the data, so the answer at {value} is an extrapolation."
            )
            self.doubts += [doubt] * (name not in self.encoder.offsets)
        return {level_name(value): value for value in values}

    def held(self, at: Mapping[str, Any] | None) -> dict[str, Levels]:
        """The argument `at`, checked."""
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f'at gives values by name, as in at={{"age": 50}}, not {at!r}.')
        return {(name := self.named(key)): self.values(name, given) for key, given in (at or {}).items()}

    def encoded(self, rows: pd.DataFrame) -> Equation:
        """The design of rows that belong to no group."""
        try:
            equation = self.encoder.encode(rows[list(self.names)])[0][0]
        except InputError as error:  # The user has never seen these rows.
            raise type(error)(_ROW.sub("at the values asked for", str(error))) from None
        groups = (replace(group, index=torch.full_like(group.index, NO_GROUP)) for group in equation.groups)
        trials = None if equation.trials is None else torch.ones_like(equation.trials)
        return replace(equation, groups=tuple(groups), trials=trials)


def cell_name(cell: Mapping[str, str]) -> str:
    """Such as `diet[a]:sex[f]`."""
    return ":".join(f"{name}[{level}]" for name, level in cell.items())


def _is_flag(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and (column.min(), column.max()) == (0, 1) and bool(column.isin([0, 1]).all())


def _measurement(name: str, value: Any, column: pd.Series) -> Any:
    kind = {"M": "a date, such as '2024-03-31'", "m": "a duration, such as '3 days'"}.get(column.dtype.kind)
    try:
        if kind is None:
            if isinstance(value, Real | str) and math.isfinite(number := float(value)):
                return number
        elif not isinstance(value, Real):
            moment = (pd.Timestamp if column.dtype.kind == "M" else pd.Timedelta)(value)
            if (zone := getattr(column.dtype, "tz", None)) and moment.tz is None:
                moment = moment.tz_localize(zone)
            if not pd.isna(moment - column.min()):
                return moment
    except (TypeError, ValueError):
        pass
    raise InputError(f"{quoted(name)} needs {kind or 'a finite number'}, not {quoted(value)}.")
