"""The plots of a fit, which the report and `Fit.plot` share."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import fixed, printable, rounded_interval
from efi_lightning.results.canvas import INK, MUTED, PALE, WIDTH, chart, colour, folded, legend, literal, sheet
from efi_lightning.results.curve import LARGEST_DRAWN, Curve

if TYPE_CHECKING:
    from efi_lightning.results.fit import Fit

TRACE_CHAINS = 4
_TRACE_POINTS = 150
# In inches, and in characters of about that width.
_LINE_HEIGHT, _LETTER_WIDTH = 0.15, 0.075
_NAME_WIDTH = 34


def plot(fit: "Fit", kind: str, parameters: Sequence[str] | None = None) -> Figure:
    if kind == "curve":
        if fit.curve is None:
            raise InputError("This fit has no curve to draw: that needs predictors and finite draws.")
        return curve(fit.curve)
    if kind == "noise":
        if not has_noise(fit):
            raise InputError("This fit has no imputed noise to draw.")
        return noise(np.asarray(fit.noise))
    by_quantity = {"intervals": intervals, "confidence": confidence, "traces": traces}
    if kind not in by_quantity:
        raise InputError(f"There is no plot {kind!r}. Choose intervals, curve, confidence, noise or traces.")
    names = [parameters] if isinstance(parameters, str) else list(fit.values if parameters is None else parameters)
    for name in names:
        if name not in fit.values:
            from efi_lightning.core.suggest import nearest

            raise InputError(f"This fit has no parameter {name!r}.{nearest(str(name), list(fit.values))}")
    if not (names := drawable(fit, names)):
        raise InputError("There are no finite draws to plot.")
    return by_quantity[kind](fit, names)


def drawable(fit: "Fit", names: Sequence[str]) -> list[str]:
    """The names whose draws are finite, and small enough to do arithmetic on."""
    return [name for name in names if math.isfinite(fit.description.at[name, "sd"])]


def has_noise(fit: "Fit") -> bool:
    return fit.noise is not None and fit.noise.size > 0 and bool((np.abs(fit.noise) < LARGEST_DRAWN).all())


def intervals(fit: "Fit", names: Sequence[str]) -> Figure:
    """Each interval and its central half. Rows have their own scales, since units differ, and share the zero."""
    labels = [folded(name, _NAME_WIDTH) for name in names]
    heights = np.array([0.13 + _LINE_HEIGHT * (label.count("\n") + 1) for label in labels])
    centres = 0.25 + np.cumsum(heights) - heights / 2
    figure, axes = sheet(0.3 + heights.sum())
    start = 0.2 + _LETTER_WIDTH * min(_NAME_WIDTH, max(len(printable(name)) for name in fit.values))
    zero, reach = (start + WIDTH) / 2, (WIDTH - start) / 2 - 0.85
    stripes = [_box(0, y - height / 2, WIDTH, height) for y, height in zip(centres, heights, strict=True)]
    axes.add_collection(PolyCollection(stripes[::2], facecolors=PALE, linewidths=0))
    axes.plot([zero, zero], [0.22, 0.25 + heights.sum()], color=MUTED, linewidth=0.7)
    axes.text(zero, 0.17, "0", ha="center", **literal(8.5, MUTED))
    places = []
    for row, (name, label, y) in enumerate(zip(names, labels, centres, strict=True)):
        ends = fit.description.loc[name, ["estimate", "lower", "upper"]].to_numpy()
        half = np.quantile(fit.values[name], [0.25, 0.75]).clip(ends[1], ends[2])
        places.append(x := zero + reach * np.append(ends, half) / (np.abs(ends).max() or 1))
        _, lower, upper = rounded_interval(*ends)
        axes.text(0.08, y, label, va="center", **literal())
        for end, text, outward, side in ((x[1], lower, -1, "right"), (x[2], upper, 1, "left")):
            # Only a label that the zero line would strike through gets a background, as these are slow to draw.
            struck = 0 < outward * (zero - end) < 0.1 + _LETTER_WIDTH * len(text)
            cover = {"facecolor": "white" if row % 2 else PALE, "linewidth": 0, "pad": 1} if struck else None
            axes.text(end + 0.08 * outward, y, text, ha=side, va="center", bbox=cover, **literal(8, MUTED))
    estimates, lowers, uppers, firsts, thirds = np.transpose(places)
    axes.hlines(centres, lowers, uppers, color=colour(0), linewidth=1.3)
    axes.hlines(centres, firsts, thirds, color=colour(0), linewidth=3.6)
    axes.plot(estimates, centres, "o", markersize=5, color=colour(0), markerfacecolor="white", markeredgewidth=1.3)
    return figure


def confidence(fit: "Fit", names: Sequence[str]) -> Figure:
    """For each value of a quantity, the level at which it enters the interval: 0 at the median, 1 far from it."""
    figure, axes, panels = _panels(names, columns=3, height=0.95, footer=0.3)
    tail = min(0.002, (1 - fit.level) / 8)
    lower_half = np.union1d(np.geomspace(tail, 0.1, 10), np.linspace(0.1, 0.5, 11))
    probabilities = np.append(lower_half, 1 - lower_half[-2::-1])
    curves, guides = [], []
    for name, (left, top, width, height) in zip(names, panels, strict=True):
        quantiles = np.quantile(fit.values[name], probabilities)
        ends = fit.description.loc[name, ["estimate", "lower", "upper"]].to_numpy()
        x, marks = (left + width * _share(values, quantiles[0], quantiles[-1]) for values in (quantiles, ends))
        bottom, cut = top + height, top + height * (1 - fit.level)
        curves.append(np.column_stack([x, bottom - height * np.abs(2 * probabilities - 1)]))
        guides.append([(marks[1], bottom), (marks[1], cut), (marks[2], cut), (marks[2], bottom)])
        estimate, lower, upper = rounded_interval(*ends)
        # Labels sit under their marks where they fit, and are spread across the panel where they do not.
        crowded = min(marks[0] - marks[1], marks[2] - marks[0]) < 0.068 * max(len(lower), len(upper)) + 0.05
        where = [(left, "left"), (left + width, "right")] if crowded else [(mark, "center") for mark in marks[1:]]
        for (place, side), label in zip(where, (lower, upper), strict=True):
            axes.text(place, bottom + 0.15, label, ha=side, **literal(8, MUTED))
        if not crowded:
            axes.text(marks[0], bottom + 0.15, estimate, ha="center", **literal(8))
    axes.add_collection(LineCollection(guides, colors=MUTED, linewidths=0.6, linestyles="dashed"))
    axes.add_collection(LineCollection(curves, colors=colour(0), linewidths=1.5))
    return figure


def traces(fit: "Fit", names: Sequence[str]) -> Figure:
    """The first few chains of each quantity, thinned."""
    figure, axes, panels = _panels(names, columns=2, height=0.7, footer=0.3)
    lines, colours = [], []
    for name, (left, top, width, height) in zip(names, panels, strict=True):
        chains = fit.values[name][:TRACE_CHAINS, :: math.ceil(fit.shape[1] / _TRACE_POINTS)]
        x = np.linspace(left, left + width, chains.shape[1])
        for place, share in enumerate(_share(chains, chains.min(), chains.max())):
            lines.append(np.column_stack([x, top + height * (0.97 - 0.94 * share)]))
            colours.append(colour(place))
        row = fit.description.loc[name]
        note = f"R-hat {fixed(row.r_hat, 3)}, bulk ESS {fixed(row.ess_bulk, 0)}, tail ESS {fixed(row.ess_tail, 0)}"
        axes.text(left, top + height + 0.15, note, **literal(8, MUTED))
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.55, alpha=0.75))
    return figure


def curve(fitted: Curve) -> Figure:
    """The fitted response and its band, over the data."""
    labels = [series.label for series in fitted.series]
    keyed = fitted.kind == "curves" and len(labels) > 1
    figure, axes = chart(fitted.x_label, fitted.y_label, right=1.7 if keyed else 0.2)
    for place, series in enumerate(fitted.series):
        x, y = np.reshape(series.points, (-1, 2)).T
        shade = colour(place)
        if fitted.kind == "groups":
            x = x + np.random.default_rng(0).uniform(-0.17, 0.17, len(x))
            span = [place - 0.28, place + 0.28] * len(series.x)
            axes.fill_between(span, series.lower * 2, series.upper * 2, color=shade, alpha=0.25, linewidth=0)
            axes.plot(span, series.estimate * 2, color=INK, linewidth=1.4, zorder=3)
        else:
            if fitted.kind == "fitted":
                axes.vlines(series.x, series.lower, series.upper, color=shade, alpha=0.2, linewidth=1.5)
            else:
                axes.fill_between(series.x, series.lower, series.upper, color=shade, alpha=0.2, linewidth=0)
            axes.plot(series.x, series.estimate, color=shade, linewidth=1.6, zorder=3)
        axes.plot(x, y, "o", color=shade, markersize=3.8, markeredgewidth=0, alpha=0.5 if len(x) > 40 else 0.85)
    if fitted.kind == "groups":
        width = max(8, 80 // len(labels))
        axes.set_xticks(range(len(labels)), [folded(label, width) for label in labels], **literal(8.5))
        axes.set_xlim(-0.6, len(labels) - 0.4)
    if keyed:
        legend(axes, labels)
    return figure


def noise(quantiles: np.ndarray) -> Figure:
    """The Q-Q plot of (point, 2): the noise law against the imputed noise."""
    figure, axes = chart("quantile of the noise law", "quantile of the imputed noise", height=3.3)
    law, imputed = quantiles.T
    axes.plot([law.min(), law.max()], [law.min(), law.max()], color=MUTED, linewidth=0.8)
    axes.plot(law, imputed, "o", color=colour(0), markersize=3.8, markeredgewidth=0, alpha=0.75)
    return figure


def _panels(
    names: Sequence[str], columns: int, height: float, footer: float
) -> tuple[Figure, Axes, list[tuple[float, float, float, float]]]:
    """A sheet with a titled panel for each name, and each panel's (left, top, width, height)."""
    pitch, margin = WIDTH / columns, 0.15
    titles = [folded(name, int((pitch - 2 * margin) / _LETTER_WIDTH)) for name in names]
    header = 0.12 + _LINE_HEIGHT * max(title.count("\n") + 1 for title in titles)
    figure, axes = sheet((header + height + footer) * math.ceil(len(names) / columns))
    panels = []
    for place, title in enumerate(titles):
        row, column = divmod(place, columns)
        left, top = column * pitch + margin, row * (header + height + footer) + header
        axes.text(left, top - 0.05, title, va="bottom", **literal())
        panels.append((left, top, pitch - 2 * margin, height))
    axes.add_collection(PolyCollection([_box(*panel) for panel in panels], facecolors=PALE, linewidths=0))
    return figure, axes, panels


def _box(left: float, top: float, width: float, height: float) -> list[tuple[float, float]]:
    return [(left, top), (left + width, top), (left + width, top + height), (left, top + height)]


def _share(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Where the values lie between `low` (0) and `high` (1)."""
    return (values - low) / (high - low) if high > low else np.full(values.shape, 0.5)
