"""-m, for `efi fit` and `efi study`."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from efi_lightning.cli.arguments import Arguments, show_config
from efi_lightning.cli.main import FAILED
from efi_lightning.config.check import absolute
from efi_lightning.config.files import Config
from efi_lightning.config.grid import Grid, Point
from efi_lightning.config.overrides import key_of
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.runs.folder import new_folder
from efi_lightning.sweeps import findings
from efi_lightning.sweeps.job import FINISHED, RECORDS, REFUSED, Job, folder_name
from efi_lightning.sweeps.report import report
from efi_lightning.sweeps.sweep import claim, refuse_if_all_alike, run_jobs


@dataclass
class Kind:
    """What is swept.

    Attributes:
        command: Such as `efi fit`.
        check: Gives the checked config from a plain one and the keys that were set.
        work: Runs a job, with the arguments of `runs.run.run`. It must be importable by name.
        table: The file that a finished job's folder holds.
        read: Reads a finished job's folder.
    """

    command: str
    check: Callable[[Config, Sequence[str]], Config]
    work: Callable[..., object]
    table: str = "summary.csv"
    read: Callable[[Path], findings.Finding] = findings.of_fit


def sweep(arguments: Arguments, kind: Kind) -> int:
    """Run the sweep, and return the exit status."""
    if any((path / "run.json").exists() for path in arguments.folders):
        raise InputError("A saved run's config cannot be swept. Type its settings, which `--cfg job` prints.")
    grid = Grid(arguments.overrides, arguments.name, arguments.folders)
    places: dict[str, str] = {}
    jobs = [_job(arguments, kind, grid, point, number, places) for number, point in enumerate(grid.points)]
    refuse_if_all_alike(jobs)
    if len({job.name for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir gives two jobs the same folder. Leave it out, or use ${hydra.job.num}.")
    if arguments.cfg:
        for job in jobs:
            print(f"--- # {job.name}")
            show_config(job.config or {"refused": job.message}, arguments.package if job.config else None)
        return 0

    folder = _folder(places, grid.folder)
    for job in jobs:
        if (logger := job.config.get("logger")) and logger["backend"] == "wandb":
            logger["group"] = logger["group"] or folder.name
    with claim(folder, jobs):
        stopped = run_jobs(grid, jobs, folder, kind.work, kind.table)
        refuse_if_all_alike(jobs)
        report(folder, jobs, kind.read)
    shown = shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
    if unfinished := sum(job.state != FINISHED for job in jobs):
        say(f"{unfinished} of {len(jobs)} jobs did not finish. To go on, run the same command with output={shown}")
        return 128 + stopped if stopped else FAILED
    if not jobs[0].config["quiet"]:
        say(f"The sweep is saved in {shown}.")
    return 0


def _job(arguments: Arguments, kind: Kind, grid: Grid, point: Point, number: int, places: dict[str, str]) -> Job:
    """Plan one job, and note in `places` the sweep's `output` and `resume`."""
    job = Job(folder_name(point.values), point.values, {}, _command(arguments, kind, point))
    try:
        config, subfolder = grid.compose(point, number)
        places |= {key: str(config[key]) for key in ("output", "resume") if config.get(key) is not None}
        job.config = kind.check(config | {"output": None, "resume": None}, grid.keys)
        job.name = subfolder or job.name
    except InputError as error:
        job.state, job.message = REFUSED, str(error)
    return job


def _folder(places: dict[str, str], hydra_folder: str | None) -> Path:
    named = [Path(absolute(place)) for place in (*places.values(), hydra_folder) if place is not None]
    if len({path.resolve() for path in named}) > 1:
        raise InputError("A sweep has one folder. Name it once, with output=.")
    if "resume" in places and not (named[0] / RECORDS).is_dir():
        raise InputError(f"With -m, resume names a sweep's folder, and {named[0]} is not one.")
    return named[0] if named else new_folder()


def _command(arguments: Arguments, kind: Kind, point: Point) -> str | None:
    """What to type to run one job alone; None when that takes more than a command line."""
    if arguments.folders:
        return None
    values = {key.removesuffix(".file"): value for key, value in point.values.items()}
    settings = {
        key_of(word): word.partition("=")[2] if "=" in word else "null"
        for word in arguments.typed
        if key_of(word) in set(arguments.keys) - {"output", "resume"}
    }
    return " ".join([kind.command, *(f"{key}={shlex.quote(text)}" for key, text in (settings | values).items())])
