"""The words and rounded cells that the terminal, the notebook and the report share."""

import math
import operator
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from efi_lightning.core.suggest import counted
from efi_lightning.core.wording import MISSING, fixed, p_value_text, percent, printable, rounded, rounded_interval
from efi_lightning.results import hypotheses, simulated, terms
from efi_lightning.results.record import FitRecord
from efi_lightning.results.significance import PValue

_STATISTICS = {
    "r_squared": ("R²", 3),
    "adjusted_r_squared": ("adjusted R²", 3),
    "log_likelihood": ("log-likelihood", 2),
    "aic": ("AIC", 2),
    "bic": ("BIC", 2),
}


class Cells(NamedTuple):
    header: list[str]
    rows: list[list[str]]


class Verdict(NamedTuple):
    """`tone` is `good`, `doubt` or `bad`. Only the first is green."""

    tone: str
    heading: str
    sentence: str


def model_name(fit: FitRecord) -> str:
    """The name of the model's class."""
    node = fit.settings.model
    return re.split(r"[.:]", str(node.get("file") or node.get("object") or node.get("_target_")))[-1]


def facts(fit: FitRecord) -> str:
    """One line on what was fitted, and how."""
    chains, draws = fit.shape
    name = model_name(fit).replace("NegativeBinomial", "Negative binomial").replace("BetaBinomial", "Beta-binomial")
    name = "Network" if name == "Linear" and "networks" in fit.details else name
    work = f"{chains:,} {'chain' if chains == 1 else 'chains'} of {draws:,} draws"
    if fit.method == "simulation":
        work = f"{chains * draws:,} draws from {fit.details['simulations']:,} simulated tables"
    return printable(f"{name} model, {rows_text(fit)}, method {fit.method}, {work}")


def rows_text(fit: FitRecord) -> str:
    """Such as `12 rows`, or with frequencies `340 observations in 12 rows`."""
    rows, observations = counted(fit.provenance.rows_used, "row"), fit.provenance.observations
    return rows if observations is None else f"{counted(observations, 'observation')} in {rows}"


def verdict(fit: FitRecord) -> Verdict:
    if not fit.trusted:
        return Verdict("bad", "Not trusted", "Do not rely on these numbers.")
    if count := len(fit.warnings):
        which = "1 warning bears" if count == 1 else f"{count} warnings bear"
        return Verdict("doubt", "Use with care", f"The draws passed every check, but {which} on the intervals.")
    return Verdict(
        "good", "Trusted", "The draws passed every check. The intervals assume that the model suits the data."
    )


def p_cell(p_value: float, resolution: float, extrapolated: bool = False) -> str:
    """`0.031`, `≈ 3e-07` if it is extrapolated, or a bound such as `< 0.001`."""
    text = str(PValue(p_value, resolution, extrapolated))
    return MISSING if math.isnan(p_value) else text.removeprefix("p ").removeprefix("= ")


def tail_note(tables: Iterable[Cells | None]) -> str | None:
    """What `≈` means, if a p-value in these tables has one."""
    marked = any(row[-1].startswith("≈") for cells in filter(None, tables) for row in cells.rows)
    return "A p-value with ≈ is extrapolated beyond the draws, and is rough." if marked else None


def summary_cells(fit: FitRecord) -> Cells:
    """The summary, rounded to what its uncertainty supports, with each p-value against zero."""
    level, rows = percent(fit.level), []
    for row in fit.description.itertuples():
        estimate, lower, upper = rounded_interval(row.estimate, row.lower, row.upper)
        numbers = [estimate, rounded(row.sd, row.sd), lower, upper, fixed(row.ess, 0), fixed(row.r_hat, 3)]
        p_value = p_cell(*terms.against_zero(fit, row.Index))
        rows.append([printable(row.Index), *numbers, p_value])
    return Cells(["parameter", "estimate", "sd", f"{level} lower", f"{level} upper", "ess", "r_hat", "p-value"], rows)


def interval_cells(title: str, names: Iterable[Any], table: pd.DataFrame, level: float) -> Cells:
    """A table with an estimate and its ends, and perhaps a p-value."""
    tested, rows = "p_value" in table, []
    for name, row in zip(names, table.itertuples(), strict=True):
        p_value = [p_cell(row.p_value, row.resolution, row.extrapolated)] if tested else []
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
    if not fit.law.usable:
        return None
    table = terms.shown(fit).drop("Intercept", errors="ignore")
    rows = [[printable(row.Index), str(row.df), p_cell(*row[2:5])] for row in table.itertuples()]
    own = ([printable(term), "1", p_cell(*terms.against_zero(fit, fit.found.terms[term][0]))] for term in table.index)
    if all(map(operator.eq, rows, own)):
        return None
    kind = table["type"].iloc[0]
    return Cells(
        [f"term ({'coefficients as coded' if kind == 'coefficients' else 'type ' + kind})", "df", "p-value"], rows
    )


def mean_cells(fit: FitRecord) -> list[Cells]:
    """The means of the `means` setting, and their contrasts if they have any."""
    found = {} if fit.found.means is None else fit.found.means.tables()
    typical = " (typical group)" * has_groups(fit)
    titles = {
        "means": f"marginal mean{typical}",
        "contrasts": "contrast" + " (adjusted)" * (len(found.get("contrasts", ())) > 1),
    }
    return [interval_cells(titles[name], table.index, table, fit.level) for name, table in found.items()]


def coverage_cells(fit: FitRecord) -> Cells | None:
    return Cells(*simulated.coverage_cells(fit)) if fit.method == "simulation" else None


def has_groups(fit: FitRecord) -> bool:
    return any(vector.labels for vector in fit.law.unlisted.values())


def statistics(fit: FitRecord) -> list[tuple[str, str]]:
    found = {} if fit.findings is None else fit.statistics
    known = [(*_STATISTICS.get(name, (name.replace("_", " "), 3)), value) for name, value in found.items()]
    return [(words, fixed(value, decimals)) for words, decimals, value in known]


def held(fit: FitRecord) -> str | None:
    values = [f"{name} = {value:.15g}" for name, value in (fit.settings.fixed or {}).items()]
    return printable(f"Held at known values: {', '.join(values)}.") if values else None


def references(fit: FitRecord) -> str | None:
    levels = [f"{level} for {factor}" for factor, level in fit.found.references.items()]
    lines = [f"Reference level{'s' * (len(levels) > 1)}: {'; '.join(levels)}."] * bool(levels)
    if fit.encoder.learned.undefined:
        lines.append("Some combinations have no rows, so a coefficient may compare single cells and not whole levels.")
    return printable(" ".join(lines)) or None


def test_lines(fit: FitRecord) -> list[str]:
    """A line for each of the model's own tests, and for each that was asked for."""
    asked = {test.hypothesis: repr(test) for test in hypotheses.requested(fit)}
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
    described = fit.found.means and printable(fit.found.means.description)
    return [
        line for line in (described, references(fit), held(fit), goodness, *test_lines(fit), imputed_line(fit)) if line
    ]
