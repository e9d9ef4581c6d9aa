"""Doubts about the model, from its residuals: a row that decides the fit, a bend, uneven noise, rows that depend on
each other, and noise of the wrong shape.

Each doubt has its share of one small chance of a false alarm. It must also be large enough to see, so that a huge
table is not doubted for a trifle. What one doubt explains is taken out before the next is looked for.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from efi_lightning.checks import figures
from efi_lightning.checks.advice import Advice
from efi_lightning.checks.hazards import doubt_of_hazards
from efi_lightning.checks.leftover import NONE, Evidence, Leftover, ranks
from efi_lightning.checks.sample import MOST_NAMED, sample_of
from efi_lightning.checks.zeros import excess_zeros
from efi_lightning.core.days import as_numbers, is_measured
from efi_lightning.core.residuals import Residuals
from efi_lightning.formulas.matrix import term_name
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.formulas.slips.restarts import regrouped
from efi_lightning.formulas.syntax import names_in, show, typed
from efi_lightning.models.base import Model

# The chance of each false alarm. They add up to 3.5%, and to 3.9% with random effects.
ROW, BEND, SPREAD, SPREAD_ALONG, ORDER, SHAPE, SCALE = 0.007, 0.008, 0.006, 0.002, 0.006, 0.004, 0.002
CELLS = 0.004
# The least that is visible: a share of the squares, a ratio of sds, a correlation, a gap in probability, an sd.
VISIBLE_BEND, VISIBLE_SPREAD, VISIBLE_ORDER, VISIBLE_GAP, VISIBLE_SCALE = 0.005, 1.2, 0.1, 0.02, 1.12
LONE_LEVERAGE = 0.98

_MOST_PREDICTORS = 12
_MOST_CROSSED = 40  # columns of an interaction that is tried
_MOST_CELLS = 1000  # of a grouping and a factor, each of which is a dense column
_PROMISING = 1.5  # of (χ² - df)/√df, which is at least 3.7 where the F test of the cells is significant
_LEAST_FREEDOM = 4


@dataclass
class Doubts:
    """`rows` names each doubtful row by its place in the design."""

    warnings: list[str] = field(default_factory=list)
    rows: dict[int, str] = field(default_factory=dict)


def doubts(model: Model, prepared: Prepared, theta: Mapping[str, Tensor], residuals: Residuals) -> Doubts:
    """From the residuals at one value of θ, which is given as for `Model.residuals`."""
    with np.errstate(all="ignore"):
        found = _Inquiry(model, prepared, theta, residuals).run()
        if model.reading.left == "times" and "hazard ratio" in model.ratios(prepared.design):
            found.warnings += doubt_of_hazards(prepared.design[0], model.reading.baseline)
    return found


class _Inquiry:
    def __init__(self, model: Model, prepared: Prepared, theta: Mapping[str, Tensor], residuals: Residuals) -> None:
        self.model, self.prepared, self.residuals, self.theta = model, prepared, residuals, theta
        self.equation = equation = prepared.design[0]
        self.counts = (
            np.ones(len(equation.x), int) if equation.frequencies is None else equation.frequencies.long().numpy()
        )
        frame, self.predictors = prepared.frame, prepared.encoder.predictors
        self.columns = {
            name: as_numbers(frame[name])
            for name in self.predictors
            if is_measured(frame[name]) or frame[name].dtype.kind == "b"
        }
        self.sample = sample_of(model, equation, theta, residuals.score, ROW / 2)

    @property
    def rows(self) -> np.ndarray:
        return self.sample.rows

    def run(self) -> Doubts:
        if len(self.rows) <= _LEAST_FREEDOM:
            return Doubts()
        self.advice = advice = Advice.of(self.model, self.prepared, self.sample.random)
        whole = self.left = self._leftover()
        if whole.freedom < _LEAST_FREEDOM or whole.squares < 1e-12 * whole.freedom:
            return Doubts()
        lone = self._lone_row()
        excess = excess_zeros(self.model, self.equation, self.theta, self.rows)
        strays = self._take_out_strays()
        cells = self._cells()
        patterns, order = [*self._bend(), *self._spread()], list(self._order())
        patterns += self._scale(whole)
        shape = (whole if len(strays) > 1 else self.left).shape()
        # Any share of two classes can be fitted, so the shape of their scores is that of our own random draws.
        shaped = len(self.equation.levels) != 2
        misshapen = shaped and not (patterns or order or cells) and shape.chance < SHAPE and shape.size > VISIBLE_GAP
        # Where the mean or the noise is wrong, some rows are bound to lie far out, and only the worst matter.
        strays = {row: (size, moved) for row, (size, moved) in strays.items() if moved > 1 or not patterns}
        found = Doubts(rows={row: self.prepared.where(row) for row in [*strays, *lone]})
        found.warnings += [advice.lone(found.rows[row], name) for row, name in lone.items() if row not in strays]
        if strays:
            named = {found.rows[row]: float(self.residuals.residual[row]) for row in strays}
            found.warnings.append(advice.strays(named, *np.max([*strays.values()], 0).tolist()))
        found.warnings += [advice.zeros(*excess)] if excess else [advice.shape(whole.values)] * bool(misshapen)
        found.warnings += [*filter(None, cells), *patterns, *order]
        return found

    def _leftover(self) -> Leftover:
        return Leftover(self.sample.scores, self.sample.directions, float(self.sample.random))

    def _explain(self, columns: np.ndarray) -> None:
        self.sample = replace(self.sample, directions=np.column_stack([self.sample.directions, columns]))
        self.left = self._leftover()

    def _lone_row(self) -> dict[int, str]:
        """A row so far out along a predictor that the fit must pass through it, right or wrong."""
        for name, x in self.columns.items() if self.sample.total >= 10 else ():
            squares = np.square(x - np.average(x, weights=self.counts))
            row = int(squares.argmax())
            leverage = 1 / self.counts.sum() + squares[row] / (squares @ self.counts)
            if leverage > LONE_LEVERAGE and name in self.equation.names:
                pinned = self.left.leverage[self.rows == row] > LONE_LEVERAGE
                if self.equation.mean is None and pinned.all():
                    return {row: name}
        return {}

    def _take_out_strays(self) -> dict[int, tuple[float, float]]:
        """For each row that disagrees with the rest, by how many sds, and by how many errors it moves the fit."""
        strays: dict[int, tuple[float, float]] = {}
        for _ in range(MOST_NAMED):
            if self.left.freedom <= _LEAST_FREEDOM:
                break
            sample = self.sample
            shared = (
                Leftover(sample.scores, sample.directions[:, : sample.shared]) if self.equation.groups else self.left
            )
            place, evidence, moved = self.left.stray(sample.total, shared.leverage)
            if evidence.chance >= ROW:
                break
            strays[int(self.rows[place])] = evidence.size, moved * np.sqrt(len(self.rows) / self.sample.total)
            self.sample = self.sample.without(place)
            self.left = self._leftover()
        return strays

    def _cells(self) -> list[str]:
        """Whether a group's rows are alike only under one level of a factor, as when its label names several units.

        The warning is empty if the names have given it already.
        """
        frame, groups = self.prepared.frame, {group.name: group for group in self.equation.groups}
        units = [group for name, group in groups.items() if name in frame and group.parameter is None]
        factors = [name for name, x in self.columns.items() if units and len(np.unique(x[self.rows])) == 2]
        factors = list(dict.fromkeys([*self.prepared.encoder.factors, *factors, *(group.name for group in units)]))
        tried = []
        for group, name in product(units, factors[:_MOST_PREDICTORS]):
            index, (codes, levels) = group.index.numpy()[self.rows], pd.factorize(frame[name].iloc[self.rows])
            _, cell, sizes = np.unique(index * len(levels) + codes, return_inverse=True, return_counts=True)
            count = len(sizes) - len(np.unique(index))
            if count > 0 and len(sizes) < min(len(cell), _MOST_CELLS):
                # This ranks them nearly as the F test would, which is dear enough to be made only once.
                squares = np.square(np.bincount(cell, self.left.values)) @ (1 / sizes)
                excess = (squares / self.left.squares * self.left.freedom - count) / np.sqrt(count)
                tried.append((excess, group, name, cell))
        if not tried or max(entry[0] for entry in tried) < _PROMISING:
            return []
        _, group, name, cell = max(tried, key=lambda entry: entry[0])
        columns = np.eye(cell.max() + 1)[cell]
        if self.left.added(columns).chance >= CELLS / len(tried):
            return []
        self._explain(columns)
        said = any(regrouped(group, name) in warning for warning in self.prepared.warnings)
        return ["" if said else self.advice.cells(group, name, both_random=name in groups)]

    def _scale(self, whole: Leftover) -> list[str]:
        scale = (self.left if self.left.squares > self.left.freedom else whole).scale()
        large = scale.size > 1
        # Rows that are too large only with the strays among them are the strays' doing.
        if self.advice.scaled or (large and self.left.squares <= self.left.freedom):
            return []
        # The groups' directions are then only rough, and their effects take up a little more than is allowed for.
        if not large and self.sample.random and self.equation.groups:
            return []
        if scale.chance >= SCALE or 1 / VISIBLE_SCALE**2 < scale.size < VISIBLE_SCALE:
            return []
        return [self.advice.scale(large, figures.size(self.residuals.score, self.counts, large))]

    def _suspects(self, values: np.ndarray, power: int) -> dict[str, np.ndarray]:
        """The predictors on the chosen rows. Of many, only those whose ranks to this power best follow `values`."""
        columns = {name: x[self.rows] for name, x in self.columns.items()}
        if len(columns) <= _MOST_PREDICTORS:
            return columns
        centred = values - values.mean()
        likeness = {name: abs(centred @ (ranks(x) - 0.5) ** power) for name, x in columns.items()}
        return {name: columns[name] for name in sorted(columns, key=likeness.__getitem__)[-_MOST_PREDICTORS:]}

    def _varied_fitted(self) -> np.ndarray | None:
        fitted = self.residuals.fitted[self.rows]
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
            crossed = self._interaction(name)
            self._explain(columns)
            in_order = _one_way(x) > 0.95 and len(np.unique(x)) > len(x) / 2
            yield self.advice.bend(name, in_order, crossed, positive=bool(name and self.columns[name].min() > 0))

    def _interaction(self, name: str | None) -> str | None:
        """The product of two terms that the residuals most call for, if they call for one. One must hold `name`."""
        equation, x = self.equation, self.equation.x.numpy()[self.rows]
        terms = self.prepared.encoder.parsed.terms
        single = [term for term in terms.fixed if len(term) == 1 and term_name(term) in equation.terms]
        blocks = {
            term[0]: x[:, [equation.names.index(column) for column in equation.terms[term_name(term)]]]
            for term in single[:_MOST_PREDICTORS]
            if term_name(term) not in (*terms.errors, *equation.lagged, *(smooth.term for smooth in equation.smooths))
        }
        found = []
        for (one, first), (other, second) in combinations(blocks.items(), 2):
            inputs = [set(names_in(factor)) & set(self.predictors) for factor in (one, other)]
            wanted = inputs[0].isdisjoint(inputs[1]) and (name is None or name in inputs[0] | inputs[1])
            if wanted and 0 < first.shape[1] * second.shape[1] <= _MOST_CROSSED:
                # Centred, so that a far origin does not hide the product within its factors.
                columns = (first - first.mean(0))[:, :, None] * (second - second.mean(0))[:, None]
                found.append((self.left.added(columns.reshape(len(x), -1)).chance, f"{show(one)}:{show(other)}"))
        chance, best = min(found, default=(1.0, None))
        return best if chance * len(found) < 0.05 else None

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
        if _one_way(x) < 0.95 and self.equation.frequencies is None:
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
            yield self._uneven(None, self.residuals.fitted, evidence.size > 1, name)
        elif found and along.chance < SPREAD_ALONG / len(self.columns):
            yield self._uneven(name, self.columns[name], along.size > 1, name)

    def _uneven(self, name: str | None, along: np.ndarray, grows: bool, likeliest: str) -> str:
        return self.advice.spread(
            name, grows, figures.thirds(self.residuals.score, self.counts, along, grows), likeliest
        )

    def _order(self) -> Iterator[str]:
        if self.left.freedom < _LEAST_FREEDOM or self.equation.frequencies is not None:  # A tally has no order.
            return
        line = self.equation.timeline
        order = np.arange(len(self.rows)) if line is None else line.take(torch.from_numpy(self.rows)).order()
        evidence = self.left.neighbours(order, VISIBLE_ORDER)
        if evidence.chance < ORDER and (line is not None or not self._sorted_by_response()):
            scores = self.residuals.score if line is None else self.residuals.score[line.order()]
            yield self.advice.order(figures.correlation(scores, VISIBLE_ORDER), self._slope(), self._series())

    def _series(self) -> tuple[str | None, str | None]:
        """A column that could be the rows' time, and one that could name their series."""
        frame = self.prepared.frame
        labels = [*(group.name for group in self.equation.groups), *self.prepared.encoder.factors]
        for subject in (None, *(name for name in labels if name in frame)):
            index = np.zeros(len(frame)) if subject is None else pd.factorize(frame[subject])[0]
            for name, x in self.columns.items():
                steps = np.diff(x)[np.diff(index) == 0]
                if len(steps) == len(x) - 1 - index.max() and len(steps) and ((steps > 0).all() or (steps < 0).all()):
                    return name, subject
        return None, next((group.name for group in self.equation.groups), None)

    def _slope(self) -> str | None:
        """A random slope that the residuals call for, whose absence makes a group's neighbouring rows alike."""
        equation, found = self.equation, []
        for group in equation.groups if equation.mean is None else ():
            present, index = np.unique(group.index.numpy()[self.rows], return_inverse=True)
            if group.names != ("Intercept",) or len(present) > _MOST_CELLS // 4:
                continue
            for name, x in self._suspects(self.left.values, 1).items():
                evidence = self.left.added(np.eye(len(present))[index] * (x - x.mean())[:, None])
                found.append((evidence.chance, f"({typed(name)} | {group.name}) in place of (1 | {group.name})"))
        chance, best = min(found, default=(1.0, None))
        return best if chance * len(found) < ORDER else None

    def _sorted_by_response(self) -> bool:
        """Sorting a table by its response, wholly or within groups, makes neighbours alike and does no harm."""
        equation = self.equation
        y, x = equation.y[:, 0].numpy(), equation.x.numpy()
        if np.count_nonzero(np.diff(y)) < max(2, len(equation.levels)) * 2:
            return True
        censored = np.zeros(len(y), bool) if equation.limits is None else equation.limits.high.isinf().numpy()
        if np.count_nonzero(np.diff(censored)) < len(y) * censored.var() / 2:  # a quarter of what chance would give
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
