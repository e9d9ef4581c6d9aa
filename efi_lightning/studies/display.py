"""A study in words and rounded cells, for the terminal and the page alike."""

import math
import re
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple, TextIO

import pandas as pd
from rich.console import Console
from scipy import stats

from efi_lightning.core.suggest import counted
from efi_lightning.core.wording import MISSING, fixed, percent
from efi_lightning.results.terminal import _text, print_table
from efi_lightning.studies.tally import CoverageTables

if TYPE_CHECKING:
    from efi_lightning.studies.study import Study

FALSE_ALARM = 0.01  # the chance that a calibrated method is flagged for any of its quantities
HIDDEN_SHORTFALL = 0.1  # a study that could miss one so large reassures nobody
MOST_REASONS = 3


class Section(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]


class Verdict(NamedTuple):
    """`tone` is good, doubt or bad."""

    tone: str
    heading: str
    sentence: str
    lines: list[str]


def facts(study: "Study") -> str:
    count = study.replicates["replicate"].nunique()
    return f"{counted(count, study.unit)} of {counted(study.rows, 'row')}, seed {study.config['seed']}"


def sections(study: "Study") -> list[Section]:
    table = study.summary()
    if not isinstance(study.tables, CoverageTables):
        rows = [
            [row["method"], fixed(100 * row["accuracy"], 1), fixed(100 * row["accuracy_se"], 1), *_counts(row)]
            for row in table.to_dict("records")
        ]
        header = ["method", "accuracy %", "se", "folds", "untrusted", "failed"]
        return [Section("Accuracy", "On the rows that each fold held out.", header, rows)]
    order = {name: place for place, name in enumerate(study.tables.truth)}
    rows = [
        [row["parameter"], row["method"], _short(row["truth"]), *_rate(row, "coverage")]
        + [_short(row["width"]), _short(row["bias"], 2), fixed(row["rejection"], 3), *_counts(row)]
        for row in table.sort_values("parameter", key=lambda names: names.map(order), kind="stable").to_dict("records")
    ]
    header = [
        "parameter",
        "method",
        "truth",
        "coverage",
        "se",
        "width",
        "bias",
        "rejects 0",
        "n",
        "untrusted",
        "failed",
    ]
    note = "Each figure is over the n replicates that gave an interval, trusted or not. A failed one gave none."
    if table["open"].any():
        note += " An interval with an open end counts for coverage, and not for width."
        header.append("open")
        opens = table.set_index(["parameter", "method"])["open"]
        rows = [[*row, f"{opens[row[0], row[1]]:,}"] for row in rows]
    found = [Section(f"{percent(study.config['level'])} intervals", note, header, rows)]
    tests = study.tests().dropna(subset="rejection")
    with_interval = set(zip(table["method"], table["parameter"], strict=True))
    tested = {name for method, name in tests[["method", "parameter"]].to_numpy() if (method, name) not in with_interval}
    rows = [
        [row["parameter"], row["method"], _short(row["truth"]), *_rate(row, "rejection"), *_counts(row)]
        for row in tests[tests["parameter"].isin(tested)].to_dict("records")
    ]
    header = ["parameter", "method", "truth", "rejects 0", "se", "n", "untrusted", "failed"]
    title = f"Tests at {percent(round(1 - study.config['level'], 12))}"
    return found + [Section(title, "The size where the truth is zero, and otherwise the power.", header, rows)] * bool(
        rows
    )


def verdict(study: "Study") -> Verdict:
    """On the first method, which is EFI unless only baselines ran. The lines are about every method."""
    table, level = study.summary(), study.config["level"]
    method, lines = study.replicates["method"].iloc[0], _troubles(study)
    own = table[table["method"] == method]
    if not own["replicates"].any():
        return Verdict("bad", "No result", f"{method} failed on every {study.unit}.", lines)
    doubted = bool(own[["untrusted", "failed"]].to_numpy().any())
    if not isinstance(study.tables, CoverageTables):
        sentence = f"{method} classified {own['accuracy'].iloc[0]:.1%} of the held-out rows correctly."
        return Verdict("doubt" if doubted else "good", "Cross-validated", sentence, lines)
    hits = (own["coverage"] * own["replicates"]).round()
    low = own[stats.binom.cdf(hits, own["replicates"], level) < FALSE_ALARM / len(own)]
    if len(low):
        listed = ", ".join(f"{row['parameter']} ({row['coverage']:.1%})" for row in low.to_dict("records"))
        sentence = f"{method} covers less often than {percent(level)}, beyond Monte Carlo error, for {listed}."
        return Verdict("bad", "Coverage is too low", sentence, lines)
    # With few replicates nothing can be flagged, so say how low the coverage could be and still pass.
    fewest = int(own["replicates"].min())
    floor = stats.binom.ppf(FALSE_ALARM / len(own), fewest, level) / fewest
    flagged = f"only a quantity below {floor:.1%} would be flagged" if floor else "no quantity could be flagged"
    sentence = (
        f"{method} covered {own['coverage'].mean():.1%} on average, at a level of {percent(level)}. "
        f"With {counted(fewest, 'replicate')}, {flagged}."
    )
    if floor < level - HIDDEN_SHORTFALL:
        return Verdict("doubt", "Too few replicates to tell", sentence, lines)
    return Verdict("doubt" if doubted else "good", "No shortfall found", sentence, lines)


def _troubles(study: "Study") -> list[str]:
    """For each method, how many replicates were not trusted or failed, with the commonest kinds of reason."""
    lines = []
    for method, records in study.replicates.drop_duplicates(["method", "replicate"]).groupby("method", sort=False):
        if method == "efi" and "drawn_by" in records and (count := int((records["drawn_by"] == "exact").sum())):
            total = counted(len(records), study.unit)
            lines.append(f"efi: the exact method answered {count:,} of {total}, as it would in a fit.")
        doubted, failed = records[~records["trusted"]], int((records["parameter"] == "").sum())
        if not len(doubted):
            continue
        reasons = [reason.split(". ")[0].rstrip(".") or "There was no finite answer" for reason in doubted["reason"]]
        kinds = [re.split("[:,]", reason)[0] for reason in reasons]
        examples = [
            f"{count:,} like: {reasons[kinds.index(kind)]}." for kind, count in Counter(kinds).most_common(MOST_REASONS)
        ]
        total = counted(len(records), study.unit)
        lines.append(
            f"{method}: {len(doubted) - failed:,} untrusted and {failed:,} failed of {total}. {' '.join(examples)}"
        )
    return lines


def print_study(study: "Study", file: TextIO) -> None:
    console = Console(file=file, force_terminal=None if file.isatty() else False, force_jupyter=False)

    def say(*lines: str, style: str = "") -> None:
        for line in lines:
            console.print(_text(line, console, style), soft_wrap=True)

    say(study.config["formula"], style="bold")
    say(facts(study))
    for section in sections(study):
        say("", f"{section.title}. {section.note}")
        print_table(section.header, section.rows, console)
    tone, heading, sentence, lines = verdict(study)
    say("", f"{heading}. {sentence}", style={"good": "green", "doubt": "yellow", "bad": "bold red"}[tone])
    say(*(f"- {line}" for line in lines))


def _rate(row: dict, name: str) -> list[str]:
    return [fixed(row[name], 3), fixed(row[f"{name}_se"], 3)]


def _counts(row: dict) -> list[str]:
    return [f"{row[name]:,}" for name in ("replicates", "untrusted", "failed")]


def _short(value: float, digits: int = 4) -> str:
    return f"{value:.{digits}g}" if pd.notna(value) and math.isfinite(value) else MISSING
