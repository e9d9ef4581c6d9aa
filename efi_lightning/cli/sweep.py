"""-m, for `efi fit` and `efi study`."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from efi_lightning.cli.arguments import Arguments, show_config
from efi_lightning.cli.fit import once
from efi_lightning.cli.main import FAILED
from efi_lightning.config.check import absolute
from efi_lightning.config.compose import own_hydra
from efi_lightning.config.files import Config
from efi_lightning.config.overrides import key_of
from efi_lightning.config.settings import Placement
from efi_lightning.config.targets import code_digests
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.wording import printable
from efi_lightning.runs.folder import new_folder
from efi_lightning.runs.ranks import launch
from efi_lightning.sweeps import findings
from efi_lightning.sweeps.job import FINISHED, RECORDS, REFUSED, Job, folder_name
from efi_lightning.sweeps.launching import SCHEDULED
from efi_lightning.sweeps.report import report
from efi_lightning.sweeps.resources import requested
from efi_lightning.sweeps.search import conclusion, search
from efi_lightning.sweeps.sweep import claim, refuse_if_all_alike, run_jobs
from efi_lightning.sweeps.sweeper import Point, Sweeper
from efi_lightning.tables.stdin import STDIN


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
    if arguments.saved:
        raise InputError("A saved run's config cannot be swept. Type its settings, which `--cfg job` prints.")
    with own_hydra(arguments.folders) as loader:
        sweeper = Sweeper(loader, arguments.overrides, arguments.name)
        if sweeper.searches and kind.table != "summary.csv":
            raise InputError("A study has no figure to search by. Sweep it over a grid, with hydra/sweeper=basic.")
        jobs = [] if sweeper.searches else _grid(arguments, kind, sweeper)
        if arguments.cfg:
            return _show(arguments, jobs or [_job(arguments, kind, sweeper, sweeper.fixed(), 0)])
        work = partial(_run, arguments, kind, sweeper, jobs)
        if sweeper.launcher in SCHEDULED or not launch.found():
            return work()
        if sweeper.launcher != "basic":
            raise InputError("Under torchrun or srun the jobs take turns on all the ranks. Leave out hydra/launcher.")
        first = next((job for job in jobs if job.config), None) or _job(arguments, kind, sweeper, sweeper.fixed(), 0)
        refuse_if_all_alike([first])
        return once(first.config, work, needs_ranks=True)


def _grid(arguments: Arguments, kind: Kind, sweeper: Sweeper) -> list[Job]:
    jobs = [_job(arguments, kind, sweeper, point, number) for number, point in enumerate(sweeper.grid())]
    refuse_if_all_alike(jobs)
    if len({job.name for job in jobs}) < len(jobs):
        raise InputError("hydra.sweep.subdir gives two jobs the same folder. Leave it out, or use ${hydra.job.num}.")
    return jobs


def _show(arguments: Arguments, jobs: list[Job]) -> int:
    for job in jobs:
        print(f"--- # {job.name}")
        show_config(job.config or {"refused": job.message}, arguments.package if job.config else None)
    return 0


def _run(arguments: Arguments, kind: Kind, sweeper: Sweeper, jobs: list[Job]) -> int:
    folder = _folder(sweeper.places)

    def run(batch: list[Job], before: int = 0) -> int | None:
        for job in batch:
            if (logger := job.config.get("logger")) and logger["backend"] == "wandb":
                logger["group"] = logger["group"] or folder.name
        return run_jobs(sweeper, folder, kind.work, kind.table, batch, before)

    with claim(folder):
        if sweeper.searches:
            jobs, stopped = search(sweeper, folder, partial(_job, arguments, kind, sweeper), run)
        else:
            stopped = run(jobs)
        refuse_if_all_alike(jobs)
        report(folder, jobs, kind.read, sweeper.searches)
    if sweeper.searches:
        print(f"\n{printable(conclusion(jobs, folder))}", flush=True)
    shown = shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
    if unfinished := sum(job.state != FINISHED for job in jobs):
        say(f"{unfinished} of {len(jobs)} jobs did not finish. To go on, run the same command with output={shown}")
        return 128 + stopped if stopped else FAILED
    if not jobs[0].config.get("quiet"):
        say(f"The sweep is saved in {shown}.")
    return 0


def _job(arguments: Arguments, kind: Kind, sweeper: Sweeper, point: Point, number: int) -> Job:
    """Plan one job."""
    job = Job(folder_name(point.values), point, {}, _command(arguments, kind, point))
    try:
        composed = sweeper.compose(point, number)
        config = kind.check(composed.config | {"output": None, "resume": None}, sweeper.keys)
        if config["data"] == STDIN:
            raise InputError("The jobs of a sweep cannot share standard input. Save the table, and name it with data=.")
        if sweeper.launcher in SCHEDULED:
            placement = Placement.of(config["trainer"])
            if composed.launcher["gpus_per_node"] and placement.accelerator == "cpu" and not _mixed(point):
                raise InputError(
                    "The launcher asks for GPUs, and no job would use one. "
                    "Add trainer=gpu, or set hydra.launcher.gpus_per_node=null."
                )
            job.resources = requested(composed.launcher, placement, sweeper.launcher, sweeper.typed)
        code_digests(config)  # It refuses a class that cannot be imported.
        job.config, job.name = config, composed.name or job.name
    except InputError as error:
        job.state, job.message = REFUSED, str(error)
    return job


def _mixed(point: Point) -> bool:
    """Whether the sweep may have jobs for GPUs beside jobs for the CPU."""
    return bool(point.values.keys() & {"trainer", "trainer.accelerator", "experiment"})


def _folder(places: dict[str, str]) -> Path:
    named = [Path(absolute(place)) for place in places.values()]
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
