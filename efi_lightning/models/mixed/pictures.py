"""The caterpillar plot, the curves by group and the forest plot."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, NO_GROUP, Equation, Smooth
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.pictures import Picture, Series
from efi_lightning.inference.predictors import identifiability
from efi_lightning.inference.predictors.layout import Effect, Layout
from efi_lightning.models.base import Model

MOST_INTERVALS, MOST_CURVES, MOST_POINTS, MOST_STUDIES = 40, 8, 100, 60
GRID = 40
MOST_KNOTS = 1000  # rows through which a smooth is drawn


def of_groups(model: Model, data: Equation, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
    # A smooth's wiggles are no columns, so a grid could not move them with its line.
    plain = all(group.basis is None for group in data.groups)
    curves = (_curves(model, data, effect, theta, level) for effect in _fitted(data, theta) if plain)
    return [*filter(None, [next(filter(None, curves), None)]), *of_effects(data, theta, level)]


def of_effects(data: Equation, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
    return [
        _caterpillar("groups" + f"_{number}" * (number > 1), effect, theta[effect.vector], level)
        for number, effect in enumerate(_fitted(data, theta), 1)
    ]


def _fitted(data: Equation, theta: Mapping[str, Tensor]) -> list[Effect]:
    return [effect for effect in Layout(data.groups).effects if effect.vector in theta and effect.basis is None]


def _series(label: str, x: Tensor, draws: Tensor, level: float) -> Series:
    """From draws (draw, point)."""
    estimate, lower, upper = np.quantile(draws.numpy(), tail_probabilities(level), axis=0).tolist()
    return Series(label, x.tolist(), estimate, lower, upper)


def _evenly(values: Tensor, most: int) -> Tensor:
    """At most so many of them, both ends included."""
    return values[torch.linspace(0, len(values) - 1, min(most, len(values))).round().long()]


def _caterpillar(name: str, effect: Effect, draws: Tensor, level: float) -> Picture:
    shown = _evenly(draws.mean(0).argsort(descending=True), MOST_INTERVALS)
    some = f" These are {len(shown)} of the {effect.groups:,}, evenly spaced in rank." * (len(shown) < effect.groups)
    return Picture(
        name,
        f"Random effects: {effect.name} by {effect.group.name}",
        f"How far each group lies from a typical one, with its {level * 100:g}% interval.{some}",
        "intervals",
        effect.name,
        effect.group.name,
        [_series("", torch.arange(len(shown)), draws[:, shown], level)],
        [effect.group.levels[at] for at in shown.tolist()],
        0.0,
    )


def _curves(model: Model, data: Equation, effect: Effect, theta: Mapping[str, Tensor], level: float) -> Picture | None:
    """Along the first column that takes several values within groups."""
    group = effect.group
    varying = identifiability.varying(data.x, group).nonzero()[:, 0].tolist()
    column = next((at for at in varying if len(data.x[:, at].unique()) > 2), None)
    if column is None or len(data.levels) > 2:
        return None
    name = data.names[column]
    # A column such as I(x**2) moves with x, and only the table's own rows say how.
    tied = any(name in data.names[at] for at in varying if at != column)
    shown, series = _evenly(theta[effect.vector].mean(0).argsort(), MOST_CURVES).sort().values.tolist(), []
    for at in shown:
        rows = (group.index == at).nonzero()[:, 0]
        own = data.take(_evenly(rows[data.x[rows, column].argsort()], MOST_POINTS))
        along = _along(own, column, tied)
        values = model.predict((along,), theta, "mean", np.random.default_rng(0))
        line = _series(group.levels[at], along.x[:, column], values[..., -1] if values.dim() == 3 else values, level)
        y = own.y[:, 0] if own.trials is None else own.y[:, 0] / own.trials
        y = (
            y
            if own.offset is None or own.trials is not None or own.levels
            else y.where(own.offset == own.offset.mean(), torch.nan)
        )
        seen = (
            y.isfinite()
            if own.limits is None
            else y.isfinite() & own.limits.low.isfinite() & own.limits.high.isfinite()
        )
        series.append(replace(line, points=torch.stack([own.x[seen, column], y[seen]], dim=1).tolist()))
    some = f" These are {len(shown)} of the {effect.groups:,} groups." * (len(shown) < effect.groups)
    held = " Other predictors are held at the group's means." * (len(varying) > 1 and not tied)
    caption = f"Each group's own mean, with its {level * 100:g}% band.{some}{held}"
    return Picture("curves_by_group", f"Fit by {group.name}", caption, "curves", name, data.responses[0], series)


def _along(own: Equation, column: int, tied: bool) -> Equation:
    """One group's rows, or unless `tied`, a grid along `column`. Groupings that divide these rows are left out."""
    x = own.x[:, column]
    groups = [
        g if (g.index == g.index[0]).all() else replace(g, index=torch.full_like(g.index, NO_GROUP)) for g in own.groups
    ]
    own = replace(own, groups=tuple(groups))
    if tied:
        return own
    grid = torch.linspace(float(x.min()), float(x.max()), GRID, dtype=x.dtype)

    def spread(values: Tensor) -> Tensor:
        moving = (values == x[:, None]).all(0) & (x.min() < x.max())
        return torch.where(moving, grid[:, None], values.mean(0))

    first = own.take(torch.zeros(GRID, dtype=torch.long))
    groups = [replace(one, x=spread(whole.x)) for one, whole in zip(first.groups, own.groups, strict=True)]
    offset = None if own.offset is None else own.offset.mean().expand(GRID)
    return replace(first, x=spread(own.x), groups=tuple(groups), offset=offset)


def forest(model: Model, data: Equation, theta: Mapping[str, Tensor], level: float) -> Picture:
    """Each study, the pooled mean, and the range in which a new study's true value would lie."""
    assert data.error is not None
    shown, rng = _evenly(torch.arange(len(data.x)), MOST_STUDIES), np.random.default_rng(0)
    y, reach = data.y[shown, 0], data.error[shown] * float(torch.special.ndtri(torch.tensor((1 + level) / 2)))
    series = [Series("Study", list(range(len(y))), y.tolist(), (y - reach).tolist(), (y + reach).tolist())]
    first = data.take(slice(0, 1))

    def average(index: int) -> Equation:
        groups = [
            replace(g, index=torch.tensor([index]), x=w.x.mean(0)[None])
            for g, w in zip(first.groups, data.groups, strict=True)
        ]
        offset = None if data.offset is None else data.offset.mean()[None]
        exact = torch.zeros(1, dtype=torch.float64)
        return replace(first, x=data.x.mean(0)[None], groups=tuple(groups), offset=offset, error=exact, weights=None)

    for label, index, kind in (("Pooled mean", NO_GROUP, "mean"), ("Prediction interval", NEW_GROUP, "observation")):
        draws = model.predict((average(index),), theta, kind, rng)
        series.append(_series(label, torch.tensor([len(y) + len(series) - 1]), draws, level))
    moderated = " Both are at the predictors' means." * bool((data.x != data.x[0]).any())
    some = f" These are {len(shown)} of the {len(data.x):,} studies." * (len(shown) < len(data.x))
    return Picture(
        "forest",
        "Forest plot",
        f"Each study with its own {level * 100:g}% interval.{some} The pooled "
        f"mean follows, and the prediction interval for a new study's true value.{moderated}",
        "intervals",
        data.responses[0],
        "",
        series,
        [*(data.labels[at] if data.labels else str(at + 1) for at in shown.tolist()), "Pooled mean", "A new study"],
        0.0,
    )


def of_smooths(
    smooths: Sequence[tuple[Equation, Smooth, str | None]], theta: Mapping[str, Tensor], level: float
) -> list[Picture]:
    """One for each term. Each smooth comes with the equation that it is in, and the parameter that this is for."""
    found: dict[str, Picture] = {}
    for data, smooth, parameter in smooths:
        rows = (smooth.factor != 0).nonzero()[:, 0]
        rows = rows[_evenly(torch.from_numpy(np.unique(smooth.x[rows], return_index=True)[1]), MOST_KNOTS)]
        columns = (
            data.x[rows][:, [*map(data.names.index, (*smooth.lines, *smooth.wiggles))]] / smooth.factor[rows, None]
        )
        grid = torch.linspace(*smooth.ends, MOST_POINTS, dtype=columns.dtype)
        columns = torch.from_numpy(CubicSpline(smooth.x[rows], columns, bc_type="natural")(grid))
        term = smooth.term if parameter is None else f"{parameter}:{smooth.term}"
        caption = (
            f"The term's own part of the {'predictor' if parameter is None else 'formula of ' + parameter}, on the "
            f"scale of the coefficients, with its {level * 100:g}% band."
        )
        name = "smooth" + f"_{len(found) + 1}" * bool(found)
        picture = found.setdefault(term, Picture(name, f"Smooth: {term}", caption, "curves", smooth.along, term, []))
        classes = [f"{one}:" for one in data.levels if f"{one}:{smooth.name}" in theta]
        for prefix in classes or ["" if parameter is None else f"{parameter}:"]:
            draws = torch.column_stack([*(theta[prefix + line] for line in smooth.lines), theta[prefix + smooth.name]])
            label = prefix * bool(classes) + smooth.name.removeprefix(f"s({smooth.along})").lstrip(":")
            picture.series.append(_series(label.rstrip(":"), grid, draws @ columns.T, level))
    return list(found.values())
