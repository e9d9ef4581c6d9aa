"""Plots with one pair of axes: the fit over the data, a model's own pictures, and the residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from efi_lightning.core.pictures import Picture, Series
from efi_lightning.core.wording import printable
from efi_lightning.results.canvas import CHART_WIDTH, INK, MUTED, RULE, chart, colour, folded, legend, literal
from efi_lightning.results.curve import LARGEST_DRAWN, Curve, spans_decades
from efi_lightning.results.scatter import Scatter

_HALF_WIDTH, _HALF_HEIGHT = 3.9, 3.1
_MOST_NAMED_ROWS = 60
_MOST_KEYED = 12


def curve(fitted: Curve) -> Figure:
    """The fitted response and its band, over the data."""
    if fitted.kind in ("curves", "shares"):
        figure = curves(fitted.x_label, fitted.y_label, fitted.series, may_be_log=fitted.kind == "curves")
        if fitted.kind == "shares":
            figure.axes[0].axline((0, 0), slope=1, color=MUTED, linewidth=0.8, zorder=1)
        return figure
    figure, axes = chart(fitted.x_label, fitted.y_label, width=CHART_WIDTH)
    for place, series in enumerate(fitted.series):
        x, y = np.reshape(series.points, (-1, 2)).T
        shade = colour(place)
        if fitted.kind == "groups":
            x = x + np.random.default_rng(0).uniform(-0.17, 0.17, len(x))
            span = [place - 0.28, place + 0.28] * len(series.x)
            axes.fill_between(span, series.lower * 2, series.upper * 2, color=shade, alpha=0.25, linewidth=0)
            axes.plot(span, series.estimate * 2, color=INK, linewidth=1.4, zorder=3)
        else:
            axes.vlines(series.x, series.lower, series.upper, color=shade, alpha=0.2, linewidth=1.5)
            axes.plot(series.x, series.estimate, color=shade, linewidth=1.6, zorder=3)
        _dots(axes, x, y, shade)
    y = np.concatenate([np.reshape(series.points, (-1, 2))[:, 1] for series in fitted.series])
    logged = _log_response(axes, fitted.series, y)
    if fitted.kind == "groups":
        _name_places(figure, axes, [series.label for series in fitted.series])
    elif logged:
        _log_axis(axes, "x", np.array(fitted.series[0].x), np.min(y[y > 0]))
    return figure


def curves(x_label: str, y_label: str, every: Sequence[Series], may_be_log: bool = True) -> Figure:
    """Lines with their bands, points and steps."""
    labels = [series.label for series in every]
    keyed = 1 < len(labels) <= _MOST_KEYED and any(labels)
    figure, axes = chart(x_label, y_label, width=CHART_WIDTH, right=_key_width(labels) if keyed else 0.2)
    points = np.concatenate([np.reshape(series.points, (-1, 2)) for series in every])
    for place, series in enumerate(every):
        shade = colour(place)
        estimate, lower, upper = map(_drawn, (series.estimate, series.lower, series.upper))
        axes.fill_between(series.x, lower, upper, color=shade, alpha=0.2 if len(every) < 5 else 0.1, linewidth=0)
        axes.plot(series.x, estimate, color=shade, linewidth=1.6, zorder=3)
        x, y = np.reshape(series.points, (-1, 2)).T
        _dots(axes, x, y, shade)
        if series.steps:
            axes.step(*np.transpose(series.steps), where="post", color=shade, linewidth=0.9)
    if may_be_log and spans_decades(points[:, 0]):
        _log_axis(axes, "x", points[:, 0])
    _log_response(axes, every, points[:, 1])
    if keyed:
        legend(axes, labels)
    return figure


def interaction(means: Curve) -> Figure:
    """A line of marginal means for each level of the other factors, side by side so that the intervals show."""
    labels, count = [series.label for series in means.series], len(means.series)
    figure, axes = chart(means.x_label, means.y_label, width=CHART_WIDTH, right=_key_width(labels))
    for place, series in enumerate(means.series):
        x = np.array(series.x) + (place - (count - 1) / 2) * min(0.07, 0.5 / count)
        axes.vlines(x, _drawn(series.lower), _drawn(series.upper), color=colour(place), linewidth=1.1)
        axes.plot(x, _drawn(series.estimate), "o-", color=colour(place), linewidth=1.6, markersize=4.5)
    _name_places(figure, axes, means.ticks)
    _log_response(axes, means.series, np.concatenate([series.estimate for series in means.series]))
    legend(axes, labels)
    return figure


def _name_places(figure: Figure, axes: Axes, names: Sequence[str]) -> None:
    count = len(names)
    labels = [folded(name, max(6, 60 // count)) for name in names]
    axes.set_xticks(range(count), labels, **literal(8.5 if count < 8 else 7))
    axes.set_xlim(-0.6, count - 0.4)
    _make_room(figure, axes, 0.14 * max(label.count("\n") for label in labels))


def picture(given: Picture) -> Figure:
    return curves(given.x_label, given.y_label, given.series) if given.kind == "curves" else _intervals(given)


def _intervals(given: Picture) -> Figure:
    count, labels = len(given.rows), [series.label for series in given.series]
    named, keyed = count <= _MOST_NAMED_ROWS, len(labels) > 1 and any(labels)
    names = [folded(row, 26) for row in given.rows] if named else []
    lines = max((name.count("\n") + 1 for name in names), default=1)
    left = 0.5 + 0.068 * max((len(line) for name in names for line in name.split("\n")), default=0)
    height = 1.1 + (0.06 + 0.13 * lines) * count if named else 5.0
    figure, axes = chart(given.x_label, given.y_label, height, _key_width(labels) if keyed else 0.2, CHART_WIDTH, left)
    if given.reference is not None:
        axes.axvline(given.reference, color=MUTED, linewidth=0.7)
    ends = _drawn([end for series in given.series for end in (*series.lower, *series.estimate, *series.upper)])
    low, high = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else (-1, 1)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    for place, series in enumerate(given.series):
        lower, upper = np.clip([series.lower, series.upper], low, high)
        axes.hlines(series.x, lower, upper, color=colour(place), linewidth=1.4 if named else 0.6)
        axes.plot(_drawn(series.estimate), series.x, "o", color=colour(place), markersize=4.2 if named else 1.5)
    axes.set_yticks(range(len(names)), names, **literal(8.5))
    axes.set_ylim(count - 0.4, -0.6)
    if keyed:
        legend(axes, labels)
    return figure


def residuals(scatter: Scatter) -> Figure:
    figure, axes = chart(scatter.x_label, "standardised residual", _HALF_HEIGHT, width=_HALF_WIDTH, left=0.65)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    _named_dots(axes, scatter.x, scatter.scores, scatter.names)
    if scatter.x_label == "fitted value" and min(scatter.x) > 0 and _is_lopsided(np.array(scatter.x)):
        _log_axis(axes, "x", np.array(scatter.x))
    return figure


def quantiles(
    expected: Sequence[float], found: Sequence[float], labels: tuple[str, str], names: Sequence[str]
) -> Figure:
    """A Q-Q plot, whose first points have these names."""
    figure, axes = chart(*labels, _HALF_HEIGHT, width=_HALF_WIDTH, left=0.65)
    ends = [min(expected), max(expected)]
    axes.plot(ends, ends, color=MUTED, linewidth=0.8)
    _named_dots(axes, expected, found, names)
    return figure


def _named_dots(axes: Axes, x: Sequence[float], y: Sequence[float], names: Sequence[str]) -> None:
    across, up, count = _drawn(x), _drawn(y), len(names)
    _dots(axes, across[count:], up[count:], colour(0))
    _dots(axes, across[:count], up[:count], colour(1))
    axes.locator_params(axis="x", nbins=5)
    middle = (np.nanmin(across) + np.nanmax(across)) / 2
    for name, place, height in zip(names, across, up, strict=False):
        side, offset = ("right", -5) if place > middle else ("left", 5)
        text = printable(name.split(" (")[0])
        style = {"ha": side, "va": "center", "textcoords": "offset points", **literal(8, colour(1))}
        axes.annotate(text, (place, height), (offset, 0), **style)


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, shade: str) -> None:
    axes.plot(
        x,
        y,
        "o",
        color=shade,
        markersize=3.8 if len(x) > 8 else 5,
        markeredgewidth=0,
        alpha=0.5 if len(x) > 40 else 0.85,
    )


def _drawn(values: Sequence[float]) -> np.ndarray:
    """With gaps in place of the values that cannot be drawn."""
    numbers = np.array(values, dtype=float)
    return np.where(np.abs(numbers) < LARGEST_DRAWN, numbers, np.nan)


def _log_response(axes: Axes, every: Sequence[Series], y: np.ndarray) -> bool:
    """Give the response a log axis if its values span decades, and say whether they do. Shares never get one."""
    y, fitted = y[np.isfinite(y)], _drawn([value for series in every for value in series.estimate])
    if not len(y) or (y.max() <= 1 and axes.get_ylabel().startswith(("P(", "proportion"))) or not _is_lopsided(y):
        return False
    _log_axis(axes, "y", np.append(y, fitted[np.isfinite(fitted)]), np.min(y[y > 0]))
    return True


def _is_lopsided(y: np.ndarray) -> bool:
    """Whether a linear axis would squeeze most of these responses against its foot."""
    if y.min() < 0 or len(np.unique(y[y > 0])) < 3:
        return False
    low, middle = np.quantile(y[y > 0], [0.1, 0.5])
    return bool(y.max() >= 50 * low and middle < 0.15 * y.max())


def _log_axis(axes: Axes, which: str, values: np.ndarray, least: float | None = None) -> None:
    """Zero and below get a linear stretch of their own, before the decade of the `least` value."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    scale, limit = (axes.set_xscale, axes.set_xlim) if which == "x" else (axes.set_yscale, axes.set_ylim)
    if values.min() > 0:
        scale("log")
        if least is not None:  # A band may reach far below the data, or below zero.
            limit(values.min() / 1.5, 1.5 * values.max())
    else:
        first = 10 ** np.floor(np.log10(least or values[values > 0].min()))
        scale("symlog", linthresh=first, linscale=0.5)
        limit(1.3 * values.min() - 0.15 * first, 1.3 * values.max())
        (axes.axvline if which == "x" else axes.axhline)(first / 2, color=RULE, linewidth=0.8, linestyle="dotted")
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(f"{axis.get_label_text()} (log scale)", **literal())


def _key_width(labels: Sequence[str]) -> float:
    return 0.7 + 0.068 * min(16, max(len(printable(label)) for label in labels))


def _make_room(figure: Figure, axes: Axes, inches: float) -> None:
    """Raise the foot of the axes, for labels of several lines."""
    left, bottom, width, height = axes.get_position().bounds
    share = min(inches / figure.get_figheight(), height / 2)
    axes.set_position((left, bottom + share, width, height - share))
