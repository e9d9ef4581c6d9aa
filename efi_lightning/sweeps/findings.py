"""What a finished job found, read back from its folder."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from efi_lightning.sweeps.job import Job

TRUSTED, FELL_BACK, NOT_TRUSTED, UNTRIED = "trusted", "fell back", "not trusted", "not tried"


@dataclass
class Finding:
    """One job's part of the sweep's tables.

    Attributes:
        rows: Its rows of `sweep.csv`.
        verdict: On the job's settings.
        widths: Of its intervals, by parameter.
        figures: Other numbers by which to compare jobs.
        note: Why the verdict is what it is.
        method: The one that made its rows.
        scores: Its errors against the exact law, where that is known.
    """

    rows: pd.DataFrame
    verdict: str
    widths: pd.Series
    figures: dict[str, float] = field(default_factory=dict)
    note: str = ""
    method: str | None = None
    scores: dict[str, float] | None = None


def of_fit(folder: Path) -> Finding:
    rows = _read(folder / "summary.csv")
    record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    details, method = record["details"], record["method"]
    widths = (rows["upper"] - rows["lower"]).set_axis(rows["parameter"])
    verdict, note = TRUSTED if record["trusted"] else NOT_TRUSTED, " ".join(record["reasons"])
    if abandoned := details.get("efi"):
        # The summary is of the exact method's draws, which say nothing about these settings.
        verdict, note = FELL_BACK if record["trusted"] else NOT_TRUSTED, note or " ".join(abandoned["reasons"])
        widths = widths * abandoned.get("width_ratio", math.nan)
    # Chains that have diverged, or that follow another law, can look as quick as any.
    seconds = (verdict == TRUSTED and record["sampling_seconds"]) or math.nan
    speed = float(rows["ess"].head(len(record["parameters"])).min(skipna=False)) / seconds
    rows = rows.assign(trusted=record["trusted"], method=method, verdict=verdict)
    return Finding(rows, verdict, widths, {"ess_per_second": speed}, note, method, _scores(details))


def judged(found: Finding, job: Job) -> Finding:
    """A job that never ran the engine has no figures for the engine's settings, however well the other method did."""
    if not (found.verdict == TRUSTED and found.method not in (None, "efi") and job.sweeps_engine):
        return found
    note = f"method=auto went straight to method={found.method}. Add method=efi to try the engine's settings."
    rows, nothing = found.rows.assign(verdict=UNTRIED), {"ess_per_second": math.nan}
    return Finding(rows, UNTRIED, found.widths * math.nan, nothing, note, found.method)


def _scores(details: dict[str, Any]) -> dict[str, float] | None:
    if not (errors := details.get("against_exact")):
        return None
    width, centre = (np.array(list(errors[kind].values()), dtype=float) for kind in ("width", "centre"))
    if not width.size:
        return None
    worst = width[np.abs(width - 1).argmax()] - 1
    scores = {"relative_width": width.mean(), "width_error": worst, "centre_error": np.abs(centre).max()}
    return {name: round(float(value), 4) for name, value in scores.items()}


def of_study(folder: Path) -> Finding:
    rows = _read(folder / "study.csv")
    own = rows[rows["method"] == "efi"]
    figures = {"coverage": float(own["coverage"].mean()), "lowest_coverage": float(own["coverage"].min())}
    return Finding(rows, "finished", own["width"].set_axis(own["parameter"]), figures)


def _read(path: Path) -> pd.DataFrame:
    """A parameter may be called NA or 1."""
    return pd.read_csv(path, converters={"parameter": str})
