"""Estimated marginal means, and the differences between them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations, groupby
from typing import Any

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.formulas.columns import chosen_level
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.results import quantities, significance, simultaneous
from efi_lightning.results.differences import on_link_scale
from efi_lightning.results.grid import reference_grid
from efi_lightning.results.law import Theta
from efi_lightning.results.prediction import (
    class_names,
    outputs,
    predicted,
    require_rows_apart,
    row_chunks,
    typical_kind,
)
from efi_lightning.results.predictors import Predictors, cell_name
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import rows_of, served_model, tester_of

_MOST_CONTRASTS = 1000


def check_means(request: str | None, prepared: Prepared) -> None:
    """Refuse, before any sampling, a `means` setting that could not be answered."""
    if request is not None:
        try:
            reference_grid(request, None, Predictors(prepared.frame, prepared.encoder))
        except InputError as error:
            raise InputError(f"means={quoted(request)}: {error}") from None


class Means:
    """The answers to one request, such as `diet | day`. `doubts` holds what the user should be told of them."""

    def __init__(self, fit: FitRecord, request: str, at: Mapping[str, Any] | None = None) -> None:
        predictors = Predictors(rows_of(fit, "Marginal means"), fit.encoder)
        self.fit, self.grid = fit, reference_grid(request, at, predictors)
        self.doubts = predictors.doubts
        if self.grid.left_out:
            self.doubts.append(
                f"There is no mean for {listing(cell.named() for cell in self.grid.left_out)}, as the table lacks some "
                "of the combinations that it would average over."
            )
        self._model, self._sample = served_model(fit, None, (self.grid.rows,)), fit.law.whole(groups=False)
        require_rows_apart(self._model, "Marginal means")

    @cached_property
    def draws(self) -> np.ndarray:
        """(cell, output, draw)."""
        return np.ascontiguousarray(np.moveaxis(self._sample.map(self._at), 0, -1))

    def table(self, level: float) -> pd.DataFrame:
        names = class_names([cell.named() for cell in self.grid.cells], self.fit.encoder.levels)
        columns = quantities.spread(self.draws.reshape(len(names), -1), level)
        return pd.DataFrame(columns, pd.Index(names, name="mean"))

    def contrasts(self, level: float, against: Any = None, adjust: bool = True) -> pd.DataFrame:
        cells, tester, pairs = self.grid.cells, tester_of(self.fit), list(self._pairs(against))
        if not pairs:
            raise InputError("There is only one mean to compare in each group.")
        if len(pairs) * self.draws.shape[1] > _MOST_CONTRASTS:
            raise InputError(
                f"These means have {len(pairs):,} differences, and the limit is {_MOST_CONTRASTS:,}. Compare each with "
                "one level, by against=, or choose some with at=."
            )
        names = [
            cells[one].named(f"{cell_name(cells[one].own)} - {cell_name(cells[other].own)}") for one, other in pairs
        ]
        later, earlier = map(list, zip(*pairs, strict=True))
        values = self._sample.map(lambda theta: (means := self._at(theta))[:, later] - means[:, earlier])
        values = np.ascontiguousarray(values.reshape(len(values), -1).T)
        linked = [self._on_link_scale(*pair) for pair in pairs for _ in range(self.draws.shape[1])]
        tests = [tester.test((own if link is None else link)[None]) for own, link in zip(values, linked, strict=True)]
        columns = quantities.spread(values, level)
        if adjust and len(values) > 1:
            (columns["lower"], columns["upper"]), tests, tail = simultaneous.adjusted(values, tests, tester, level)
            self.doubts += filter(None, [simultaneous.too_few(tail, level, self.fit.least_ess)])
        index = pd.Index(class_names(names, self.fit.encoder.levels), name="contrast")
        return pd.DataFrame(columns, index).join(pd.DataFrame(tests, index, significance.COLUMNS))

    def _pairs(self, against: Any) -> Iterator[tuple[int, int]]:
        """Places among the cells, as (later, earlier), within each combination of the levels after the bar."""
        cells = self.grid.cells
        reference = None if against is None else self._reference(against)
        for _, group in groupby(range(len(cells)), lambda place: cells[place].by):
            places = list(group)
            if reference is None:
                yield from ((later, earlier) for earlier, later in combinations(places, 2))
            for base in (place for place in places if cells[place].own == reference):
                yield from ((place, base) for place in places if place != base)

    def _reference(self, against: Any) -> dict[str, str]:
        """From a level, a list with one for each factor, or the name of a mean."""
        known = {cell_name(cell.own): cell.own for cell in self.grid.cells}
        if isinstance(against, str) and against in known:
            return known[against]
        names = list(self.grid.cells[0].own)
        given = list(against) if isinstance(against, list | tuple) else [against]
        if len(given) == len(names):
            levels = ([*dict.fromkeys(own[name] for own in known.values())] for name in names)
            against = cell_name(dict(zip(names, map(chosen_level, given, levels, names), strict=True)))
        if str(against) not in known:
            raise InputError(
                f"against must be one of {listing(known)}, not {quoted(against)}.{nearest(str(against), known)}"
            )
        return known[against]

    def _on_link_scale(self, later: int, earlier: int) -> np.ndarray | None:
        rows = replace(self.grid.rows, groups=())
        if len(rows.x) != len(self.grid.cells):
            return None
        one, other = (rows.take(slice(place, place + 1)) for place in (later, earlier))
        return on_link_scale(one, other, self.fit.encoder.reading.right, self._sample)

    def _at(self, theta: Theta) -> np.ndarray:
        """(draw, cell, output)."""
        rows, weights, draws = self.grid.rows, self.grid.weights.tocsc(), len(self._sample)
        total = np.zeros((len(self.grid.cells), draws * outputs(rows)))
        for part in row_chunks(rows, draws):
            values = predicted(self._model, rows.take(part), theta, typical_kind(self._model))
            total += weights[:, part] @ values.transpose(1, 0, 2).reshape(values.shape[1], -1)
        return total.reshape(len(total), draws, -1).transpose(1, 0, 2)
