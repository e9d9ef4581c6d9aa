"""The fitted curve and a sample of the data, worked out once so that a saved run can draw them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from efi_lightning.core.design import Design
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


@dataclass
class Curve:
    """What the plot of the fit shows.

    Attributes:
        kind: `curves` against the only numeric predictor, `groups` when no predictor is numeric, or else `fitted`,
            which puts the response against its fitted value.
    """

    kind: Literal["curves", "groups", "fitted"]
    x_label: str
    y_label: str
    series: list[Series]


def fitted_curve(prepared: "Prepared", predictor: Predictor) -> Curve | None:
    """The most direct picture of the fit that the predictors allow, or None if there is none.

    No predictor is ever held at a typical value, because such a curve need not pass through the data.
    """
    if not prepared.encoder.predictors:
        return None
    picture = _Picture(prepared, predictor)
    for draw in (picture.curves, picture.groups, picture.fitted):
        # A grid is refused where a number is used as a category, and some models do not predict at all.
        try:
            if curve := draw():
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
        self.y_label = equation.responses[0]
        known = np.flatnonzero(self.y >= 0) if self.levels else np.arange(len(self.y))
        self.sample = np.sort(np.random.default_rng(0).permutation(known)[:_MOST_POINTS])
        if self.levels:
            self.y_label = f"P({self.y_label} = {self.levels[-1]})" if len(self.levels) == 2 else f"P({self.y_label})"

    def curves(self) -> Curve | None:
        numeric = [name for name, column in self.frame.items() if column.dtype.kind in "iuf" and column.nunique() > 2]
        if len(numeric) != 1:
            return None
        others = [name for name in self.frame if name != numeric[0]]
        if len(self.levels) > _MOST_CURVES:
            return None
        groups = self._split(others, 1 if len(self.levels) > 2 else _MOST_CURVES)
        x, series = self.frame[numeric[0]].to_numpy(dtype=float), []
        for label, rows in groups:
            # Quantiles add detail where the data crowd, as doses on a logarithmic scale do.
            steps = np.linspace(0, 1, _GRID_POINTS)
            grid = np.union1d(x[rows].min() + steps * np.ptp(x[rows]), np.quantile(x[rows], steps[::2]))
            new = self.frame.iloc[np.full(len(grid), rows[0])].reset_index(drop=True)
            new[numeric[0]] = grid
            bands, shown = self._predict(new), np.intersect1d(rows, self.sample)
            if len(self.levels) > 2:
                for code, level in enumerate(self.levels):
                    members = x[shown[self.y[shown] == code]]
                    series.append(
                        _series(level, grid, bands[..., code], members, np.full(len(members), 1.04 + 0.03 * code))
                    )
            else:
                series.append(_series(label, grid, bands[..., 0], x[shown], self.y[shown]))
        return Curve("curves", numeric[0], self.y_label, series) if series else None

    def groups(self) -> Curve | None:
        groups = self._split(list(self.frame), _MOST_GROUPS)
        if not groups or len(self.levels) > 2:
            return None
        bands, series = self._predict(self.frame.iloc[[rows[0] for _, rows in groups]]), []
        for place, (label, rows) in enumerate(groups):
            y = self.y[np.intersect1d(rows, self.sample)]
            series.append(_series(label, np.array([place]), bands[:, [place], 0], np.full(len(y), place), y))
        return Curve("groups", ", ".join(self.frame), self.y_label, series)

    def fitted(self) -> Curve | None:
        if len(self.levels) > 2:
            return None
        bands = self._predict(self.frame.iloc[self.sample])[..., 0]
        order = np.argsort(bands[0])
        series = _series("", bands[0, order], bands[:, order], bands[0], self.y[self.sample])
        return Curve("fitted", f"fitted {self.y_label}", self.y_label, [series])

    def _split(self, columns: list[str], most: int) -> list[tuple[str, np.ndarray]]:
        """The label and rows of each combination of the columns' values, or nothing if there are too many."""
        if not columns:
            return [("", np.arange(len(self.frame)))]
        grouped = self.frame.groupby(columns, observed=True)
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


def _series(label: str, x: np.ndarray, bands: np.ndarray, data_x: np.ndarray, data_y: np.ndarray) -> Series:
    finite = (np.abs(bands) < LARGEST_DRAWN).all(axis=0)
    points = np.column_stack([data_x, data_y])[np.abs(data_x) < LARGEST_DRAWN]
    estimate, lower, upper = bands[:, finite].tolist()
    return Series(label, x[finite].tolist(), estimate, lower, upper, points.tolist())
