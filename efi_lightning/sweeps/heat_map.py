"""The (η, λ) heat map: a panel for each figure and one for the verdict."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from efi_lightning.core.files import scratch_folder
from efi_lightning.core.wording import printable
from efi_lightning.sweeps.findings import FELL_BACK, NOT_TRUSTED, TRUSTED
from efi_lightning.sweeps.job import FAILED, FINISHED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Style(NamedTuple):
    title: str
    form: str
    colours: str


FIGURES = {
    "relative_width": Style("relative width", ".3f", "PuOr_r"),
    "ess_per_second": Style("ESS per second", ",.0f", "Blues"),
    "coverage": Style("mean coverage", ".3f", "Blues"),
    "lowest_coverage": Style("lowest coverage", ".3f", "Blues"),
}
VERDICT_COLOURS = {
    TRUSTED: "#009e73",
    FINISHED: "#56b4e9",
    FELL_BACK: "#f0c95c",
    NOT_TRUSTED: "#b84a00",
    FAILED: "#444",
}
DOUBTFUL = (FELL_BACK, NOT_TRUSTED)
BLANK = "#eceef1"
BRACKETS = "Numbers in brackets come from draws that are not trusted."
WIDTH_RANGE = 0.15  # the colours span at least this much either side of 1, so that Monte Carlo error looks pale
MOST_ROWS, MOST_VALUES = 12, 30


def figure_text(name: str, job: dict[Any, Any]) -> str:
    """One figure of a row of the table of jobs."""
    if not math.isfinite(value := job[name]):
        return "-"
    text = format(value, ".2g" if value >= 1e7 or (name == "ess_per_second" and value < 10) else FIGURES[name].form)
    return f"({text})" if job["verdict"] in DOUBTFUL else text


def write_heat_map(table: pd.DataFrame, keys: list[str], path: Path) -> None:
    """Draw the table of jobs if η or λ is among the swept keys. Otherwise remove an earlier grid's map."""
    figure = heat_map(table, keys)
    if figure is None:
        path.unlink(missing_ok=True)
        return
    with scratch_folder(path.parent) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(scratch / path.name, dpi=130)
        (scratch / path.name).replace(path)


def heat_map(table: pd.DataFrame, keys: list[str]) -> "Figure | None":
    """One row of panels for each combination of the other swept keys. None when there is nothing readable to draw."""
    others = [key for key in keys if key not in ("eta", "lam")]
    table = table.assign(**{key: "as set" for key in ("eta", "lam") if key not in keys})
    etas, lams = _ordered(table["eta"]), _ordered(table["lam"])
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    if len(others) == len(keys) or len(groups) > MOST_ROWS or max(len(etas), len(lams)) > MOST_VALUES:
        return None
    from matplotlib.figure import Figure

    from efi_lightning.results.canvas import literal

    names = [*(name for name in FIGURES if name in table), "verdict"]
    size = (
        len(names) * (0.85 * max(len(lams), 2) + 0.9),
        len(groups) * (0.55 * len(etas) + 1.1 + 0.3 * bool(others)) + 0.3,
    )
    figure = Figure(figsize=(max(size[0], 7.5), size[1]), layout="constrained")
    for row, (values, group) in zip(figure.subfigures(len(groups), squeeze=False)[:, 0], groups, strict=True):
        if others:
            title = "  ".join(f"{key}={value}" for key, value in zip(others, values, strict=True))
            row.suptitle(printable(title)[:110], **literal(10))
        for axes, name in zip(row.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            for job in group.to_dict("records"):
                _cell(axes, lams.index(job["lam"]), etas.index(job["eta"]), *_look(name, job, table))
            axes.set_title(FIGURES[name].title if name in FIGURES else name, **literal(10))
            _label(axes, lams, etas)
    if table["verdict"].isin(DOUBTFUL).any():
        figure.supxlabel(BRACKETS, **literal(8))
    return figure


def _ordered(values: pd.Series) -> list[str]:
    distinct = values.drop_duplicates()
    order = np.argsort(pd.to_numeric(distinct, errors="coerce").to_numpy(), kind="stable")
    return list(distinct.iloc[order])


def _look(name: str, job: dict[Any, Any], table: pd.DataFrame) -> tuple[Any, str]:
    """A cell's colour and text. A job that is not trusted is paler, so that it never looks like the best."""
    from matplotlib import colormaps

    if name == "verdict":
        return VERDICT_COLOURS.get(job[name], BLANK), job[name].replace(" ", "\n")
    value, text = job[name], figure_text(name, job)
    if not math.isfinite(value):
        return BLANK, text
    shown = table.loc[~table["verdict"].isin(DOUBTFUL), name].dropna()
    shown = shown if len(shown) else table[name]
    if name == "relative_width":
        place = 0.5 + 0.5 * (value - 1) / max(WIDTH_RANGE, (shown - 1).abs().max())
    else:
        place = 0.1 + 0.75 * value / (shown.max() or 1.0)
    colour = np.array(colormaps[FIGURES[name].colours](float(place))[:3])
    return tuple(0.7 + 0.3 * colour if job["verdict"] in DOUBTFUL else colour), text


def _cell(axes: "Axes", x: int, y: int, colour: Any, text: str) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Rectangle

    axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=colour, edgecolor="white", linewidth=2))
    light = np.dot(to_rgb(colour), (0.3, 0.59, 0.11)) > 0.55
    axes.text(x, y, text, ha="center", va="center", fontsize=9, color="black" if light else "white")


def _label(axes: "Axes", lams: list[str], etas: list[str]) -> None:
    from efi_lightning.results.canvas import literal

    axes.set(xlim=(-0.5, len(lams) - 0.5), ylim=(-0.5, len(etas) - 0.5), xlabel="λ (lam)", ylabel="η (eta)")
    axes.set_xticks(range(len(lams)), list(map(printable, lams)), **literal())
    axes.set_yticks(range(len(etas)), list(map(printable, etas)), **literal())
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
