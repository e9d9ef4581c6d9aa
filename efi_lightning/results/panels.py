"""Plots with a row or a panel for each quantity: its interval, its confidence curve and its trace."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from efi_lightning.core.wording import fixed, printable, rounded_interval
from efi_lightning.results.canvas import MUTED, PALE, WIDTH, colour, folded, literal, sheet
from efi_lightning.results.quantities import quantiles
from efi_lightning.results.record import FitRecord

TRACE_CHAINS = 4
_TRACE_POINTS = 150
# In inches, and in characters of about that width.
_LINE_HEIGHT, _LETTER_WIDTH = 0.15, 0.075
_NAME_WIDTH = 34
_LINEAR_DECADES = 3


def intervals(fit: FitRecord, names: Sequence[str]) -> Figure:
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
        half = quantiles(fit.values[name].ravel(), [0.25, 0.75]).clip(ends[1], ends[2])
        window = _window(fit.values[name], ends)
        places.append(x := zero + reach * np.append(ends, half).clip(*window) / (np.abs(window).max() or 1))
        for end, place, arrow in zip(ends[1:], x[1:], "<>", strict=False):
            if np.isinf(end):
                axes.plot(place, y, arrow, markersize=5, color=colour(0))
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


def confidence(fit: FitRecord, names: Sequence[str]) -> Figure:
    """For each value of a quantity, the level at which it enters the interval: 0 at the median, 1 far from it."""
    figure, axes, panels = _panels(names, columns=3, height=0.95, footer=0.3)
    tail = min(0.002, (1 - fit.level) / 8)
    lower_half = np.union1d(np.geomspace(tail, 0.1, 10), np.linspace(0.1, 0.5, 11))
    probabilities = np.append(lower_half, 1 - lower_half[-2::-1])
    curves, guides = [], []
    for name, (left, top, width, height) in zip(names, panels, strict=True):
        values = quantiles(fit.values[name].ravel(), probabilities)
        ends = fit.description.loc[name, ["estimate", "lower", "upper"]].to_numpy()
        # Before an open end, the last finite quantiles lie so far out that they would squeeze the rest to nothing.
        window = _window(
            fit.values[name], values if np.isfinite(values).all() else np.append(ends, values[np.isinf(values)])
        )
        x, marks = (left + width * _share(each.clip(*window), *window) for each in (values, ends))
        inside = (values >= window[0]) & (values <= window[1])
        bottom, cut = top + height, top + height * (1 - fit.level)
        curves.append(np.column_stack([x, bottom - height * np.abs(2 * probabilities - 1)])[inside])
        feet = np.where(np.isfinite(ends), bottom, cut)
        guides.append([(marks[1], feet[1]), (marks[1], cut), (marks[2], cut), (marks[2], feet[2])])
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


def traces(fit: FitRecord, names: Sequence[str]) -> Figure:
    """The first few chains of each quantity, thinned."""
    figure, axes, panels = _panels(names, columns=2, height=0.7, footer=0.3)
    lines, colours = [], []
    for name, (left, top, width, height) in zip(names, panels, strict=True):
        chains = fit.values[name][:TRACE_CHAINS, :: math.ceil(fit.shape[1] / _TRACE_POINTS)]
        x = np.linspace(left, left + width, chains.shape[1])
        window = _window(chains, np.array([chains.min(), chains.max()]))
        for place, share in enumerate(_share(chains.clip(*window), *window)):
            lines.append(np.column_stack([x, top + height * (0.97 - 0.94 * share)]))
            colours.append(colour(place))
        row = fit.description.loc[name]
        note = f"R-hat {fixed(row.r_hat, 3)}, bulk ESS {fixed(row.ess_bulk, 0)}, tail ESS {fixed(row.ess_tail, 0)}"
        axes.text(left, top + height + 0.15, note, **literal(8, MUTED))
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.55, alpha=0.75))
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
    """Where the values lie between `low` (0) and `high` (1), on a log scale if those are many decades apart."""
    if np.sign(low) == np.sign(high) != 0 and abs(math.log10(abs(high)) - math.log10(abs(low))) > _LINEAR_DECADES:
        values = np.sign(values) * np.log(np.abs(values))
        low, high = (math.copysign(1, end) * math.log(abs(end)) for end in (low, high))
    return (values - low) / (high - low) if high > low else np.full(values.shape, 0.5)


def _window(draws: np.ndarray, marks: np.ndarray) -> tuple[float, float]:
    """The range to show: that of the marks, and on an open side as much again as holds the bulk of the finite draws."""
    finite, shown = draws[np.isfinite(draws)], marks[np.isfinite(marks)]
    if len(shown) == len(marks):
        return shown.min(), shown.max()
    shown = np.append(shown, np.quantile(finite, [0.25, 0.75]) if len(finite) else [-1, 1])
    room = np.ptp(shown) or abs(shown[0]) or 1
    return shown.min() - room * np.isneginf(marks).any(), shown.max() + room * np.isposinf(marks).any()
