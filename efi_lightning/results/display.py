"""The words and rounded cells that the terminal, the notebook and the report share."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from efi_lightning.core.wording import MISSING, fixed, p_value_text, percent, printable, rounded, rounded_interval
from efi_lightning.results import tables
from efi_lightning.results.record import FitRecord

_STATISTICS = {
    "r_squared": ("R²", 3),
    "adjusted_r_squared": ("adjusted R²", 3),
    "log_likelihood": ("log-likelihood", 2),
    "aic": ("AIC", 2),
}


class Cells(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def model_name(fit: FitRecord) -> str:
    """The name of the model's class."""
    node = fit.settings.model
    return re.split(r"[.:]", str(node.get("file") or node.get("object") or node.get("_target_")))[-1]


def facts(fit: FitRecord) -> str:
    """One line on what was fitted, and how."""
    chains, draws = fit.shape
    name = model_name(fit).replace("NegativeBinomial", "Negative binomial")
    name = "Network" if name == "Linear" and "networks" in fit.details else name
    return printable(
        f"{name} model, {fit.provenance.rows_used:,} rows, method {fit.method}, "
        f"{chains:,} {'chain' if chains == 1 else 'chains'} of {draws:,} draws"
    )


def verdict(fit: FitRecord) -> tuple[str, str]:
    """The verdict in a word or two, and in a sentence."""
    if fit.trusted:
        return "Trusted", "The draws passed every check. The intervals assume that the model suits the data."
    return "Not trusted", "Do not rely on these numbers."


def p_cell(p_value: float, resolution: float) -> str:
    """`0.031`, or a bound such as `< 0.001`."""
    return MISSING if math.isnan(p_value) else p_value_text(p_value, resolution).removeprefix("p ").removeprefix("= ")


def summary_cells(fit: FitRecord) -> Cells:
    """The summary, rounded to what its uncertainty supports, with each p-value against zero."""
    level, rows = percent(fit.level), []
    for row in fit.description.itertuples():
        estimate, lower, upper = rounded_interval(row.estimate, row.lower, row.upper)
        numbers = [estimate, rounded(row.sd, row.sd), lower, upper, fixed(row.ess, 0), fixed(row.r_hat, 3)]
        p_value = p_cell(*tables.against_zero([row.Index], fit.law, fit.description["ess"], fit.found))
        rows.append([printable(row.Index), *numbers, p_value])
    return Cells(["parameter", "estimate", "sd", f"{level} lower", f"{level} upper", "ess", "r_hat", "p-value"], rows)


def interval_cells(title: str, names: Iterable[Any], table: pd.DataFrame, level: float) -> Cells:
    """A table with an estimate and its ends, and perhaps a p-value."""
    tested, rows = "p_value" in table, []
    for name, row in zip(names, table.itertuples(), strict=True):
        p_value = [p_cell(row.p_value, row.resolution)] if tested else []
        rows.append([printable(name), *rounded_interval(row.estimate, row.lower, row.upper), *p_value])
    return Cells([title, "estimate", f"{percent(level)} lower", f"{percent(level)} upper", *["p-value"] * tested], rows)


def ratio_cells(fit: FitRecord) -> list[Cells]:
    """A table for each kind of ratio, which heads its first column."""
    if not (fit.law.usable and fit.found.ratios):
        return []
    kinds = fit.ratio_table.groupby("kind", sort=False)
    return [interval_cells(str(kind), table.index, table, fit.level) for kind, table in kinds]


def term_cells(fit: FitRecord) -> Cells | None:
    """The tests of terms, unless they would only repeat those of single coefficients."""
    if not fit.law.usable or all(len(names) == 1 for names in fit.found.terms.values()):
        return None
    table = fit.term_table.drop("Intercept", errors="ignore")
    rows = [[printable(row.Index), str(row.df), p_cell(row.p_value, row.resolution)] for row in table.itertuples()]
    return Cells(["term", "coefficients", "p-value"], rows)


def statistics(fit: FitRecord) -> list[tuple[str, str]]:
    known = [
        (*_STATISTICS.get(name, (name.replace("_", " "), 3)), value) for name, value in fit.found.statistics.items()
    ]
    return [(words, fixed(value, decimals)) for words, decimals, value in known]


def references(fit: FitRecord) -> str | None:
    levels = [f"{level} for {factor}" for factor, level in fit.found.references.items()]
    return printable(f"Reference level{'s' * (len(levels) > 1)}: {'; '.join(levels)}.") if levels else None


def test_lines(fit: FitRecord) -> list[str]:
    """A line for each of the model's own tests, and for each that was asked for."""
    asked = {test.hypothesis: repr(test) for test in fit.requested_tests}
    own = [f"{name}: {p_value_text(p, fit.resolution)}" for name, p in fit.tests.items() if name not in asked]
    return [printable(line) for line in [*own, *asked.values()]]


def imputed_line(fit: FitRecord) -> str | None:
    if fit.imputed is None:
        return None
    counts = fit.imputed["predicted"].value_counts().sort_index()
    classes = ", ".join(f"{count:,} as {label}" for label, count in counts.items())
    return printable(f"Missing labels imputed: {classes or 'none'}.")


def extra_results(fit: FitRecord) -> list[str]:
    """The lines that follow the tables in the terminal and in a notebook."""
    goodness = ", ".join(f"{words} = {value}" for words, value in statistics(fit))
    return [line for line in (references(fit), goodness, *test_lines(fit), imputed_line(fit)) if line]
