"""A study's self-contained page."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from scipy import stats

from efi_lightning.results import canvas, page
from efi_lightning.results.storage import config_text
from efi_lightning.studies import display
from efi_lightning.studies.tally import LEVELS, CoverageTables

if TYPE_CHECKING:
    from efi_lightning.studies.study import Study

_TEMPLATE = Path(__file__).parent / "templates" / "study.html"
MOST_THIN_LINES = 40


def study_html(study: "Study") -> str:
    drawn = isinstance(study.tables, CoverageTables) and study.tables.curves()
    return page.render(
        _TEMPLATE,
        formula=study.config["formula"],
        facts=display.facts(study),
        verdict=display.verdict(study),
        plots=[page.image(study.plot())] if drawn else [],
        sections=display.sections(study),
        notices=list(dict.fromkeys(study.notices)),
        command=study.command,
        config=config_text(study.config),
    )


def coverage_plot(tables: CoverageTables) -> Figure:
    """Each method's mean over the quantities, over the first method's single quantities and the band of chance."""
    figure, axes = canvas.chart("Level of the interval", "Share of intervals that hold the truth", 4.8, right=1.7)
    low, high = (stats.binom.ppf(tail, tables.replicates, LEVELS) / tables.replicates for tail in (0.025, 0.975))
    axes.fill_between(LEVELS, low, high, color=canvas.RULE, alpha=0.5, linewidth=0)
    axes.plot([0, 1], [0, 1], color=canvas.MUTED, linewidth=0.8, linestyle=":")
    curves = tables.curves()
    for place, curve in enumerate(curves.values()):
        colour = canvas.colour(place)
        if place == 0:
            axes.plot(LEVELS, curve.iloc[:, :MOST_THIN_LINES].to_numpy(), color=colour, linewidth=0.5, alpha=0.35)
        # Calibrated methods coincide, so the first is drawn wide and the rest narrow on top of it.
        axes.plot(LEVELS, curve.mean(axis=1), color=colour, linewidth=1.1 if place else 3.2, zorder=3 + place)
    axes.set(xlim=(0, 1), ylim=(0, 1.005))
    canvas.legend(axes, list(curves))
    return figure
