"""`report.html`, and the shorter display of a fit in a notebook."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

from efi_lightning.core.wording import fixed, percent
from efi_lightning.results import display, methods, sheets, tables
from efi_lightning.results.display import Cells
from efi_lightning.results.page import image, render
from efi_lightning.results.record import FitRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The table of estimates holds every quantity. These bound the rest, and with it the page's size and time.
_MOST_PLOTTED = 72
_MOST_CONFIDENCE_CURVES = 12
_MOST_TRACES = 6
_MOST_GROUPS = 120
_METHODS = {"efi": "extended fiducial inference", "simulation": "learnt inverse"}
# Each figure must fit on a printed page.
_INTERVALS_A_FIGURE = 24


def report_html(fit: FitRecord) -> str:
    summary, terms, means, effects = (
        display.summary_cells(fit),
        display.term_cells(fit),
        display.mean_cells(fit),
        _effects(fit),
    )
    name = methods.model_words(fit)
    return render(
        "report.html",
        **_overview(fit),
        **_plots(fit),
        subtitle=f"{name[0].upper()}{name[1:]}, fitted to {display.rows_text(fit)}",
        level=percent(fit.level),
        estimates=Cells(
            ["parameter", "estimate", "standard error", *summary.header[3:5], "p-value"],
            [[*row[:5], row[-1]] for row in summary.rows],
        ),
        notes=[display.references(fit), display.held(fit), display.tail_note([summary, terms, effects, *means])],
        statistics=display.statistics(fit),
        coverage=display.coverage_cells(fit),
        terms=terms,
        tests=display.test_lines(fit),
        means=means,
        imputed=display.imputed_line(fit),
        effects=effects,
        grouped=display.has_groups(fit),
        groups=_groups(fit),
        methods=methods.paragraph(fit),
        citation=methods.CITATION,
        diagnostics=_diagnostics(fit),
    )


def notebook_html(fit: FitRecord) -> str:
    tables = [display.summary_cells(fit), *display.ratio_cells(fit), display.term_cells(fit), *display.mean_cells(fit)]
    lines = [*display.extra_results(fit), *filter(None, [display.tail_note(tables)])]
    return render(
        "notebook.html",
        **_overview(fit),
        tables=list(filter(None, [*tables, display.coverage_cells(fit)])),
        facts=display.facts(fit),
        extra_results=lines,
    )


def _overview(fit: FitRecord) -> dict[str, Any]:
    return {"fit": fit, "verdict": display.verdict(fit), "ratios": display.ratio_cells(fit)}


def _effects(fit: FitRecord) -> Cells | None:
    if (table := sheets.quick_effects(fit)) is None:
        return None
    words = {"slope": "slope in {}", "mean": "mean at {}", "difference": "{}"}
    names = [words[kind].format(name) for name, kind in table["kind"].items()]
    if len(classes := fit.encoder.levels) > 2:
        words["mean"] = "at {}"
        names = [
            f"P({level}): {words[kind].format(name.removeprefix(f'{level}:'))}"
            for (name, kind), level in zip(table["kind"].items(), cycle(classes), strict=False)
        ]
    return display.interval_cells("effect", names, table, fit.level)


def _groups(fit: FitRecord) -> Cells | None:
    if not fit.law.usable or not 0 < sum(len(vector.labels) for vector in fit.law.unlisted.values()) <= _MOST_GROUPS:
        return None
    table = tables.groups(fit.law, fit.level)
    return display.interval_cells(
        "random effect", [f"{name}[{group}]" for name, group in table.index], table, fit.level
    )


def _plots(fit: FitRecord) -> dict[str, Any]:
    from efi_lightning.results import panels, plots

    def images(draw: Callable[[FitRecord, Sequence[str]], "Figure"], names: list[str], each: int) -> list[str]:
        return [image(draw(fit, names[first : first + each])) for first in range(0, len(names), each)]

    def first(most: int) -> list[str]:
        # Derived quantities were asked for by name, so they are the last to be left out.
        kept = set(sorted(drawable, key=lambda name: name in fit.parameters)[:most])
        return [name for name in drawable if name in kept]

    drawable, kinds = plots.drawable(fit, list(fit.values)), plots.kinds(fit)
    slowest = set(fit.description.loc[drawable, "ess"].sort_values(kind="stable").index[:_MOST_TRACES])
    traced = [name for name in drawable if name in slowest]
    checks = ["residuals", "quantiles"] if "residuals" in kinds else ["noise"] * ("noise" in kinds)
    return {
        "counts": {"all": len(drawable), "plotted": len(first(_MOST_PLOTTED)), "traced": len(traced)},
        "trace_chains": min(panels.TRACE_CHAINS, fit.shape[0]),
        "intervals": images(panels.intervals, first(_MOST_PLOTTED), _INTERVALS_A_FIGURE),
        "confidence": images(panels.confidence, first(_MOST_CONFIDENCE_CURVES), _MOST_CONFIDENCE_CURVES),
        "traces": images(panels.traces, traced, _MOST_TRACES),
        "curve": image(plots.plot(fit, "curve")) if fit.curve else None,
        "interaction": image(plots.plot(fit, "interaction")) if "interaction" in kinds else None,
        "pictures": [(picture, image(plots.plot(fit, picture.name))) for picture in fit.found.pictures],
        "checks": [image(plots.plot(fit, kind)) for kind in checks],
    }


def _diagnostics(fit: FitRecord) -> list[tuple[str, str]]:
    table, (chains, draws) = fit.description, fit.shape
    found = [
        ("method", _METHODS.get(fit.method, "exact fiducial density")),
        ("draws", f"{chains:,} × {draws:,}"),
        ("largest R-hat", fixed(table["r_hat"].max(), 3)),
        ("smallest effective sample size", fixed(table["ess"].min(), 0)),
    ]
    if (error := fit.details.get("check", {}).get("largest_width_error")) is not None:
        found.append(("largest error found in a width", f"{error:.1%}"))
    return found
