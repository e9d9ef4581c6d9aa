"""The jobs that a command line with -m stands for, and the Hydra launcher that is to run them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, QuotedString
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.types import HydraContext, RunMode
from hydra.version import setbase
from omegaconf import DictConfig, OmegaConf, open_dict

from efi_lightning.config.compose import hydra_errors, plain, search_path
from efi_lightning.config.files import Config
from efi_lightning.config.overrides import key_of, rewrite
from efi_lightning.core.errors import InputError

MOST_JOBS = 10_000
TICKET = "sweep_job"


@dataclass(frozen=True)
class Point:
    """One job: its overrides, and its values of the swept keys as they were typed."""

    overrides: tuple[str, ...]
    values: dict[str, str]


class Grid:
    """Hydra's own sweeper reports only the first error and cannot skip a job, so only its grammar is used here.

    Attributes:
        points: Every combination of the swept values, the last key changing fastest.
        keys: The keys that were set, swept or not.
        folder: The folder that `hydra.sweep.dir` names, if the user changed it.
    """

    def __init__(self, overrides: Sequence[str], name: str, folders: Sequence[Path]) -> None:
        setbase("1.3")
        setup_globals()
        self._loader, self._name, self._overrides = ConfigLoaderImpl(search_path(folders)), name, list(overrides)
        with hydra_errors():
            self._master = self._loader.load_configuration(name, self._overrides, RunMode.MULTIRUN)
            sweeper, raw = self._master.hydra.sweeper, _raw(self._master.hydra.sweep)
            if not sweeper._target_.endswith(".BasicSweeper"):
                raise InputError("A sweep runs every combination of its values, so hydra/sweeper must be basic.")
            typed = list(_raw(self._master.hydra.overrides)["task"])
            stored = rewrite([f"{key}={values}" for key, values in (sweeper.params or {}).items()], sweep=True)
            # Of two values for a key the later wins, so what is typed overrules an experiment's own grid.
            words = {(key_of(word), word.startswith("~")): word for word in [*stored, *typed]}
            parsed = OverridesParser.create(self._loader).parse_overrides(list(words.values()))
            choices = [_choices(override) for override in parsed]
            self.folder = None if raw["dir"].startswith("multirun/${now:") else str(self._master.hydra.sweep.dir)
        self._names_jobs = raw["subdir"] != "${hydra.job.num}"
        self.keys = [override.key_or_group for override in parsed]
        combinations = list(itertools.islice(itertools.product(*choices), MOST_JOBS + 1))
        if not 0 < len(combinations) <= MOST_JOBS:
            raise InputError(f"A sweep must have from 1 to {MOST_JOBS:,} jobs.")
        self.points = [
            Point(tuple(word for word, _ in parts), {key: text for _, value in parts for key, text in value.items()})
            for parts in combinations
        ]

    def compose(self, point: Point, number: int) -> tuple[Config, str | None]:
        """A job's plain config, and the name of its folder if `hydra.sweep.subdir` gives one."""
        with hydra_errors():
            composed = self._loader.load_sweep_config(self._master, list(point.overrides))
            with open_dict(composed):
                composed.hydra.job.num = composed.hydra.job.id = number
            return plain(composed), str(composed.hydra.sweep.subdir) if self._names_jobs else None

    def launcher(self, folder: Path, task: Callable[[str], None]) -> "Launcher":
        (output,) = rewrite([f"output={folder}"])
        # Hydra would make an empty folder for each job, under a name of its own.
        places = [output.replace("++output", "hydra.sweep.dir", 1), "hydra.sweep.subdir=."]
        with hydra_errors():
            master = self._loader.load_configuration(self._name, self._overrides + places, RunMode.MULTIRUN)
            options = master.hydra.launcher
            if options.get("nodes", 1) * options.get("tasks_per_node", 1) > 1:
                raise InputError(
                    "A job runs as one task on one node, and starts its own ranks. "
                    "Leave hydra.launcher.nodes and tasks_per_node at 1, and set trainer.devices."
                )
            context = HydraContext(self._loader, Callbacks(master))
            plugin = Plugins.instance().instantiate_launcher(context, lambda job: task(job[TICKET]), master)
            kind = options._target_.rpartition(".")[2].removesuffix("Launcher").lower()
            return Launcher(plugin, kind, options.get("gpus_per_node") or 0)


@dataclass
class Launcher:
    """A Hydra launcher, whose `kind` is basic, joblib, local (submitit's), slurm, or that of another plugin."""

    plugin: Any
    kind: str
    gpus: int

    def launch(self, jobs: Sequence[tuple[Point, str]]) -> None:
        """Call the task with each job's ticket."""
        self.plugin.launch([[*point.overrides, f"++{TICKET}={ticket}"] for point, ticket in jobs], initial_job_idx=0)


def _raw(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=False)


def _choices(override: Override) -> list[tuple[str, dict[str, str]]]:
    if not override.is_sweep_override():
        return [(str(override.input_line), {})]
    key = override.key_or_group
    if not override.is_discrete_sweep():
        raise InputError(f"{key} must be swept over a list, such as 1,2,4 or range(1,5), and not over an interval.")
    values = itertools.islice(override.sweep_iterator(), MOST_JOBS + 1)
    words = {Override._get_value_element_as_str(value): value for value in values}
    return [
        (f"{override.get_key_element()}={word}", {key: value.text if isinstance(value, QuotedString) else word})
        for word, value in words.items()
    ]
