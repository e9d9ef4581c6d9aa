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
from efi_lightning.sweeps.findings import FELL_BACK, Finding
from efi_lightning.sweeps.heat_map import BRACKETS, DOUBTFUL, FIGURES, figure_text, write_heat_map
from efi_lightning.sweeps.job import FAILED, FINISHED, REFUSED, Job

# Jobs that differ in one of these answer different questions, so their widths are not compared.
_QUESTION = {"data", "formula", "weights", "bounds", "model", "level", "experiment", "simulate", "read", "derive"}
_QUESTION |= {"run", "truth"}  # a study's


def report(folder: Path, jobs: Sequence[Job], read: Callable[[Path], Finding], searched: bool = False) -> None:
    """Write the sweep's files and print its table. A job whose results cannot be read becomes a failure."""
    findings = {}
    for job in jobs:
        if job.state == FINISHED:
            try:
                findings[job.name] = read(folder / job.name)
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
    # A study's table has columns called method and replicates, which are also keys.
    values = {f"swept.{key}" if key in rows else key: value for key, value in job.values.items()}
    return pd.concat([pd.DataFrame(values, index=rows.index), rows], axis=1)


def _job_table(jobs: Sequence[Job], findings: dict[str, Finding]) -> pd.DataFrame:
    widths, rows = _relative_widths(jobs, findings), []
    for job in jobs:
        if found := findings.get(job.name):
            result = {"verdict": found.verdict, "relative_width": widths[job.name], **found.figures, "note": found.note}
        else:
            result = {"verdict": FAILED if job.state == REFUSED else job.state, "note": job.message}
        rows.append({**job.values, **result, "folder": job.name})
    table = pd.DataFrame(rows)
    return table[[*jobs[0].values, "verdict", *(name for name in FIGURES if name in table), "folder", "note"]]


def _relative_widths(jobs: Sequence[Job], findings: dict[str, Finding]) -> dict[str, float]:
    """Each job's widths over those of the median sound job, averaged over parameters, so that no unit matters."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for job in jobs:
        if job.name in findings:
            question = tuple(value for key, value in job.values.items() if key.partition(".")[0] in _QUESTION)
            groups.setdefault(question, []).append(job.name)
    relative: dict[str, float] = {}
    for names in groups.values():
        widths = pd.DataFrame({name: findings[name].widths for name in names}, dtype=float)
        widths = widths.where(widths < math.inf)  # An interval with an open end has no width to compare.
        sound = [name for name in names if not findings[name].note] or names
        relative |= widths.div(widths[sound].median(axis=1), axis=0).mean().to_dict()
    return relative


def _print(table: pd.DataFrame, keys: list[str]) -> None:
    console = Console(file=sys.stdout, force_jupyter=False)
    figures = [name for name in FIGURES if name in table]
    records = table.to_dict("records")
    labels = [" ".join(f"{key}={row[key]}" for key in keys) or row["folder"] for row in records]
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
    if table.loc[table["verdict"].isin(DOUBTFUL), figures].notna().any(axis=None):
        lines.append(BRACKETS)
    if (table["verdict"] == FELL_BACK).any():
        lines.append("A job that fell back has trusted draws from method=exact. Its EFI settings cannot be trusted.")
    for line in ["", *lines] if lines else []:
        console.print(Text(printable(line)), soft_wrap=True)
