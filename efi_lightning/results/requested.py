"""The means and contrasts of the `means` setting, and the interaction plot, as plain values to keep."""

import numpy as np

from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Series
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import columns_of
from efi_lightning.results.curve import Curve, response_label
from efi_lightning.results.findings import MeanTables
from efi_lightning.results.grid import Grid, has_two_values
from efi_lightning.results.means import Means
from efi_lightning.results.predictors import Predictors
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import rows_of
from efi_lightning.results.sides import sides

_MOST_LINES, _MOST_PLACES = 12, 24


def mean_tables(fit: FitRecord, request: str) -> MeanTables:
    """Any doubts about them join the fit's notices."""
    means = Means(fit, request)
    table, contrasts = means.table(fit.level).to_dict("split"), None
    try:
        contrasts = means.contrasts(fit.level).to_dict("split")
    except InputError as error:
        means.doubts.append(f"The means of {request} have no contrasts. {error}")
    fit.notices += means.doubts
    return MeanTables(table, contrasts, _description(means.grid))


def interaction(fit: FitRecord) -> Curve | None:
    """The marginal means of the formula's largest interaction of factors that a plot can hold."""
    encoder, rows = fit.encoder, rows_of(fit, "Interaction plots")
    terms = [columns_of(term, encoder.columns) for term in next(sides(encoder)).terms if len(term) > 1]
    for names in sorted(terms, key=len, reverse=True):
        if len(names) < 2 or not all(name in encoder.factors or has_two_values(rows[name]) for name in names):
            continue
        levels = {name: list(Predictors(rows, encoder).levels(name)) for name in names}
        sizes = {name: len(each) for name, each in levels.items()}
        along, *others = sorted(names, key=sizes.__getitem__, reverse=True)
        if sizes[along] <= _MOST_PLACES and np.prod([sizes[name] for name in others]) <= _MOST_LINES:
            try:
                means = Means(fit, f"{syntax.typed(along)} | {':'.join(map(syntax.typed, others))}")
            except InputError:
                continue
            return _lines(means, along, levels[along])
    return None


def _lines(means: Means, along: str, ticks: list[str]) -> Curve:
    cells, table = means.grid.cells, means.table(means.fit.level)
    label = response_label(means.grid.rows)
    if len(classes := means.grid.rows.levels) > 2:  # One plot can show only one class.
        table, label = table[len(classes) - 1 :: len(classes)], f"P({means.grid.rows.responses[0]} = {classes[-1]})"
    lines: dict[str, Series] = {}
    for cell, row in zip(cells, table.itertuples(), strict=True):
        name = ", ".join(f"{name} = {level}" for name, level in cell.by.items())
        line = lines.setdefault(name, Series(name, [], [], [], []))
        for values, value in zip(
            (line.x, line.estimate, line.lower, line.upper),
            (ticks.index(cell.own[along]), row.estimate, row.lower, row.upper),
            strict=True,
        ):
            values.append(float(value))
    return Curve("interaction", along, label, list(lines.values()), _description(means.grid), ticks)


def _description(grid: Grid) -> str:
    """What the means are means of."""
    held = ", ".join(f"{name} = {value}" for name, value in grid.held.items())
    parts = [
        *["for a typical group, whose random effects are 0"] * bool(grid.rows.groups),
        *[f"averaged with equal weights over {', '.join(grid.averaged)}"] * bool(grid.averaged),
        *[f"at {held}"] * bool(held),
    ]
    return f"The means are {'; '.join(parts)}." if parts else ""
