"""The words and rounded cells that the terminal, the notebook and the report share."""

import re
from typing import TYPE_CHECKING

from efi_lightning.core.wording import fixed, p_value_text, percent, printable, rounded, rounded_interval

if TYPE_CHECKING:
    from efi_lightning.results.fit import Fit


def model_name(fit: "Fit") -> str:
    """The name of the model's class."""
    node = fit.config["model"]
    return re.split(r"[.:]", str(node.get("file") or node.get("object") or node.get("_target_")))[-1]


def facts(fit: "Fit") -> str:
    """One line on what was fitted, and how."""
    chains, draws = fit.shape
    return printable(
        f"{model_name(fit)} model, {fit.provenance.rows_used:,} rows, method {fit.method}, "
        f"{chains:,} {'chain' if chains == 1 else 'chains'} of {draws:,} draws"
    )


def verdict(fit: "Fit") -> tuple[str, str]:
    """The verdict in a word or two, and in a sentence."""
    if fit.trusted:
        return "Trusted", "The draws passed every check. The intervals assume that the model suits the data."
    return "Not trusted", "Do not rely on these numbers."


def summary_cells(fit: "Fit") -> tuple[list[str], list[list[str]]]:
    """The summary's header and rows, rounded to what their uncertainty supports."""
    level = percent(fit.level)
    rows = []
    for row in fit.summary().itertuples():
        estimate, lower, upper = rounded_interval(row.estimate, row.lower, row.upper)
        diagnostics = fixed(row.ess, 0), fixed(row.r_hat, 3)
        rows.append([printable(row.Index), estimate, rounded(row.sd, row.sd), lower, upper, *diagnostics])
    return ["parameter", "estimate", "sd", f"{level} lower", f"{level} upper", "ess", "r_hat"], rows


def extra_results(fit: "Fit") -> list[str]:
    """A line for each of the model's own tests, and one for imputed labels."""
    lines = [f"{name}: {p_value_text(p_value, fit.resolution)}" for name, p_value in fit.tests.items()]
    if fit.imputed is not None:
        counts = fit.imputed["predicted"].value_counts().sort_index()
        classes = ", ".join(f"{count:,} as {label}" for label, count in counts.items())
        lines.append(f"Missing labels imputed: {classes or 'none'}.")
    return [printable(line) for line in lines]
