"""Matplotlib figures in the report's style, made without pyplot so that no global state is touched."""

import io
import re
import warnings
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from efi_lightning.core.wording import printable

INK, MUTED, RULE, PALE = "#1c2430", "#5b6675", "#c9d0d9", "#f3f5f8"
# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS: tuple[str, ...] = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# Tol's muted ones follow, for the few plots with more lines.
COLOURS += ("#332288", "#999933", "#882255", "#44aa99", "#888888")
WIDTH = 8.0
CHART_WIDTH = 6.0  # narrow enough for its labels to be read on a phone


class Canvas(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        return svg(self)


def svg(figure: Figure) -> str:
    """The figure as SVG. Its text stays text, so the reader's own fonts draw any script."""
    buffer = io.StringIO()
    settings: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "efi", "savefig.bbox": None}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return buffer.getvalue()


def literal(size: float = 9, colour: str = INK) -> dict[str, Any]:
    """Text properties under which dollar signs and backslashes are shown as typed."""
    return {"parse_math": False, "usetex": False, "fontsize": size, "color": colour}


def chart(
    x_label: str, y_label: str, height: float = 3.6, right: float = 0.2, width: float = WIDTH, left: float = 0.85
) -> tuple[Figure, Axes]:
    """A figure with one pair of axes. Margins are fixed, in inches, because automatic layout draws everything twice."""
    figure = Canvas(figsize=(width, height))
    bottom, top = 0.55, 0.2
    axes = figure.add_axes((left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(RULE)
    axes.tick_params(color=RULE, labelcolor=MUTED, labelsize=8.5)
    axes.locator_params(nbins=6)
    axes.set_xlabel(printable(x_label), **literal())
    axes.set_ylabel(printable(y_label), **literal())
    return figure, axes


def sheet(height: float) -> tuple[Figure, Axes]:
    """A blank figure whose coordinates are inches from its top left corner.

    Small multiples are drawn on one sheet, because a pair of axes for each would cost 40 ms apiece.
    """
    figure = Canvas(figsize=(WIDTH, height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(height, 0), xticks=[], yticks=[])
    axes.set_axis_off()
    return figure, axes


def legend(axes: Axes, labels: list[str]) -> None:
    """A key to the right of the axes, in the order of `COLOURS`."""
    handles = [Line2D([], [], color=colour(place), linewidth=2) for place in range(len(labels))]
    key = axes.legend(handles, ["label"] * len(labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    # Set afterwards, because a legend drops labels that start with an underscore.
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=folded(label, 16), **literal(8.5))


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def folded(name: str, width: int) -> str:
    """The whole name, over as many lines as it needs. A shortened one could be taken for another."""
    # A line ends after punctuation where there is some after its first third.
    line = rf".{{1,{width}}}$|.{{{width // 3},{width - 1}}}[\s,:\[(]|.{{{width}}}"
    return "\n".join(re.findall(line, printable(name)))
