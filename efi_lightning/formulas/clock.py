"""A column of times as steps, and the rows' series."""

import ast
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.core.timeline import OFF_GRID, Timeline
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.columns import Columns, find_level, is_plain_number, level_name
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.serial import Serial

_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)
_PLAIN_GAPS = (0.01, 1000.0)  # beyond these typical gaps, a correlation over one unit of time rounds to 0 or to 1


@dataclass
class Clock:
    """What the training rows fixed, as plain JSON values.

    Attributes:
        unit: `day` or `month` for dates, `visit` for categories, and empty for numbers.
        origin, step: In that unit.
        grid: Whether all the gaps are whole steps.
    """

    unit: str = ""
    origin: float = 0.0
    step: float = 1.0
    grid: bool = True
    visits: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, serial: Serial, columns: Columns) -> "Clock":
        """It refuses a time that is repeated within a series."""
        if serial.time is None:
            return cls()
        values, clock = _values(serial.time, columns), cls()
        if serial.kind == "unstructured" or values.dtype.kind not in "iufmM":
            if serial.kind != "unstructured" and isinstance(serial.time, ast.Name):
                columns.refuse_disguised_numbers(serial.time.id)
            clock = cls("visit", visits=list(columns.categories(label(serial.time), values.dropna()).categories))
        elif values.dtype.kind in "mM":
            clock = cls("month" if values.dtype.kind == "M" and _is_monthly(values.dropna()) else "day")
        line = clock.timeline(serial, columns)
        order, gaps = line.order(), line.gaps()
        if (repeated := gaps == 0).any():
            first, second = order[repeated.argmax() - 1 : repeated.argmax() + 1]
            raise _repeated(serial, columns, first, second, level_name(values.iloc[first]))
        gaps = gaps[np.isfinite(gaps)]
        if clock.visits or not len(gaps):
            return clock
        return replace(clock, origin=float(np.nanmin(line.time.numpy())), **_step(gaps))

    def timeline(self, serial: Serial, columns: Columns, steps: np.ndarray | None = None) -> Timeline:
        """`steps` are the times, if they are known already. With no column of times, each series counts its rows."""
        index, series = series_of(serial, columns)
        if steps is None and serial.time is None:
            steps = pd.Series(index).groupby(index).cumcount().to_numpy(np.float64)
        elif steps is None and serial.time is not None:
            steps = self._steps(serial.time, columns)
        time = torch.tensor(np.where(index < 0, np.nan, np.asarray(steps)))
        name = "row" if serial.time is None else label(serial.time)
        origin, step = self.origin, self.step
        if self.unit == "month":
            name, origin, step = f"{name}, in years", origin / 12, step / 12
        elif self.unit == "day":
            name, origin = f"{name}, in days from the first", 0.0
        return Timeline(name, time, torch.tensor(index.clip(0)), series, tuple(self.visits), origin, step)

    def _steps(self, node: ast.expr, columns: Columns) -> np.ndarray:
        values = _values(node, columns)
        if self.visits:
            codes, distinct = pd.factorize(values)
            found = [find_level(level_name(value), self.visits, any_case=True) for value in distinct]
            return np.array([*(np.nan if level is None else self.visits.index(level) for level in found), np.nan])[
                codes
            ]
        if values.isna().all():
            return np.full(len(values), np.nan)
        if values.dtype.kind not in ("mM" if self.unit else "iuf"):
            raise InputError(
                f"{quoted(label(node))} must hold {'dates' if self.unit else 'numbers'}, as it did in the fit, but "
                f"{columns.where(values.notna())} has {quoted(level_name(values.dropna().iloc[0]))}."
            )
        if self.unit == "month":
            values = 12 * values.dt.year + values.dt.month - 1
        elif values.dtype.kind == "M":
            # Whole days are the calendar's. Hours are counted as they pass, also when the clocks change.
            local = values.dt.tz_localize(None)
            by_hours = values.dt.tz is not None and (local != local.dt.normalize())[local.notna()].any()
            values = ((values.dt.tz_convert(None) if by_hours else local) - _EPOCH) / _DAY
        elif self.unit:
            values = values / _DAY
        return (values.to_numpy(np.float64, na_value=np.nan) - self.origin) / self.step

    def later(self, times: pd.Series, steps: np.ndarray) -> pd.Series:
        """Each of the `times`, so many steps on."""
        if self.unit == "month":
            offset = pd.offsets.MonthEnd if times.dt.is_month_end.all() else lambda count: pd.DateOffset(months=count)
            return pd.Series(
                [time + offset(round(count * self.step)) for time, count in zip(times, steps, strict=True)]
            )
        if self.unit:
            return times + pd.to_timedelta(steps * self.step, unit="D").round("ms")
        return times.astype(np.float64) + steps * self.step

    def describe(self, name: str) -> str:
        """One step."""
        if self.visits:
            return f"one place in the order of {quoted(name)}, {listing(self.visits)}"
        size, unit = self.step, self.unit
        for smaller, count in (("hour", 24), ("minute", 60), ("second", 60)) if unit == "day" else ():
            if size < 0.999:
                size, unit = size * count, smaller
        return (
            f"{size:.4g} {unit}{'s' * (round(size, 3) != 1)} of {quoted(name)}"
            if unit
            else f"{size:.4g} in {quoted(name)}"
        )


def series_of(serial: Serial, columns: Columns) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's series, or −1 if it names none, and their labels."""
    index, labels = np.zeros(len(columns), dtype=np.int64), [""]
    merges = columns.table.options.case == "merge"
    for node in serial.subject:
        codes, distinct = pd.factorize(_values(node, columns), sort=False)
        names = [level_name(value) for value in distinct]
        names = [name.casefold() if merges else name for name in names]
        # A label that was text in one table may be a number in the next.
        plain = [level_name(float(name)) if is_plain_number(name) else name for name in names]
        merged, names = pd.factorize(np.array(plain if len(set(plain)) == len(set(names)) else names, dtype=object))
        known = (index >= 0) & (codes >= 0)
        pairs, index[known] = np.unique(index[known] * len(names) + merged[codes[known]], return_inverse=True)
        index[~known] = -1
        labels = [f"{labels[pair // len(names)]}:{names[pair % len(names)]}" for pair in pairs.tolist()]
    return index, tuple(label.removeprefix(":") for label in labels) or ("",)


def _values(node: ast.expr, columns: Columns) -> pd.Series:
    """With gaps where the rows lack a column."""
    if isinstance(node, ast.Name) and node.id in columns.table.frame:
        values = columns[node.id]
        if values.dtype.kind == "f" and (endless := np.isinf(values)).any():
            raise InputError(f"Column {quoted(node.id)} has an infinite value in {columns.where(endless)}.")
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
            return values.astype(np.float64)
        return values
    return pd.Series(Factors(columns, Learned(), training=True, remembers=False).numbers_where_present(node))


def _is_monthly(dates: pd.Series) -> bool:
    once_a_day = (dates.dt.tz_localize(None) - dates.dt.tz_localize(None).dt.normalize()).nunique() == 1
    return bool(once_a_day and (dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()))


def _step(gaps: np.ndarray) -> dict:
    """The least gap, if the others are its multiples. Otherwise the unit of time."""
    step = gaps[gaps < (1 + 2 * OFF_GRID) * gaps.min()].mean()
    multiples = (gaps / step).round()
    step = gaps.sum() / multiples.sum()
    if (np.abs(gaps / step - multiples) < OFF_GRID).all():
        return {"step": float(step)}
    typical = float(np.median(gaps))
    plain = _PLAIN_GAPS[0] <= typical <= _PLAIN_GAPS[1]
    return {"step": 1.0 if plain else 10.0 ** round(np.log10(typical)), "grid": bool(plain and not (gaps % 1).any())}


def _repeated(serial: Serial, columns: Columns, first: int, second: int, value: str) -> InputError:
    assert serial.time is not None
    name, rows = label(serial.time), [columns.table.where(columns.positions[row]) for row in sorted([first, second])]
    example = f"{serial.kind}({name} | subject)" if serial.kind else f"lag(..., time={name}, by=subject)"
    cure = f"If the table holds several series, name them, as in {example}."
    if serial.subject:
        subject = "/".join(map(label, serial.subject))
        cure = f"They share {quoted(subject)} too. Correct one, or if its labels start again, write group/{subject}."
    return InputError(
        f"A series can have only one row at a time, but {rows[0]} and {rows[1]} both have {name} = {value}. {cure}"
    )
