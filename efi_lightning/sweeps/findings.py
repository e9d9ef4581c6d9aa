"""What a finished job found, read back from its folder."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

TRUSTED, FELL_BACK, NOT_TRUSTED = "trusted", "fell back", "not trusted"


@dataclass
class Finding:
    """One job's part of the sweep's tables.

    Attributes:
        rows: Its rows of `sweep.csv`.
        verdict: On the job's settings.
        widths: Of its intervals, by parameter.
        figures: Other numbers by which to compare jobs.
        note: Why the verdict is what it is.
    """

    rows: pd.DataFrame
    verdict: str
    widths: pd.Series
    figures: dict[str, float] = field(default_factory=dict)
    note: str = ""


def of_fit(folder: Path) -> Finding:
    rows = _read(folder / "summary.csv")
    record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    rows["trusted"] = record["trusted"]
    widths = (rows["upper"] - rows["lower"]).set_axis(rows["parameter"])
    if abandoned := record["details"].get("efi"):
        # The summary is of the exact method's draws, which say nothing about these settings.
        verdict = FELL_BACK if record["trusted"] else NOT_TRUSTED
        note = " ".join(record["reasons"] or abandoned["reasons"])
        ratio, speed = (abandoned.get(name, math.nan) for name in ("width_ratio", "ess_per_second"))
        return Finding(rows, verdict, widths * ratio, {"ess_per_second": speed}, note)
    seconds = record["sampling_seconds"] or math.nan
    speed = float(rows["ess"].head(len(record["parameters"])).min(skipna=False)) / seconds
    verdict = TRUSTED if record["trusted"] else NOT_TRUSTED
    return Finding(rows, verdict, widths, {"ess_per_second": speed}, " ".join(record["reasons"]))


def of_study(folder: Path) -> Finding:
    rows = _read(folder / "study.csv")
    own = rows[rows["method"] == "efi"]
    figures = {"coverage": float(own["coverage"].mean()), "lowest_coverage": float(own["coverage"].min())}
    return Finding(rows, "finished", own["width"].set_axis(own["parameter"]), figures)


def _read(path: Path) -> pd.DataFrame:
    """A parameter may be called NA or 1."""
    return pd.read_csv(path, converters={"parameter": str})
