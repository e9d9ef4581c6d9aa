"""The fitted curve and a sample of the data, worked out once so that a saved run can draw them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.days import as_cells, as_numbers, axis_label, is_measured
from efi_lightning.core.design import Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Series

if TYPE_CHECKING:
    from efi_lightning.formulas.prepare import Prepared

Predictor = Callable[[Design], np.ndarray]
"""From rows to their estimates and ends, as (3, row, output)."""

# Matplotlib overflows on the values that a diverged chain can reach.
LARGEST_DRAWN = 1e150
_MOST_POINTS = 500
_MOST_CURVES = 6
_MOST_GROUPS = 12
_GRID_POINTS = 80
_POOLS = 6
_GLANCE = 1000  # rows, which mostly show that a column has many values, where counting them all would be slow


@dataclass
class Curve:
    """What the plot of the fit shows.

    Attributes:
        kind: `curves` against the only numeric predictor, `groups` when no predictor is numeric, or else `fitted`,
            which puts the response against its fitted value. For more than two classes, `shares` puts the share of
            rows in each class against its fitted probability. `interaction` joins marginal means.
        note: What else the reader must know.
        ticks: For `interaction`, the levels that x counts.
    """

    kind: Literal["curves", "groups", "fitted", "shares", "interaction"]
    x_label: str
    y_label: str
    series: list[Series]
    note: str = ""
    ticks: list[str] = field(default_factory=list)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Curve":
        return cls(**{**saved, "series": [Series(**series) for series in saved["series"]]})


def response_label(equation: Equation) -> str:
    """What a mean of these rows is called."""
    name, levels = equation.responses[0], equation.levels
    if levels:
        return f"P({name} = {levels[-1]})" if len(levels) == 2 else f"P({name})"
    return name if equation.trials is None else f"proportion of {name}"


def spans_decades(x: np.ndarray) -> bool:
    """Whether the values are better shown on a log axis. A dose of zero may be among them."""
    positive = np.unique(x[x > 0])
    if len(positive) < 3 or x.min() < 0:
        return False
    low, middle = np.quantile(positive, [0.1, 0.5], method="lower")
    return bool(positive[-1] >= 99 * positive[0] and positive[-1] >= 30 * low and middle < 0.2 * positive[-1])


def fitted_curve(prepared: "Prepared", predictor: Predictor) -> Curve | None:
    """The most direct picture of the fit that the predictors allow, or None if there is none.

    No predictor is ever held at a typical value, because such a curve need not pass through the data.
    """
    if not prepared.encoder.predictors:
        return None
    picture = _Picture(prepared, predictor)
    for draw in (picture.curves, picture.groups, picture.fitted, picture.shares):
        # A grid is refused where a number is used as a category, and some models do not predict at all.
        try:
            if curve := draw():
                averaged = prepared.design[0].groups and curve.kind in ("curves", "groups")
                own = "Each row is fitted with its own groups' effects." * bool(prepared.design[0].groups)
                curve.note = f"{'The mean is averaged over the groups.' if averaged else own} {picture.note}".strip()
                return curve
        except InputError:
            continue
    return None


class _Picture:
    def __init__(self, prepared: "Prepared", predictor: Predictor) -> None:
        self.encoder, self.predictor = prepared.encoder, predictor
        self.frame = prepared.frame[list(self.encoder.predictors)].reset_index(drop=True)
        equation = prepared.design[0]
        self.levels, self.y = equation.levels, equation.y[:, 0].numpy()
        self.y_label, self.equation, self.note = response_label(equation), equation, ""
        if equation.trials is not None:
            self.y = self.y / equation.trials.numpy().clip(1)
        if equation.limits is not None and equation.limits.kind != "rounded":
            self.note = "A value that is known only to lie beyond a limit is drawn at that limit."
        known = np.flatnonzero(self.y >= 0) if self.levels else np.arange(len(self.y))
        # A row that stands for several is drawn as that many.
        ends = np.cumsum(np.ones(len(known)) if equation.frequencies is None else equation.frequencies.numpy()[known])
        chosen = np.random.default_rng(0).choice(int(ends[-1]), min(_MOST_POINTS, int(ends[-1])), replace=False)
        self.sample = np.sort(known[np.searchsorted(ends, chosen, side="right")])

    def curves(self) -> Curve | None:
        numeric = [name for name, column in self.frame.items() if is_measured(column) and _varies(column)]
        if len(numeric) != 1:
            return None
        others = [name for name in self.frame if name != numeric[0]]
        if len(self.levels) > _MOST_CURVES:
            return None
        groups = self._split(others, 1 if len(self.levels) > 2 else _MOST_CURVES)
        column = self.frame[numeric[0]]
        x, series = as_numbers(column), []
        for label, rows in groups:
            # Quantiles add detail where the data crowd, as doses on a logarithmic scale do.
            steps = np.linspace(0, 1, _GRID_POINTS)
            grid = np.union1d(x[rows].min() + steps * np.ptp(x[rows]), np.quantile(x[rows], steps[::2]))
            if spans_decades(x) and (positive := x[rows][x[rows] > 0]).size:
                grid = np.union1d(grid[::4], [*np.geomspace(positive.min(), positive.max(), _GRID_POINTS), grid[-1]])
                grid = grid.clip(x[rows].min(), x[rows].max())
            new = self.frame.iloc[np.full(len(grid), rows[0])].reset_index(drop=True)
            new[numeric[0]] = as_cells(grid, column)
            bands, shown = self._predict(new), self.sample[np.isin(self.sample, rows)]
            if len(self.levels) > 2:
                for code, level in enumerate(self.levels):
                    members = x[shown[self.y[shown] == code]]
                    series.append(
                        _series(level, grid, bands[..., code], members, np.full(len(members), 1.04 + 0.03 * code))
                    )
            else:
                series.append(_series(label, grid, bands[..., 0], x[shown], self.y[shown]))
        return Curve("curves", axis_label(numeric[0], column), self.y_label, series) if series else None

    def groups(self) -> Curve | None:
        groups = self._split(list(self.frame), _MOST_GROUPS)
        if not groups or len(self.levels) > 2:
            return None
        bands, series = self._predict(self.frame.iloc[[rows[0] for _, rows in groups]]), []
        for place, (label, rows) in enumerate(groups):
            y = self.y[self.sample[np.isin(self.sample, rows)]]
            series.append(_series(label, np.array([place]), bands[:, [place], 0], np.full(len(y), place), y))
        return Curve("groups", ", ".join(self.frame), self.y_label, series)

    def fitted(self) -> Curve | None:
        if len(self.levels) > 2:
            return None
        bands = self._at_sample()[..., 0]
        order = np.argsort(bands[0])
        series = _series("", bands[0, order], bands[:, order], bands[0], self.y[self.sample])
        return Curve("fitted", f"fitted {self.y_label}", self.y_label, [series])

    def shares(self) -> Curve | None:
        if not 2 < len(self.levels) <= _MOST_GROUPS:
            return None
        chances, series = self._at_sample()[0], []
        for code, level in enumerate(self.levels):
            # Rows with one fitted probability stay in one pool.
            cuts = np.unique(np.quantile(chances[:, code], np.linspace(0, 1, _POOLS + 1)[1:-1]))
            pool = np.unique(np.searchsorted(cuts, chances[:, code]), return_inverse=True)[1]
            x, y = (
                np.bincount(pool, each) / np.bincount(pool) for each in (chances[:, code], self.y[self.sample] == code)
            )
            series.append(Series(level, [], [], [], [], np.column_stack([x, y]).tolist()))
        return Curve("shares", f"fitted {self.y_label}", "share of rows in the class", series)

    def _at_sample(self) -> np.ndarray:
        """The fit at the rows that are shown, each in its own groups, and for one trial."""
        rows = self.equation.take(torch.from_numpy(self.sample))
        return self.predictor((rows if rows.trials is None else replace(rows, trials=torch.ones_like(rows.trials)),))

    def _split(self, columns: list[str], most: int) -> list[tuple[str, np.ndarray]]:
        """The label and rows of each combination of the columns' values, or nothing if there are too many."""
        if not columns:
            return [("", np.arange(len(self.frame)))]
        for part in (self.frame.head(_GLANCE), self.frame):
            grouped = part.groupby(columns, observed=True)
            if grouped.ngroups > most:
                return []
        return [(", ".join(map(self._label, columns, key)), rows.index.to_numpy()) for key, rows in grouped]

    @staticmethod
    def _label(column: str, value: object) -> str:
        if isinstance(value, str):
            return value
        return f"{column} = {value:.12g}" if isinstance(value, float) else f"{column} = {value}"

    def _predict(self, rows: pd.DataFrame) -> np.ndarray:
        return self.predictor(self.encoder.encode(rows)[0])


def _varies(column: pd.Series) -> bool:
    return column.head(_GLANCE).nunique() > 2 or column.nunique() > 2


def _series(label: str, x: np.ndarray, bands: np.ndarray, data_x: np.ndarray, data_y: np.ndarray) -> Series:
    finite = (np.abs(bands) < LARGEST_DRAWN).all(axis=0)
    points = np.column_stack([data_x, data_y])[np.abs(data_x) < LARGEST_DRAWN]
    estimate, lower, upper = bands[:, finite].tolist()
    return Series(label, x[finite].tolist(), estimate, lower, upper, points.tolist())
