"""The reference grid of marginal means: every combination of the factors' levels, with each number at its mean."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from efi_lightning.core.days import as_cells, as_numbers
from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import columns_of
from efi_lightning.formulas.columns import level_name
from efi_lightning.formulas.empty_cells import Unseen
from efi_lightning.results.predictors import Levels, Predictors, cell_name
from efi_lightning.results.sides import sides

MOST_MEANS = 1000
# Of the grid's rows. Where the mean is no sum of terms, each is predicted in every draw.
_MOST_ROWS, _MOST_PREDICTED = 200_000, 2000
_VALUES = re.compile(r"(?P<name>.+?)\s*(?:=\s*\[?|\[)(?P<values>[^\[\]]*)\]?")


class Cell(NamedTuple):
    """The levels of one mean: of the factors that are compared, and of those after the bar."""

    own: dict[str, str]
    by: dict[str, str]

    def named(self, start: str | None = None) -> str:
        return (start or cell_name(self.own)) + (f" | {cell_name(self.by)}" if self.by else "")


@dataclass
class Grid:
    """The mean of `cells[i]` is `weights[i] @` the predictions for `rows`.

    Attributes:
        averaged: The predictors that are averaged over.
        held: The value of each of the others that the request does not name.
        left_out: The cells that the data cannot give.
    """

    cells: list[Cell]
    rows: Equation
    weights: sparse.csr_array
    averaged: list[str]
    held: dict[str, str]
    left_out: list[Cell]


def reference_grid(request: str, at: Mapping[str, Any] | None, predictors: Predictors) -> Grid:
    """For a request such as `diet | day`."""
    chosen = predictors.held(at)
    own, by = _parse(request, predictors, chosen)
    levels = {name: chosen.get(name) or _usual(name, predictors) for name in predictors.names}
    for name in (*own, *by):
        if name not in chosen and len(levels[name]) == 1:
            example = level_name(predictors.rows[name].max())
            raise InputError(
                f"{quoted(name)} is a number in this fit, so its means need values: write {name}={example} in the "
                f'request, or at={{"{name}": [...]}}. To treat it as a factor, fit C({syntax.typed(name)}).'
            )
    if (count := math.prod(len(levels[name]) for name in (*own, *by))) > 100 * MOST_MEANS:
        raise _too_many(request, count)
    space = _Space(predictors, levels)
    named = space.combinations([*by, *own], {})[0]
    if not 0 < len(named) <= MOST_MEANS:
        raise _too_many(request, len(named))
    cells = [Cell({name: one[name] for name in own}, {name: one[name] for name in by}) for one in named]
    rest = {name: values for name, values in levels.items() if name not in (*own, *by)}
    known = cells
    try:
        rows, weights = space.design(cells)
    except Unseen:
        known = [cell for cell in cells if space.has(cell)]
        if not known:
            raise InputError(
                f"The data give none of the means of {quoted(request)}, as each needs a combination of "
                f"{listing(levels)} that has no rows. Choose levels with at=, or fit fewer interactions."
            ) from None
        rows, weights = space.design(known)
    held = {name: next(iter(values)) for name, values in rest.items() if len(values) == 1}
    averaged, left_out = [name for name in rest if name not in held], [cell for cell in cells if cell not in known]
    return Grid(known, rows, weights, averaged, held, left_out)


def _too_many(request: str, count: int) -> InputError:
    if not count:
        return InputError(f"The levels that are asked for in {quoted(request)} never occur together.")
    return InputError(f"{quoted(request)} has {count:,} means, and the limit is {MOST_MEANS:,}. Choose some with at=.")


def _parse(request: str, predictors: Predictors, chosen: dict[str, Levels]) -> tuple[list[str], list[str]]:
    """The names before and after the bar. Values that follow a name, as in `day=21` or `day[7, 21]`, go to `chosen`."""
    text = request.strip().lstrip("~") if isinstance(request, str) else ""
    halves = [text] if text in predictors.names else syntax.split(text, "|")
    if not 0 < len(halves) <= 2 or not all(half.strip() for half in halves):
        raise InputError(f'Name the factors whose means are wanted, as in "diet" or "diet | day", not {request!r}.')
    found: list[list[str]] = [[], []]
    for names, half in zip(found, halves, strict=False):
        pieces = [half]
        for symbol in ":*+,":
            pieces = [
                part
                for piece in pieces
                for part in ([piece] if piece.strip() in predictors.names else syntax.split(piece, symbol))
            ]
        for piece in map(str.strip, pieces):
            valued = None if piece in predictors.names or piece.endswith((")", "`")) else _VALUES.fullmatch(piece)
            name = predictors.named(valued["name"] if valued else piece)
            if name in (*found[0], *found[1]) or (valued and name in chosen):
                raise InputError(f"{quoted(name)} is given twice in the request {quoted(request)}, or its values are.")
            if valued:
                chosen[name] = predictors.values(
                    name, [one.strip().strip("'\"") for one in valued["values"].split(",")]
                )
            names.append(name)
    return found[0], found[1]


def has_two_values(column: pd.Series) -> bool:
    return column.head(1000).nunique() <= 2 and column.nunique() == 2


def _usual(name: str, predictors: Predictors) -> Levels:
    """A number with only two values counts as a factor, as in emmeans."""
    column = predictors.rows[name]
    if name in predictors.factors or (has_two_values(column) and name not in predictors.encoder.offsets):
        return predictors.levels(name)
    numbers = as_numbers(column)
    middle = np.average(numbers, weights=predictors.counts)
    mean = as_cells(np.array([middle if abs(middle) > 1e-12 * numbers.std() else 0.0]), column)[0]
    return {f"{mean:.6g}" if isinstance(mean, float) else str(mean): mean}


class _Space:
    """The combinations of some levels of each predictor."""

    def __init__(self, predictors: Predictors, levels: dict[str, Levels]) -> None:
        self.predictors, self.levels = predictors, levels
        self.blocks = [
            {
                name: dict(zip(predictors.factors[name], blocks, strict=True))
                for name, blocks in ((tie.coarse, tie.coarse_blocks), (tie.fine, tie.fine_blocks))
            }
            for tie in predictors.ties
        ]
        self.additive = is_sum_of_terms(predictors.encoded(predictors.rows[:1]), predictors.encoder.reading.right)

    def combinations(self, names: list[str], given: dict[str, str]) -> tuple[list[dict[str, str]], np.ndarray]:
        """Those that can occur, each with `given`, and their weights: equal within each level of the earlier names."""
        found = [(given, 1.0)]
        for name in names:
            grown = []
            for cell, weight in found:
                options = [one for level in self.levels[name] if self._can_occur(one := cell | {name: level})]
                grown += [(one, weight / len(options)) for one in options]
            found = grown
        weights = np.array([weight for _, weight in found])
        return [cell for cell, _ in found], weights / (weights.sum() or 1)

    def has(self, cell: Cell) -> bool:
        try:
            self.design([cell])
        except Unseen:
            return False
        return True

    def design(self, cells: list[Cell]) -> tuple[Equation, sparse.csr_array]:
        """The rows to predict, and each cell's weights on them."""
        points: list[dict[str, str]] = []
        entries = []
        for place, cell in enumerate(cells):
            for point, weight in self._points(cell.own | cell.by, len(cells)):
                entries.append((weight, place, len(points)))
                points.append(point)
        table = pd.DataFrame({name: [values[point[name]] for point in points] for name, values in self.levels.items()})
        rows, (weights, *places) = self.predictors.encoded(table), zip(*entries, strict=True)
        matrix = sparse.csr_array((weights, places))
        if not self.additive:
            return rows, matrix
        return _averaged(rows, matrix), sparse.eye_array(len(cells), format="csr")

    def _points(self, given: dict[str, str], cells: int) -> Iterator[tuple[dict[str, str], float]]:
        """In a sum of terms, sets of predictors that share no term are varied one set at a time from a common point."""
        free = sorted((name for name in self.levels if name not in given), key=self._depth)
        sets = [[name for name in free if name in linked] for linked in self._linked] if self.additive else [free]
        size = sum(math.prod(len(self.levels[name]) for name in names) for names in sets)
        most = _MOST_ROWS if self.additive else _MOST_PREDICTED
        if size * cells > most * (100 if self.blocks else 1):
            raise InputError(
                f"These means would average over {size * cells:,} combinations. Hold some predictors with at=."
            )
        varied = [self.combinations(names, given) for names in sets if names]
        if not all(points for points, _ in varied):
            raise Unseen("These levels never occur together.")
        common = given | {name: level for points, _ in varied for name, level in points[0].items()}
        if len(varied) != 1:
            yield common, 1.0 - len(varied)
        for points, weights in varied:
            yield from ((common | point, weight) for point, weight in zip(points, weights, strict=True))

    def _can_occur(self, cell: dict[str, str]) -> bool:
        return all(len({blocks[cell[name]] for name, blocks in tie.items() if name in cell}) < 2 for tie in self.blocks)

    def _depth(self, name: str) -> int:
        """A factor is averaged within those that it is nested in, which have fewer levels."""
        return len(self.predictors.factors.get(name, ()))

    @cached_property
    def _linked(self) -> list[set[str]]:
        encoder = self.predictors.encoder
        links = [set(columns_of(term, encoder.columns)) for side in sides(encoder) for term in side.terms]
        links += [*map(set, self.blocks), set(encoder.offsets)]
        sets = [{name} for name in self.levels]
        for link in links:
            joined = [each for each in sets if each & link]
            sets = [each for each in sets if each not in joined] + [set().union(*joined)]
        return sets


def is_sum_of_terms(equation: Equation, reading: str) -> bool:
    """Whether each predictor of the model is its columns times their coefficients."""
    nets = [equation.net, *(own.net for own in equation.submodels.values())]
    return reading in ("terms", "either") and equation.mean is None and not any(nets)


def _averaged(rows: Equation, weights: sparse.csr_array) -> Equation:
    """A row for each row of weights, which is the average on the scale of the link."""
    first = rows.take(torch.from_numpy(weights.indices[weights.indptr[:-1]]).long())
    return replace(
        first,
        x=torch.from_numpy(weights @ rows.x.numpy()),
        offset=None if rows.offset is None else torch.from_numpy(weights @ rows.offset.numpy()),
        submodels={name: _averaged(own, weights) for name, own in rows.submodels.items()},
    )
