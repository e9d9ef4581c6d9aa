"""The (η, λ) heat map: a panel for each figure and one for the verdict. A search's jobs are drawn as points."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from efi_lightning.core.files import scratch_folder
from efi_lightning.core.wording import printable
from efi_lightning.sweeps.findings import FELL_BACK, NOT_TRUSTED, TRUSTED, UNTRIED
from efi_lightning.sweeps.job import FAILED, FINISHED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure


class Style(NamedTuple):
    title: str
    form: str
    colours: str


FIGURES = {
    "relative_width": Style("relative width", ".3f", "PuOr_r"),
    "width_error": Style("worst width", "+.1%", "PuOr_r"),
    "centre_error": Style("worst centre", ".2f", "Oranges"),
    "ess_per_second": Style("ESS per second", ",.0f", "Blues"),
    "coverage": Style("mean coverage", ".3f", "Blues"),
    "lowest_coverage": Style("lowest coverage", ".3f", "Blues"),
}
VERDICT_COLOURS = {
    TRUSTED: "#009e73",
    FINISHED: "#56b4e9",
    FELL_BACK: "#f0c95c",
    NOT_TRUSTED: "#b84a00",
    UNTRIED: "#b9a7d6",
    FAILED: "#444",
}
DOUBTFUL = (FELL_BACK, NOT_TRUSTED)
BLANK = "#eceef1"
BRACKETS = "Numbers in brackets come from draws that are not trusted."
_OUTLINE: dict[str, Any] = {"edgecolors": "#555", "linewidths": 0.6}
WIDTH_RANGE = 0.15  # the colours span at least this much either side of 1, so that Monte Carlo error looks pale
CENTRE_RANGE = 0.5  # and at least this many standard deviations
MOST_ROWS, MOST_VALUES = 12, 30


def figure_text(name: str, job: dict[Any, Any]) -> str:
    """One figure of a row of the table of jobs."""
    if not math.isfinite(value := job[name]):
        return "-"
    rough = value < 10 if name == "ess_per_second" else abs(value) >= 100
    text = format(value, FIGURES[name].form.replace("1%", "0%") if abs(value) >= 1 else FIGURES[name].form)
    text = format(value, ".2g") if rough or value >= 1e7 else text
    return f"({text})" if job["verdict"] in DOUBTFUL else text


def write_heat_map(table: pd.DataFrame, keys: list[str], path: Path, scattered: bool) -> None:
    """Draw the table of jobs if η or λ is among the swept keys. Otherwise remove an earlier grid's map."""
    figure = point_map(table, keys) if scattered else heat_map(table, keys)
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
        len(groups) * (0.55 * len(etas) + 1.6 + 0.3 * bool(others)) + 0.3,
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
            if name in FIGURES:
                _key(axes, name, table)
    if table["verdict"].isin(DOUBTFUL).any():
        figure.supxlabel(f"{BRACKETS} Their colours are paler.", **literal(8))
    return figure


def point_map(table: pd.DataFrame, keys: list[str]) -> "Figure | None":
    """For a search, whose values of η and λ lie on no grid."""
    if not {"eta", "lam"} & set(keys):
        return None
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    from efi_lightning.results.canvas import literal

    places = {
        key: pd.to_numeric(table[key], errors="coerce") if key in keys else np.ones(len(table))
        for key in ("lam", "eta")
    }
    names, jobs = [*(name for name in FIGURES if name in table), "verdict"], table.to_dict("records")
    figure = Figure(figsize=(max(3.6 * len(names), 6), 4.3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for verdict in table["verdict"].unique():
            own = (table["verdict"] == verdict).to_numpy()
            colours = [_look(name, job, table)[0] for job in jobs if job["verdict"] == verdict]
            marker = "o" if verdict == TRUSTED else "X"
            axes.scatter(*(at[own] for at in places.values()), 90, colours, marker=marker, label=verdict, **_OUTLINE)
        for (key, at), axis, scale in zip(places.items(), (axes.xaxis, axes.yaxis), ("xscale", "yscale"), strict=True):
            if key not in keys:
                axis.set_ticks([1], ["as set"])
            elif at.min() > 0 and at.max() > 5 * at.min():
                axes.set(**{scale: "log"})
                axis.set_major_locator(LogLocator(subs=(1, 3)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
        axes.set(xlabel="λ (lam)", ylabel="η (eta)")
        axes.set_title(FIGURES[name].title if name in FIGURES else name, **literal(10))
        if name in FIGURES:
            _key(axes, name, table)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower right", ncols=4, frameon=False, fontsize=9)
    return figure


def _ordered(values: pd.Series) -> list[str]:
    distinct = values.drop_duplicates()
    order = np.argsort(pd.to_numeric(distinct, errors="coerce").to_numpy(), kind="stable")
    return list(distinct.iloc[order])


def _look(name: str, job: dict[Any, Any], table: pd.DataFrame) -> tuple[Any, str]:
    """A cell's colour and text. A job that is not trusted is paler, so that it never looks like the best."""
    if name == "verdict":
        return VERDICT_COLOURS.get(job[name], BLANK), job[name].replace(" ", "\n")
    value, text = job[name], figure_text(name, job)
    if not math.isfinite(value):
        return BLANK, text
    colour = np.array(_scale(name, table).to_rgba(value)[:3])
    return tuple(0.7 + 0.3 * colour if job["verdict"] in DOUBTFUL else colour), text


def _scale(name: str, table: pd.DataFrame) -> "ScalarMappable":
    """One for the whole figure, set by the trusted jobs."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    shown = table.loc[~table["verdict"].isin(DOUBTFUL), name].dropna()
    if name in ("relative_width", "width_error"):
        middle = float(name == "relative_width")
        reach = max([WIDTH_RANGE, *(shown - middle).abs()])
        return ScalarMappable(Normalize(middle - reach, middle + reach), FIGURES[name].colours)
    least = CENTRE_RANGE * (name == "centre_error")
    return ScalarMappable(Normalize(0, max([least, *shown]) or 1), FIGURES[name].colours)


def _key(axes: "Axes", name: str, table: pd.DataFrame) -> None:
    from matplotlib.ticker import MaxNLocator

    key = axes.figure.colorbar(_scale(name, table), ax=axes, location="bottom", aspect=18, ticks=MaxNLocator(3))
    key.ax.tick_params(labelsize=8)
    key.ax.xaxis.set_major_formatter("{x:+.0%}" if name == "width_error" else "{x:,g}")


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
