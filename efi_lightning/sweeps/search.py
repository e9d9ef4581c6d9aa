"""A search for the settings that give the most effective draws a second, among trusted fits."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from efi_lightning.config.overrides import key_of
from efi_lightning.sweeps.findings import TRUSTED, judged, of_fit
from efi_lightning.sweeps.job import FINISHED, Job, Records, folder_name
from efi_lightning.sweeps.sweep import has_finished, refuse_if_all_alike
from efi_lightning.sweeps.sweeper import Point, Sweeper

RESULT = "optimization_results.yaml"  # Hydra's plug-in writes it
_POINTS = "points"
_SIMPLE = re.compile(r"(?!.*_target_)[\w./]+=[\w.+/-]+")


class _Stopped(Exception):
    pass


def objective(job: Job, folder: Path) -> float:
    """0 for a job with any other verdict than trusted, so that it loses to every trusted one."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        if job.state == FINISHED and (found := judged(of_fit(folder / job.name), job)).verdict == TRUSTED:
            return speed if math.isfinite(speed := found.figures["ess_per_second"]) else 0.0
    return 0.0


def search(
    sweeper: Sweeper, folder: Path, plan: Callable[[Point, int], Job], run: Callable[[list[Job], int], int | None]
) -> tuple[list[Job], int | None]:
    """Gives the jobs, with any that an earlier search in the folder finished, and the signal that stopped them.

    Args:
        plan: Makes the job of a point and its number.
        run: Runs jobs, given how many came before, and gives the signal that stopped them.
    """
    records, stopped = Records(folder), None
    points, jobs = records.read(_POINTS), dict[str, Job]()

    def run_batch(batch: list[Point]) -> list[float]:
        nonlocal stopped
        before = len(jobs)
        for point in batch:
            if (name := folder_name(point.values)) not in jobs:
                jobs[name], points[name] = plan(point, len(jobs)), {"chosen": point.chosen, "values": point.values}
        records.write(_POINTS, points)
        if stopped := run(list(jobs.values())[before:], before):
            raise _Stopped
        refuse_if_all_alike(list(jobs.values()))
        return [objective(jobs[folder_name(point.values)], folder) for point in batch]

    (folder / RESULT).unlink(missing_ok=True)
    with suppress(_Stopped):
        sweeper.sweep(folder, run_batch)
    found = list(jobs.values())
    for name, saved in points.items():
        if name not in jobs and list(saved["values"]) == list(found[0].values) and _is_plain(saved["chosen"], found):
            earlier = plan(sweeper.point(saved["chosen"]), len(found))
            if earlier.config and has_finished(earlier, folder, "summary.csv"):
                earlier.state = FINISHED
                found.append(earlier)
    if not any(objective(job, folder) for job in found):
        (folder / RESULT).unlink(missing_ok=True)  # It would name an untrusted job as the best.
    return found, stopped


def _is_plain(chosen: list[str], jobs: list[Job]) -> bool:
    """The folder's record is data. It may give a searched key another number or word, but name no new code."""
    typed, keys = {word for job in jobs for word in job.point.chosen}, jobs[0].values
    return all(word in typed or (key_of(word) in keys and _SIMPLE.fullmatch(word)) for word in chosen)


def conclusion(jobs: list[Job], folder: Path) -> str:
    figure, best = max(((objective(job, folder), job) for job in jobs), key=lambda pair: pair[0])
    if not figure:
        return "No job is trusted, so the search has no best. Try other ranges."
    settings = " ".join(f"{key}={value}" for key, value in best.values.items())
    return f"Best: {settings}, with {figure:,.0f} effective draws a second."
