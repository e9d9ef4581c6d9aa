"""`report.html`, and the shorter display of a fit in a notebook."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from efi_lightning.core.wording import fixed, percent
from efi_lightning.results import display
from efi_lightning.results.page import image, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from efi_lightning.results.fit import Fit

# Tables hold every quantity. These bound the plots, and with them the page's size and the time to write it.
_MOST_PLOTTED = 72
_MOST_TRACES = 12
# Each figure must fit on a printed page.
_INTERVALS_A_FIGURE = 24
_PANELS_A_FIGURE = 12


def report_html(fit: "Fit") -> str:
    from efi_lightning.results import plots

    def images(draw: Callable[["Fit", Sequence[str]], "Figure"], names: list[str], each: int) -> list[str]:
        return [image(draw(fit, names[first : first + each])) for first in range(0, len(names), each)]

    drawable = plots.drawable(fit, list(fit.values))
    # Derived quantities were asked for by name, so they are the last to be left out.
    kept = set(sorted(drawable, key=lambda name: name in fit.parameters)[:_MOST_PLOTTED])
    plotted = [name for name in drawable if name in kept]
    slowest = set(fit.description.loc[drawable, "ess"].sort_values(kind="stable").index[:_MOST_TRACES])
    traced = [name for name in drawable if name in slowest]
    return render(
        "report.html",
        **_overview(fit),
        level=percent(fit.level),
        counts={"all": len(drawable), "plotted": len(plotted), "traced": len(traced)},
        trace_chains=min(plots.TRACE_CHAINS, fit.shape[0]),
        intervals=images(plots.intervals, plotted, _INTERVALS_A_FIGURE),
        confidence=images(plots.confidence, plotted, _PANELS_A_FIGURE),
        traces=images(plots.traces, traced, _PANELS_A_FIGURE),
        curve=image(plots.plot(fit, "curve")) if fit.curve else None,
        noise=image(plots.plot(fit, "noise")) if plots.has_noise(fit) else None,
        diagnostics=_diagnostics(fit),
        details=_pairs(fit.details, digits=4),
        settings=_pairs(fit.config, digits=15),
    )


def notebook_html(fit: "Fit") -> str:
    return render("notebook.html", **_overview(fit))


def _overview(fit: "Fit") -> dict[str, Any]:
    header, rows = display.summary_cells(fit)
    return {
        "fit": fit,
        "facts": display.facts(fit),
        "verdict": display.verdict(fit),
        "header": header,
        "rows": rows,
        "extra_results": display.extra_results(fit),
    }


def _diagnostics(fit: "Fit") -> list[tuple[str, str]]:
    table = fit.description
    return [
        ("largest R-hat", fixed(table["r_hat"].max(), 3)),
        ("smallest bulk ESS", fixed(table["ess_bulk"].min(), 0)),
        ("smallest tail ESS", fixed(table["ess_tail"].min(), 0)),
        ("sampling time", f"{fit.sampling_seconds:.2f} s"),
    ]


def _pairs(values: dict[str, Any], digits: int, prefix: str = "") -> list[tuple[str, str]]:
    """Nested settings as dotted names and short values, without those that are not set."""
    pairs = []
    for key, value in values.items():
        if isinstance(value, dict):
            pairs += _pairs(value, digits, f"{prefix}{key}.")
        elif key == "_target_":
            pairs.append((prefix.rstrip("."), str(value).rpartition(".")[2]))
        elif text := _short(value, digits):
            pairs.append((f"{prefix}{key}", text))
    return pairs


def _short(value: Any, digits: int) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(_short(item, digits) for item in value)
    if isinstance(value, float):
        return f"{value:.{digits}g}" if math.isfinite(value) else ""
    return "" if value is None else str(value)
