"""The tables of a run folder, as CSV files for those who work from the command line."""

import pandas as pd

from efi_lightning.results import effects, hypotheses, simulated, tables, terms
from efi_lightning.results.record import SUMMARY_COLUMNS, FitRecord

NAMES = (
    "summary",
    "tests",
    "terms",
    "means",
    "contrasts",
    "effects",
    "ratios",
    "groups",
    "residuals",
    "imputed",
    "coverage",
)
_MOST_RESIDUALS = 20_000  # text is slow to write, and residuals.parquet has them all


def sheets(fit: FitRecord) -> dict[str, pd.DataFrame]:
    """Each table that this fit has, by name. Its index is its first column."""
    law, residuals = fit.law, fit.residual_table
    found = {
        "summary": fit.description[SUMMARY_COLUMNS],
        "tests": hypotheses.table(hypotheses.requested(fit)).set_index("hypothesis"),
    }
    if law.usable:
        found["terms"] = terms.shown(fit)
        found["ratios"] = fit.ratio_table
        found["groups"] = tables.groups(law, fit.level)
    if fit.method == "simulation":
        found["coverage"] = simulated.coverage(fit)
    if fit.found.means is not None:
        found |= fit.found.means.tables()
    if (table := quick_effects(fit)) is not None:
        found["effects"] = table
    if residuals is not None and len(residuals) <= _MOST_RESIDUALS:
        found["residuals"] = residuals.set_axis(residuals.index.to_flat_index()).rename_axis("row")
    if fit.imputed is not None:
        found["imputed"] = fit.imputed.rename_axis("row")
    return {name: table for name, table in found.items() if len(table)}


def quick_effects(fit: FitRecord) -> pd.DataFrame | None:
    """The table of effects, if it is known or takes little time."""
    if fit.known_effects is None and fit.frame is not None and fit.law.usable:
        try:
            if effects.is_quick(fit):
                effects.effects_of(fit, fit.level)
        except Exception:  # `Fit.effects` raises it again for anyone who asks, and the run is worth saving without.
            return None
    return None if fit.known_effects is None else fit.known_effects[0]
