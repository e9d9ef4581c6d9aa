"""The statistics of a column, and how surprising it is that a further value equals one of them.

Surprise is -log10 of the chance that an ordinary row would come as close. That chance is estimated from the column
itself, and errs high: a 1 under a column of 0s and 1s is no surprise, and neither is the next value of a sorted one.
"""

import math
from dataclasses import dataclass

import numpy as np

# Single precision, through which many tables have passed.
_PRECISION = 2e-7
_MOST_DECIMALS = 12
COMMON = ("sum", "mean", "standard deviation", "count", "minimum", "maximum", "median", "standard error")
_LOCATIONS = ("mean", "median", "lower quartile", "upper quartile", "geometric mean")


@dataclass(frozen=True)
class Match:
    """A cell that equals a statistic, as far as it is displayed.

    Attributes:
        surprise: -log10 of the chance of a coincidence.
        usual: Whether it is one of the few values that the column takes, or the centre of its range. A row of data can
            have such values in all its columns at once, so their surprises do not add up.
    """

    surprise: float
    usual: bool = False


class Summaries:
    """The numbers of one column above a row."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values[np.isfinite(values)]
        self.ordered = np.sort(self.values)
        self.unit, self.step = _resolution(self.values[:: 1 + len(self.values) // 500])
        self.spread = float(self.values.std())
        self.statistics = self._statistics(rows=len(values))

    def _statistics(self, rows: int) -> dict[str, list[float]]:
        values, size, mean = self.ordered, len(self.ordered), float(self.values.mean())
        deviations = [self.spread * math.sqrt(size / (size - 1)), self.spread]
        return {
            "sum": [float(values.sum())],
            "mean": [mean],
            "standard deviation": deviations,
            "count": [size, rows],
            "minimum": [values[0]],
            "maximum": [values[-1]],
            "median": [self._quantile((size - 1) / 2)],
            "standard error": [deviation / math.sqrt(size) for deviation in deviations],
            "variance": [deviation**2 for deviation in deviations],
            "range": [values[-1] - values[0]],
            "lower quartile": [self._quantile((size - 1) / 4), self._quantile((size - 3) / 4)],
            "upper quartile": [self._quantile(3 * (size - 1) / 4), self._quantile((3 * size - 1) / 4)],
            "coefficient of variation": [scale * deviations[0] / mean for scale in (1, 100) if mean > 0],
            "geometric mean": [math.exp(np.log(values).mean())] if values[0] > 0 else [],
        }

    def _quantile(self, position: float) -> float:
        position = min(max(position, 0), len(self.ordered) - 1)
        below, above = self.ordered[math.floor(position)], self.ordered[math.ceil(position)]
        return float(below + position % 1 * (above - below))

    def matches(self, value: float, labelled: str | None = None) -> dict[str, Match]:
        """The statistics that a cell could be displaying. The one that its label names may be slightly out of date."""
        unit, _ = _resolution(np.array([value]))
        found = {}
        for name, exact in self.statistics.items():
            error = min((abs(value - number) for number in exact), default=math.inf)
            slack = 0.02 * self.spread if name == labelled == "mean" else 0
            if error <= max(self._tolerance(name, value, unit), slack):
                coarse = error > 0.2 * (self.spread if name in _LOCATIONS else abs(value))
                found[name] = Match(0) if coarse else self._match(value, unit, error)
        total = self.statistics["sum"][0]
        if labelled == "sum" and value > self.ordered[-1] and 0 < total / 3 < value < 3 * total:
            found.setdefault("sum", Match(1))  # Rows were added or deleted later, or there are subtotals.
        return found

    def goes_on_with(self, value: float) -> bool:
        """Whether a value is the next of a column that counts or multiplies, as row numbers and dilutions do."""
        first, second, third = self.values[-3:]
        counts = math.isclose(third - second, second - first) and math.isclose(value - third, third - second)
        return counts or (
            math.isclose(first * third, second**2) and math.isclose(second * value, third**2) and third != 0
        )

    def _tolerance(self, name: str, value: float, unit: float) -> float:
        floor = _PRECISION * abs(value) + 1e-12 * self.spread
        if name == "count":
            return 0
        if abs(value) >= 1e5 and float(f"{value:.2e}") == value:  # as in 1.23E+06
            unit = 10.0 ** (math.floor(math.log10(abs(value))) - 2)
        # The rows may be displayed with fewer digits than the statistic was computed from.
        hidden = self.unit if self.spread > 20 * self.unit and name not in ("minimum", "maximum") else 0
        return floor + unit / 2 + hidden * (math.sqrt(len(self.values)) if name == "sum" else 0.5)

    def _match(self, value: float, unit: float, error: float) -> Match:
        values, size = self.values, len(self.values)
        if self.goes_on_with(value):
            return Match(0, usual=True)
        if math.isclose(value, (self.ordered[0] + self.ordered[-1]) / 2, abs_tol=1e-9 * self.spread):
            return Match(0.3, usual=True)
        # A value with more decimals than any row has is a surprise in itself.
        finer = unit < self.unit
        on_grid = abs(math.remainder(value - values[0], self.step)) < 1e-3 * self.step
        window = max(2 * error, self.step if on_grid else min(unit, self.unit), _PRECISION * abs(value))
        chance = window * max(self._density(value), self._density_of_steps(value)) / (size + 1 if finer else 1)
        equal = int(np.sum(values == value))
        tied = float(np.mean(np.diff(self.ordered) == 0))
        chance = max(chance, min(1, 2 * tied) * equal / size, 0.1 * (value == 0))
        on_a_short_scale = on_grid and self.spread < 3 * self.step and np.abs(values - value).min() < 3.5 * self.step
        usual = value == 0 or (equal > 0 and tied > 0.2) or bool(on_a_short_scale)
        return Match(-math.log10(min(max(chance, 1e-8), 1)), usual)

    def _density(self, value: float) -> float:
        """By the nearest neighbours, which gives a tail as heavy as any column's."""
        distances = np.abs(self.values - value)
        neighbours = max(2, round(math.sqrt(len(distances))))
        reach = max(np.partition(distances, neighbours - 1)[neighbours - 1], self.step)
        nearest = distances[distances > 0].min(initial=np.inf)  # A sum may be one large value and little else.
        beyond = 1 / (2 * nearest * (len(distances) + 1)) if value > self.ordered[-1] else 0
        return float(max(np.mean(distances <= reach) / (2 * reach), beyond))

    def _density_of_steps(self, value: float) -> float:
        """The same for a column that is sorted or drifts, where a value lies near the one before."""
        steps, distance = np.abs(np.diff(self.values[-200:])), abs(value - self.values[-1])
        reach = max(distance, float(np.median(steps)), self.step)
        return float((np.sum(steps >= distance) + 0.5) / (len(steps) + 1) / (2 * reach))


def _resolution(values: np.ndarray) -> tuple[float, float]:
    """The last decimal place that the values need, and the largest step by which they all differ."""
    scaled = values[:, None] * 10.0 ** np.arange(_MOST_DECIMALS + 1)
    whole = np.all(np.abs(scaled - np.round(scaled)) <= _PRECISION * np.abs(scaled), axis=0)
    largest = float(np.abs(values).max())
    if not whole.any() or largest > 1e15:
        return _PRECISION * largest, _PRECISION * largest
    decimals = int(np.argmax(whole))
    multiples = np.round(np.clip(scaled[:, decimals], -1e18, 1e18)).astype(np.int64)
    return 10.0**-decimals, 10.0**-decimals * max(int(np.gcd.reduce(multiples - multiples[0])), 1)
