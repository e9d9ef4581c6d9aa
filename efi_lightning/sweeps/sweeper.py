"""Hydra's sweeper says which jobs there are: the basic one expands a grid, and Optuna's searches."""

import itertools
import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext, RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict

from efi_lightning.config.compose import hydra_errors, plain, retargeted
from efi_lightning.config.files import GROUPS, Config
from efi_lightning.config.overrides import key_of, rewrite
from efi_lightning.core.errors import InputError

MOST_JOBS = 10_000
TICKET = "sweep_job"
FOLDER = "<sweep>"  # stands for the sweep's folder in a launcher's options
SEARCH_SPACE = ["++eta=tag(log,interval(0.1,100))", "++lam=tag(log,interval(3,3000))"]  # if the user gives none


@dataclass(frozen=True)
class Point:
    """One job: all its overrides, those that the sweeper chose, and the values of those as they would be typed."""

    overrides: tuple[str, ...]
    chosen: tuple[str, ...]
    values: dict[str, str]


@dataclass(frozen=True)
class Composed:
    """A job's plain config, its `hydra.launcher` block, and its folder's name if `hydra.sweep.subdir` gives one."""

    config: Config
    launcher: Config
    name: str | None


class Sweeper:
    """A command line with -m.

    Attributes:
        searches: Whether the next jobs depend on the results so far.
        launcher: basic, joblib, local (submitit's), slurm, or the kind of another plug-in.
        keys: The keys that were set, swept or not.
        typed: The options of the launcher that were set on the command line.
        places: The values of `output`, `resume` and `hydra.sweep.dir`, where they were set.
    """

    def __init__(self, loader: ConfigLoader, overrides: Sequence[str], name: str) -> None:
        self._loader, self._name, self._overrides = loader, name, list(overrides)
        self._parser = OverridesParser.create(loader)
        with hydra_errors():
            self._master = master = self._load()
            kind, raw = _kind(master.hydra.sweeper, "Sweeper"), _raw(master.hydra.sweep)
            if kind not in ("basic", "optuna"):
                raise InputError("hydra/sweeper must be basic or optuna.")
            self.searches, self.launcher = kind == "optuna", _kind(master.hydra.launcher, "Launcher")
            self._parsed = self._merged(_raw(master.hydra.overrides)["task"])
            self.places = {key: str(master[key]) for key in ("output", "resume") if master.get(key) is not None}
            if not raw["dir"].startswith("multirun/${now:"):
                self.places["hydra.sweep.dir"] = str(master.hydra.sweep.dir)
        self._names_jobs = raw["subdir"] != "${hydra.job.num}"
        self.keys = [override.key_or_group for override in self._parsed]
        self.typed = {key_of(word).removeprefix("hydra.launcher.") for word in overrides if "hydra.launcher." in word}
        if self.searches and "hydra.sweeper.direction=minimize" in overrides:
            raise InputError("A search looks for the most effective draws a second. Leave out hydra.sweeper.direction.")

    def _load(self, *more: str) -> DictConfig:
        return self._loader.load_configuration(self._name, [*self._overrides, *more], RunMode.MULTIRUN)

    def _merged(self, typed: list[str]) -> list[Override]:
        """Of two values for a key the later wins, so what is typed overrules an experiment's own grid."""
        options = self._master.hydra.sweeper
        stored = rewrite([f"{key}={values}" for key, values in (options.params or {}).items()], sweep=True)

        def parse(words: list[str]) -> list[Override]:
            last = {(key_of(word), word.startswith("~")): word for word in words}
            return self._parser.parse_overrides(list(last.values()))

        parsed = parse([*stored, *typed])
        has_space = any(word.is_sweep_override() for word in parsed) or not self.searches
        if has_space or options.get("search_space") or options.get("custom_search_space"):
            return parsed
        return parse([*SEARCH_SPACE, *stored, *typed])

    def grid(self) -> list[Point]:
        """Every combination of the swept values, the last key changing fastest."""
        swept, points = [override for override in self._parsed if override.is_sweep_override()], []
        for key in (override.key_or_group for override in swept if not override.is_discrete_sweep()):
            raise InputError(
                f"{key} must be swept over a list, such as 1,2,4 or range(1,5). "
                "To search an interval, add hydra/sweeper=optuna."
            )
        sizes = (len(list(itertools.islice(override.sweep_iterator(), MOST_JOBS + 1))) for override in swept)
        if not 0 < math.prod(sizes) <= MOST_JOBS:
            raise InputError(f"A sweep must have from 1 to {MOST_JOBS:,} jobs.")

        def note(batch: list[Point]) -> list[float]:
            points.extend(batch)
            return [0.0] * len(batch)

        with tempfile.TemporaryDirectory(prefix="efi-sweep-") as scratch:  # The sweeper saves a file where it runs.
            self.sweep(Path(scratch), note)
        return list({point.overrides: point for point in points}.values())

    def sweep(self, folder: Path, run: Callable[[list[Point]], list[float]]) -> None:
        """Have the sweeper choose batches of points, for which `run` gives the figure to be made as large as can be."""
        swept = [override for override in self._parsed if override.is_sweep_override()]
        with hydra_errors():
            master = self._placed(folder)
            options = master.hydra.sweeper
            with open_dict(options):
                options.params = None  # They are among the arguments.
                if self.searches:
                    _prepare_search(options)
            context = HydraContext(_Unchecked(self._loader), _Callbacks(master))  # type: ignore[arg-type]
            plugin = Plugins.instance().instantiate_sweeper(hydra_context=context, task_function=print, config=master)
        # Hydra loads launchers only from a package called hydra_plugins, so ours goes into the sweeper's attribute.
        getattr(plugin, "sweeper", plugin).launcher = _Relay(lambda batch: run([self.point(job) for job in batch]))
        plugin.sweep([str(override.input_line).lstrip("+") for override in swept])

    def point(self, chosen: Sequence[str]) -> Point:
        picks = {key_of(word): word.partition("=")[2] for word in chosen}
        values = {key: self._text(value) for key, value in picks.items()}
        words = [
            f"{each.get_key_element()}={picks.pop(key_of(each.get_key_element()))}"
            if each.is_sweep_override()
            else str(each.input_line)
            for each in self._parsed
        ]
        words += [f"{'++' * (key not in GROUPS)}{key}={value}" for key, value in picks.items()]
        return Point(tuple(words), tuple(chosen), values)

    def fixed(self) -> Point:
        """The settings that every job shares."""
        return Point(tuple(str(each.input_line) for each in self._parsed if not each.is_sweep_override()), (), {})

    def _text(self, value: str) -> str:
        return str(self._parser.parse_override(f"key={value}").value()) if value[:1] in ("'", '"') else value

    def compose(self, point: Point, number: int) -> Composed:
        with hydra_errors():
            composed = retargeted(partial(self._loader.load_sweep_config, self._master), point.overrides)
            with open_dict(composed):
                composed.hydra.job.num = composed.hydra.job.id = number
                composed.hydra.sweep.dir = FOLDER
            launcher = OmegaConf.to_container(composed.hydra.launcher, resolve=True)
            assert isinstance(launcher, dict)
            options = {str(key): value for key, value in launcher.items() if key != "_target_"}
            return Composed(plain(composed), options, str(composed.hydra.sweep.subdir) if self._names_jobs else None)

    def launch(self, folder: Path, task: Callable[[str], None], jobs: Sequence[tuple[Point, str]]) -> None:
        """Have Hydra's launcher call the task with each job's ticket."""
        with hydra_errors():
            master = self._placed(folder)
            context = HydraContext(self._loader, _Callbacks(master))  # type: ignore[arg-type]
            plugin = Plugins.instance().instantiate_launcher(context, lambda job: task(job[TICKET]), master)
        plugin.launch([[*point.overrides, f"++{TICKET}={ticket}"] for point, ticket in jobs], initial_job_idx=0)

    def _placed(self, folder: Path) -> DictConfig:
        (output,) = rewrite([f"output={folder}"])
        # Hydra would make an empty folder for each job, under a name of its own.
        return self._load(output.replace("++output", "hydra.sweep.dir", 1), "hydra.sweep.subdir=.")


def _prepare_search(options: DictConfig) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    options.direction = "maximize"
    if options.storage is not None:
        _check_storage(str(options.storage))
    # With a seed, a search that is run again makes the same choices, and so finds its finished jobs.
    if options.storage is None and options.sampler.get("seed", 0) is None:
        options.sampler.seed = 0


def _check_storage(address: str) -> None:
    import optuna
    import sqlalchemy

    if optuna.__version__.startswith("2.") and not sqlalchemy.__version__.startswith("1."):
        raise InputError('The storage of Optuna 2 needs an earlier SQLAlchemy. Run pip install "sqlalchemy<2".')
    try:
        optuna.storages.RDBStorage(address)
    except (sqlalchemy.exc.SQLAlchemyError, ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"hydra.sweeper.storage cannot be opened: {cause}") from error


@dataclass
class _Relay:
    """What the sweeper takes for its launcher."""

    run: Callable[[Sequence[Sequence[str]]], list[float]]

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        results = [JobReturn(overrides=job, status=JobStatus.COMPLETED) for job in job_overrides]
        for result, figure in zip(results, self.run(job_overrides), strict=True):
            result.return_value = figure
        return results


@dataclass
class _Unchecked:
    """The loader, as a sweeper sees it. The basic one composes every job first, and gives up all if one is wrong."""

    loader: ConfigLoader

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        return master_config

    def get_group_options(self, *arguments: Any, **options: Any) -> list[str]:
        return self.loader.get_group_options(*arguments, **options)


class _Callbacks:
    """The user's `hydra.callbacks`, as a launcher calls them."""

    def __init__(self, config: DictConfig) -> None:
        self._callbacks = [instantiate(node) for node in config.hydra.callbacks.values()]

    def on_job_start(self, **arguments: Any) -> None:
        for callback in self._callbacks:
            callback.on_job_start(**arguments)

    def on_job_end(self, **arguments: Any) -> None:
        for callback in reversed(self._callbacks):
            callback.on_job_end(**arguments)


def _kind(node: DictConfig, role: str) -> str:
    return str(node._target_).rpartition(".")[2].removesuffix(role).lower()


def _raw(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=False)
