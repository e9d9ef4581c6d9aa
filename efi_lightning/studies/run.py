"""Runs one study, into a folder or in memory. A folder keeps each finished batch, so a kill costs at most one."""

import json
import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.config.files import Config
from efi_lightning.config.resume import chain_settings
from efi_lightning.config.saved import holds_run, saved_config
from efi_lightning.config.settings import Replication, Settings
from efi_lightning.config.targets import code_digests
from efi_lightning.config.trust import naming_words
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import write_text
from efi_lightning.core.notices import say
from efi_lightning.core.signals import STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.released import current_target
from efi_lightning.runs import folder as run_folder
from efi_lightning.runs.ranks import entry
from efi_lightning.runs.requeue import restarted
from efi_lightning.tracking.tracker import Tracker

if TYPE_CHECKING:
    import pandas as pd

    from efi_lightning.models.base import Model
    from efi_lightning.results.fit import Fit
    from efi_lightning.studies.study import Study
    from efi_lightning.studies.tasks import Task

_STAMP = "checkpoints/study.json"
# A fit may be resumed with other values of these. A study's finished replicates cannot.
_ALSO_FIXED = ("ess", "iterations", "max_iterations", "level", "derive")
# A batch gives the same results on any rank, and the true values are compared as the task completed them.
_FREE = ("replicates", "run", "truth", "trainer.devices", "trainer.num_nodes")


def run_study(
    config: Config,
    folder: Path | None = None,
    *,
    resume: bool = False,
    frame: "pd.DataFrame | None" = None,
    model: "Model | None" = None,
    fit: "Fit | None" = None,
    command: str | None = None,
) -> "Study":
    """Run a config from `request.configure`. The arguments are those of `runs.run.run`, and `fit` stands for `run`."""
    settings = Settings.of(config)
    work = partial(_study, settings, Replication.of(config), folder, resume or restarted(), frame, model, fit, command)
    return entry.on_ranks(settings.placement, work)


def _study(
    settings: Settings,
    replication: Replication,
    folder: Path | None,
    resume: bool,
    frame: "pd.DataFrame | None",
    model: "Model | None",
    fit: "Fit | None",
    command: str | None,
) -> "Study":
    config = settings.config
    with SignalWatch(STOP_SIGNALS) if folder is None else SignalWatch() as watch, watch.immediate():
        from efi_lightning.studies.tasks import make_task

        entry.current(settings.placement)
        task = make_task(settings, replication, frame, model, fit)
        if folder is None:
            return _complete(task, settings, None, command, watch)
        if not (resume and holds_run(folder)):
            with run_folder.claim(folder, resume=False):
                if taken := [name for name in ("study.csv", "tests.csv", "replicates.csv") if (folder / name).exists()]:
                    raise InputError(f"{folder} already holds {taken[0]}, which would be lost. Choose another output.")
                for stale in (folder / _STAMP, *folder.glob("checkpoints/batch-*.parquet")):
                    stale.unlink(missing_ok=True)
                run_folder.save_config(folder, config, command)
        with run_folder.claim(folder, resume=True):
            _refuse_other_study(folder, _stamp(config, task))
            if command is None and (command := run_folder.saved_command(folder)):
                changed = replication.replicates != saved_config(folder).get("replicates")
                command += f" replicates={replication.replicates}" * changed
            run_folder.save_config(folder, config, command)
            try:
                return _complete(task, settings, folder, command, watch)
            except Interrupted as stop:
                own = "".join(f" {word}" for word in naming_words(config))
                say(f"Stopped by {stop.signal.name}. Continue with: efi study resume={shlex.quote(str(folder))}{own}")
                raise


def _complete(
    task: "Task", settings: Settings, folder: Path | None, command: str | None, watch: SignalWatch
) -> "Study":
    import pandas as pd

    from efi_lightning.core import threads
    from efi_lightning.studies.progress import StudyProgress
    from efi_lightning.studies.rounds import Rounds
    from efi_lightning.studies.study import Study

    tables, records = task.tables(), []
    for notice in [] if settings.quiet else dict.fromkeys(task.notices):
        say(notice)
    with Tracker(settings.logging, folder, settings.config, job="study", axis="replicates") as tracker:
        with StudyProgress(task.count, task.unit, settings.quiet) as progress, threads.ours_to_choose():
            for batch, found, fresh in Rounds(task, folder, entry.current(settings.placement), progress, watch):
                records.append(found)
                tables.add(found)
                progress.finished(batch, fresh)
                if tracker.active and (fresh or batch.stop == task.count):
                    tracker.log({"replicates": batch.stop, **tables.metrics()})
        everything = pd.concat(records, ignore_index=True)
        study = Study(tables, everything, settings.config, task.rows, task.unit, task.notices, command)
        if folder is not None:
            study.write(folder)
        study.log(tracker)
    return study


def _stamp(config: Config, task: "Task") -> dict[str, Any]:
    from efi_lightning.inputs.model_choice import file_hash

    settings = chain_settings(config) | {key: config[key] for key in _ALSO_FIXED}
    code = file_hash(config["model"]["file"]) if "file" in config["model"] else None
    stamp = {key: value for key, value in settings.items() if key not in _FREE}
    stamp |= {f"file for the {key}": digest for key, digest in code_digests(config).items()}
    return json.loads(json.dumps(stamp | task.identity | {"baselines": task.methods, "model file": code}))


def _refuse_other_study(folder: Path, stamp: dict[str, Any]) -> None:
    if not (folder / _STAMP).exists():
        if "replicates" not in saved_config(folder):
            raise InputError(f"{folder} holds a fit, which a study would overwrite. Choose another output.")
        write_text(json.dumps(stamp), folder / _STAMP)
    try:
        saved = dict(json.loads((folder / _STAMP).read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / _STAMP} is damaged. Start a new study.") from error
    if changed := [key for key, value in saved.items() if stamp.get(key, value) not in (value, current_target(value))]:
        raise InputError(
            f"Cannot resume with a different {changed[0].removesuffix('._target_')}, because the replicates would "
            "not be comparable. Start a new study for that. A resumed study may change replicates and logger."
        )
