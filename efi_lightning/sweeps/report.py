"""A sweep's results: `sweep.csv`, `jobs.csv`, the heat map, and the closing table."""

import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from rich.console import Console
from rich.text import Text

from efi_lightning.core.wording import printable
from efi_lightning.results.spreadsheet import write_csv
from efi_lightning.results.terminal import print_table
from efi_lightning.sweeps.findings import FELL_BACK, Finding, judged
from efi_lightning.sweeps.heat_map import BRACKETS, DOUBTFUL, FIGURES, figure_text, write_heat_map
from efi_lightning.sweeps.job import FAILED, FINISHED, REFUSED, Job

# Jobs that differ in one of these answer different questions, so their widths are not compared.
_QUESTION = {"data", "formula", "weights", "bounds", "model", "level", "experiment", "simulate", "read", "derive"}
_QUESTION |= {"subset", "frequencies", "fixed", "run", "truth"}
EXACT_LAW, TRUSTED_JOBS = "exact law", "trusted jobs"
_SCORES = {
    EXACT_LAW: "Widths are over those of the exact law, and centres are off by so many of its standard deviations.",
    TRUSTED_JOBS: "With no exact law to go by, a width is over the median of the trusted jobs.",
}


def report(folder: Path, jobs: Sequence[Job], read: Callable[[Path], Finding], searched: bool = False) -> None:
    """Write the sweep's files and print its table. A job whose results cannot be read becomes a failure."""
    findings = {}
    for job in jobs:
        if job.state == FINISHED:
            try:
                findings[job.name] = judged(read(folder / job.name), job)
            except (OSError, ValueError, LookupError, TypeError) as error:
                job.state, job.message = FAILED, f"Its results cannot be read ({type(error).__name__}: {error})."
    keys = list(jobs[0].values)
    parts = [_with_values(job, findings[job.name].rows) for job in jobs if job.name in findings]
    write_csv(pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=keys), folder / "sweep.csv")
    table = _job_table(jobs, findings)
    write_csv(table, folder / "jobs.csv")
    _print(table, keys)
    write_heat_map(table, keys, folder / "heat_map.png", searched)


def _with_values(job: Job, rows: pd.DataFrame) -> pd.DataFrame:
    # The tables have columns called method and replicates, which are also keys.
    values = {f"swept.{key}" if key in rows else key: value for key, value in job.values.items()}
    return pd.concat([pd.DataFrame(values, index=rows.index), rows], axis=1)


def _job_table(jobs: Sequence[Job], findings: dict[str, Finding]) -> pd.DataFrame:
    widths, rows = _relative_widths(jobs, findings), []
    for job in jobs:
        if found := findings.get(job.name):
            scores = found.scores or {"relative_width": widths[job.name]}
            result = {"verdict": found.verdict, **scores, **found.figures, "note": found.note}
            if found.method:
                against = EXACT_LAW if found.scores else TRUSTED_JOBS if math.isfinite(widths[job.name]) else None
                result |= {"drawn_by": found.method, "against": against}
        else:
            result = {"verdict": FAILED if job.state == REFUSED else job.state, "note": job.message}
        rows.append({**job.values, **result, "folder": job.name})
    table = pd.DataFrame(rows)
    columns = ["verdict", *FIGURES, "drawn_by", "against", "folder", "note"]
    return table[[*jobs[0].values, *(name for name in columns if name in table)]]


def _relative_widths(jobs: Sequence[Job], findings: dict[str, Finding]) -> dict[str, float]:
    """Each job's widths over those of the median trusted job, averaged over parameters, so that no unit matters."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for job in jobs:
        if job.name in findings:
            keys = _QUESTION | ({"seed"} if job.config.get("simulate") and findings[job.name].method else set())
            question = tuple(value for key, value in job.values.items() if key.partition(".")[0] in keys)
            groups.setdefault(question, []).append(job.name)
    relative: dict[str, float] = {}
    for names in groups.values():
        widths = pd.DataFrame({name: findings[name].widths for name in names}, dtype=float)
        widths = widths.where(widths < math.inf)  # An interval with an open end has no width to compare.
        sound = [name for name in names if findings[name].verdict not in DOUBTFUL]
        relative |= widths.div(widths[sound].median(axis=1), axis=0).mean().to_dict()
    return relative


def _settings(values: pd.Series) -> list[str]:
    """Each job's `key=value`, with a class under its short name if that tells the jobs apart."""
    key = str(values.name)
    if key.endswith("._target_") and (short := values.str.rpartition(".")[2]).nunique() == values.nunique():
        key, values = key.removesuffix("._target_"), short
    return [f"{key}={value}" for value in values]


def _print(table: pd.DataFrame, keys: list[str]) -> None:
    console = Console(file=sys.stdout, force_jupyter=False)
    figures = [name for name in FIGURES if name in table]
    records = table.to_dict("records")
    settings = [_settings(table[key]) for key in keys]
    labels = [" ".join(each[place] for each in settings) or row["folder"] for place, row in enumerate(records)]
    cells = [
        [label, *(figure_text(name, row) for name in figures), row["verdict"]]
        for label, row in zip(labels, records, strict=True)
    ]
    print_table(["job", *(FIGURES[name].title for name in figures), "verdict"], cells, console)
    notes: dict[str, list[str]] = {}
    for label, row in zip(labels, records, strict=True):
        if row["note"]:
            notes.setdefault(f"{row['verdict']}. {row['note']}", []).append(label)
    lines = [f"- {'; '.join(alike)}: {note}" for note, alike in notes.items()]
    lines += [text for against, text in _SCORES.items() if against in set(table.get("against", ()))]
    if table.loc[table["verdict"].isin(DOUBTFUL), figures].notna().any(axis=None):
        lines.append(BRACKETS)
    if (table["verdict"] == FELL_BACK).any():
        lines.append("A job that fell back has trusted draws from method=exact. Its EFI settings cannot be trusted.")
    for line in ["", *lines] if lines else []:
        console.print(Text(printable(line)), soft_wrap=True)
