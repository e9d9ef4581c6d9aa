"""Doubts about the model, from its residuals: a row that decides the fit, a bend, uneven noise, rows that depend on
each other, and noise of the wrong shape.

Each doubt has its share of one small chance of a false alarm. It must also be large enough to see, so that a huge
table is not doubted for a trifle. What one doubt explains is taken out before the next is looked for.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.checks.advice import Advice
from efi_lightning.checks.leftover import NONE, Evidence, Leftover, ranks
from efi_lightning.core.days import as_numbers, is_measured
from efi_lightning.core.residuals import Residuals
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.models.base import Model

# The chance of each false alarm. They add up to 3.5%.
ROW, BEND, SPREAD, SPREAD_ALONG, ORDER, SHAPE, SCALE = 0.007, 0.008, 0.006, 0.002, 0.006, 0.004, 0.002
# The least that is visible: a share of the squares, a ratio of sds, a correlation, a gap in probability, an sd.
VISIBLE_BEND, VISIBLE_SPREAD, VISIBLE_ORDER, VISIBLE_GAP, VISIBLE_SCALE = 0.005, 1.2, 0.1, 0.02, 1.12
LONE_LEVERAGE = 0.98

_MOST_ROWS, _RUN = 4000, 10  # a larger table is judged on runs of neighbouring rows
_MOST_PREDICTORS = 12
_MOST_NAMED = 3
_MOST_NUDGED = 40
_LEAST_FREEDOM = 4
_LARGEST_SCORE = 1e6


@dataclass
class Doubts:
    """`rows` names each doubtful row by its place in the design."""

    warnings: list[str] = field(default_factory=list)
    rows: dict[int, str] = field(default_factory=dict)


def doubts(model: Model, prepared: Prepared, theta: Mapping[str, Tensor], residuals: Residuals) -> Doubts:
    """From the residuals at one draw of θ, which is given as for `Model.residuals`."""
    with np.errstate(all="ignore"):
        return _Inquiry(model, prepared, theta, residuals).run()


class _Inquiry:
    def __init__(self, model: Model, prepared: Prepared, theta: Mapping[str, Tensor], residuals: Residuals) -> None:
        self.model, self.prepared, self.theta = model, prepared, theta
        self.scores, self.fitted = residuals.score.clip(-_LARGEST_SCORE, _LARGEST_SCORE), residuals.fitted
        self.known = np.flatnonzero(np.isfinite(residuals.score))
        frame, self.predictors = prepared.frame, prepared.encoder.predictors
        self.columns = {
            name: as_numbers(frame[name])
            for name in self.predictors
            if is_measured(frame[name]) or frame[name].dtype.kind == "b"
        }
        self.rows = self._chosen_rows()

    def run(self) -> Doubts:
        if len(self.rows) <= _LEAST_FREEDOM:
            return Doubts()
        self.directions, random = self._directions()
        self.least_sd = float(random)
        self.advice = advice = Advice.of(self.model, self.prepared.design[0], random)
        whole = self.left = self._leftover()
        if whole.freedom < _LEAST_FREEDOM or whole.squares < 1e-12 * whole.freedom:
            return Doubts()
        lone = self._lone_row()
        strays = self._take_out_strays()
        patterns, order = [*self._bend(), *self._spread()], list(self._order())
        scale = (self.left if self.left.squares > self.left.freedom else whole).scale()
        # Rows that are too large only with the strays among them are the strays' doing.
        explained = self.left.squares <= self.left.freedom and scale.size > 1
        if scale.chance < SCALE and not explained and not 1 / VISIBLE_SCALE**2 < scale.size < VISIBLE_SCALE:
            patterns.append(advice.scale(scale.size))
        shape = (whole if len(strays) > 1 else self.left).shape()
        # Any share of two classes can be fitted, so the shape of their scores is that of our own random draws.
        shaped = len(self.prepared.design[0].levels) != 2
        misshapen = shaped and not (patterns or order) and shape.chance < SHAPE and shape.size > VISIBLE_GAP
        # Where the mean or the noise is wrong, some rows are bound to lie far out, and only the worst matter.
        strays = {row: (size, moved) for row, (size, moved) in strays.items() if moved > 1 or not patterns}
        found = Doubts(rows={row: self.prepared.where(row) for row in [*strays, *lone]})
        found.warnings += [advice.lone(found.rows[row], name) for row, name in lone.items() if row not in strays]
        if strays:
            found.warnings.append(
                advice.strays([found.rows[row] for row in strays], *np.max([*strays.values()], 0).tolist())
            )
        found.warnings += [advice.shape(whole.values)] if misshapen else patterns + order
        return found

    def _chosen_rows(self) -> np.ndarray:
        known = self.known
        most = max(_MOST_ROWS, 3 * len(self.prepared.design[0].names))
        if len(known) <= most:
            return known
        starts = np.random.default_rng(0).permutation(len(known) // _RUN)[: most // _RUN] * _RUN
        sizes = np.abs(self.scores[known])
        farthest = np.argpartition(-sizes, _MOST_NAMED)[:_MOST_NAMED]
        farthest = farthest[2 * len(known) * special.ndtr(-sizes[farthest]) < ROW / 2]
        return known[np.union1d(starts[:, None] + np.arange(_RUN), farthest)]

    def _directions(self) -> tuple[np.ndarray, bool]:
        """(row, direction): the ways in which the fit can move. And whether the scores are drawn within ranges."""
        equation = self.prepared.design[0].take(torch.from_numpy(self.rows))

        def residuals(theta: Mapping[str, Tensor], seed: int = 0) -> Residuals:
            found = self.model.residuals((equation,), theta, np.random.default_rng(seed))
            assert found is not None
            return found

        here = residuals(self.theta)
        random = np.mean(here.score != residuals(self.theta, seed=1).score) > 0.99
        names = [name for name, value in self.theta.items() if value.dim() == 1]
        if len(names) > _MOST_NUDGED or (equation.mean is None and self.model.reading.right != "columns"):
            directions = equation.x.numpy()
        else:
            # The step is tiny because a parameter may be known to many digits, as a frequency or a date is.
            nudged = ({**self.theta, name: self.theta[name] * (1 + 1e-7) + 1e-300} for name in names)
            directions = np.column_stack([residuals(theta).fitted - here.fitted for theta in nudged])
            directions = np.where(np.abs(directions) > 1e-13 * np.abs(here.fitted[:, None]), directions, 0)
        if equation.weights is not None:
            directions = directions * equation.weights.sqrt().numpy()[:, None]
        return np.nan_to_num(directions, posinf=0, neginf=0), bool(random)

    def _leftover(self) -> Leftover:
        return Leftover(self.scores[self.rows], self.directions, self.least_sd)

    def _lone_row(self) -> dict[int, str]:
        """A row so far out along a predictor that the fit must pass through it, right or wrong."""
        for name, x in self.columns.items() if len(self.known) >= 10 else ():
            squares = np.square(x - x.mean())
            row = int(squares.argmax())
            if 1 / len(x) + squares[row] / squares.sum() > LONE_LEVERAGE and name in self.prepared.design[0].names:
                pinned = self.left.leverage[self.rows == row] > LONE_LEVERAGE
                if self.prepared.design[0].mean is None and pinned.all():
                    return {row: name}
        return {}

    def _take_out_strays(self) -> dict[int, tuple[float, float]]:
        """For each row that disagrees with the rest, by how many sds, and by how many errors it moves the fit."""
        strays: dict[int, tuple[float, float]] = {}
        while len(strays) < _MOST_NAMED and self.left.freedom > _LEAST_FREEDOM:
            place, evidence, moved = self.left.stray(len(self.known))
            if evidence.chance >= ROW:
                break
            strays[int(self.rows[place])] = evidence.size, moved * np.sqrt(len(self.rows) / len(self.known))
            self.rows, self.directions = np.delete(self.rows, place), np.delete(self.directions, place, axis=0)
            self.left = self._leftover()
        return strays

    def _suspects(self, values: np.ndarray, power: int) -> dict[str, np.ndarray]:
        """The predictors on the chosen rows. Of many, only those whose ranks to this power best follow `values`."""
        columns = {name: x[self.rows] for name, x in self.columns.items()}
        if len(columns) <= _MOST_PREDICTORS:
            return columns
        centred = values - values.mean()
        likeness = {name: abs(centred @ (ranks(x) - 0.5) ** power) for name, x in columns.items()}
        return {name: columns[name] for name in sorted(columns, key=likeness.__getitem__)[-_MOST_PREDICTORS:]}

    def _varied_fitted(self) -> np.ndarray | None:
        fitted = self.fitted[self.rows]
        return fitted if np.isfinite(fitted).all() and np.ptp(fitted) > 1e-9 * np.abs(fitted).max() else None

    def _bend(self) -> Iterator[str]:
        along: dict[str | None, np.ndarray] = dict(self._suspects(self.left.values, 2).items())
        count = len(self.columns)
        if len(self.predictors) > 1 and (fitted := self._varied_fitted()) is not None:
            along[None], count = fitted, count + 1
        best, found = BEND / max(1, count), None
        for name, x in along.items():
            for weight, evidence, columns in self._bends(x):
                # A bend along one predictor also shows along the fitted values, but is better named.
                chance = evidence.chance / weight * (1 if name or found is None else 100)
                if evidence.size > VISIBLE_BEND and chance < best:
                    best, found = chance, (name, x, columns)
        if found is not None:
            name, x, columns = found
            self.directions = np.column_stack([self.directions, columns])
            self.left = self._leftover()
            in_order = _one_way(x) > 0.95 and len(np.unique(x)) > len(x) / 2
            yield self.advice.bend(name, in_order, alone=len(self.predictors) == 1, positive=bool(x.min() > 0))

    def _bends(self, x: np.ndarray) -> Iterator[tuple[float, Evidence, np.ndarray]]:
        """From the simplest bend to the most wiggly: its share of the chance, the evidence and the curves."""
        distinct = len(np.unique(x))
        if distinct < 3:
            return
        parabola = np.vander((x - x.mean()) / np.ptp(x), 3)
        waves = np.cos(np.pi * ranks(x)[:, None] * np.arange(1 + min(8, max(3, self.left.freedom // 4))))
        yield 0.4, self.left.added(parabola), parabola
        yield 0.25, self.left.added(waves[:, :4]), waves[:, :4]
        yield 0.25, self.left.added(waves), waves
        # Rows in this order already are left to the test of order. Ties are shuffled, as a table may be sorted.
        if _one_way(x) < 0.95:
            shuffled = np.random.default_rng(0).permutation(len(x))
            yield 0.1, self.left.neighbours(shuffled[np.argsort(x[shuffled], kind="stable")], VISIBLE_ORDER), waves

    def _spread(self) -> Iterator[str]:
        if self.left.freedom < _LEAST_FREEDOM:
            return
        fitted = self._varied_fitted()
        evidence = NONE if fitted is None else self.left.spread(fitted, VISIBLE_SPREAD)
        # Noise that grows is by far the commoner, so it has most of the chance.
        with_mean = evidence.chance / 2 < SPREAD * (0.85 if evidence.size > 1 else 0.15)
        columns = self._suspects(np.abs(self.left.values), 1)
        found = [(self.left.spread(x, VISIBLE_SPREAD), name) for name, x in columns.items()]
        along, name = min(found, default=(NONE, (*self.predictors, "x")[0]))
        if with_mean:
            yield self.advice.spread(None, evidence.size, name)
        elif found and along.chance < SPREAD_ALONG / len(self.columns):
            yield self.advice.spread(name, along.size, name)

    def _order(self) -> Iterator[str]:
        if self.left.freedom < _LEAST_FREEDOM:
            return
        evidence = self.left.neighbours(np.arange(len(self.rows)), VISIBLE_ORDER)
        if evidence.chance < ORDER and not self._sorted_by_response():
            yield self.advice.order(evidence.size)

    def _sorted_by_response(self) -> bool:
        """Sorting a table by its response, wholly or within groups, makes neighbours alike and does no harm."""
        equation = self.prepared.design[0]
        y, x = equation.y[:, 0].numpy(), equation.x.numpy()
        if np.count_nonzero(np.diff(y)) < max(2, len(equation.levels)) * 2:
            return True
        rows = np.column_stack([x[self.rows], y[self.rows]])
        repeats = (rows[1:] == rows[:-1]).all(axis=1)
        if repeats.mean() > 0.5 and len(rows) - repeats.sum() <= 1.1 * len(np.unique(rows, axis=0)):
            return True  # a table of counts, written out row by row
        trends = [_one_way(column) for column in self.columns.values() if len(np.unique(column)) > len(y) / 2]
        return _one_way(y) > max([0.8, *trends])


def _one_way(values: np.ndarray) -> float:
    """The share of the steps from row to row that go the commoner way."""
    steps = np.sign(np.diff(values))
    return float(0.5 + abs(steps.sum()) / max(1, 2 * np.count_nonzero(steps)))
