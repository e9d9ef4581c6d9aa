"""Runs one study, into a folder or in memory. A folder keeps each finished batch, so a kill costs at most one."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.config.files import Config
from efi_lightning.config.resume import chain_settings
from efi_lightning.config.saved import holds_run, saved_config
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import scratch_folder, write_text
from efi_lightning.core.notices import say
from efi_lightning.core.signals import STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.released import current_target
from efi_lightning.runs import folder as run_folder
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
    config = config | {"output": None, "resume": None}
    with SignalWatch(STOP_SIGNALS) if folder is None else SignalWatch() as watch, watch.immediate():
        from efi_lightning.studies.tasks import make_task

        task = make_task(config, frame, model, fit)
        if folder is None:
            return _complete(task, config, None, command)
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
                changed = config["replicates"] != saved_config(folder).get("replicates")
                command += f" replicates={config['replicates']}" * changed
            run_folder.save_config(folder, config, command)
            try:
                return _complete(task, config, folder, command)
            except Interrupted as stop:
                own = f" model={shlex.quote(config['model']['file'])}" if "file" in config["model"] else ""
                say(f"Stopped by {stop.signal.name}. Continue with: efi study resume={shlex.quote(str(folder))}{own}")
                raise


def _complete(task: "Task", config: Config, folder: Path | None, command: str | None) -> "Study":
    import pandas as pd

    from efi_lightning.studies.progress import StudyProgress
    from efi_lightning.studies.study import Study

    tables, records = task.tables(), []
    for notice in [] if config["quiet"] else dict.fromkeys(task.notices):
        say(notice)
    with Tracker(config, folder, job="study", axis="replicates") as tracker:
        with StudyProgress(task.count, task.unit, config["quiet"]) as progress:
            for batch in _batches(task):
                path = folder and folder / f"checkpoints/batch-{batch.start}-{batch.stop}.parquet"
                saved = path and _saved(path)
                records.append(_keep(task.run(batch, [progress]), path) if saved is None else saved)
                tables.add(records[-1])
                progress.finished(batch, fresh=saved is None)
                if tracker.active and (saved is None or batch.stop == task.count):
                    tracker.log({"replicates": batch.stop, **tables.metrics()})
        everything = pd.concat(records, ignore_index=True)
        study = Study(tables, everything, config, task.rows, task.unit, task.notices, command)
        if folder is not None:
            study.write(folder)
        study.log(tracker)
    return study


def _batches(task: "Task") -> Iterator[range]:
    return (range(start, min(start + task.size, task.count)) for start in range(0, task.count, task.size))


def _saved(path: Path) -> "pd.DataFrame | None":
    import pandas as pd

    try:
        return pd.read_parquet(path, page_checksum_verification=True)
    except (OSError, ValueError):  # A missing or damaged batch is run again, and comes out the same.
        return None


def _keep(records: "pd.DataFrame", path: Path | None) -> "pd.DataFrame":
    if path is not None:
        with scratch_folder(path.parent) as scratch:
            records.to_parquet(scratch / path.name, write_page_checksum=True)
            (scratch / path.name).replace(path)
    return records


def _stamp(config: Config, task: "Task") -> dict[str, Any]:
    from efi_lightning.inputs.model_choice import file_hash

    settings = chain_settings(config) | {key: config[key] for key in _ALSO_FIXED}
    code = file_hash(config["model"]["file"]) if "file" in config["model"] else None
    stamp = {key: value for key, value in settings.items() if key not in ("replicates", "run", "truth")}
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
