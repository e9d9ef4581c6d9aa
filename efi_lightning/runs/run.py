"""Runs one checked config, into a folder or in memory."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from efi_lightning.config.files import Config
from efi_lightning.config.resume import chain_settings, refuse_changes
from efi_lightning.config.saved import holds_run, saved_config
from efi_lightning.config.text import shell_word
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.signals import STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.core.suggest import nearest
from efi_lightning.runs import folder as run_folder
from efi_lightning.tracking.fit_results import log_fit

if TYPE_CHECKING:
    import pandas as pd

    from efi_lightning.models.base import Model
    from efi_lightning.results.fit import Fit


def run(
    config: Config,
    folder: Path | None = None,
    *,
    resume: bool = False,
    frame: "pd.DataFrame | None" = None,
    model: "Model | None" = None,
    command: str | None = None,
) -> "Fit":
    """Run a config and return its fit.

    Args:
        config: From `config.check.check`. A model file that it names is run, so the user must have named it.
        folder: The run folder, or None to write nothing. The config's own `output` and `resume` are not consulted.
        resume: Continue or extend the run that the folder holds, if it holds one. Otherwise such a folder is refused.
        frame: The table, in place of the config's `data`.
        model: The model, in place of the one that the config describes.
        command: What the report shows as the way to get these draws again.

    Raises:
        InputError: Something is refused. A new run then leaves no folder, and an old one is as it was.
        Interrupted: A signal came. The run is saved, and the caller's signal handlers are back in place.
    """
    _require_input(config, frame, resume)
    config = config | {"output": None, "resume": None}  # A folder can be moved, so it does not record its place.
    if folder is None:
        with SignalWatch(STOP_SIGNALS) as watch:
            from efi_lightning.runs.fitting import Fitting

            fitting = Fitting(config, frame, model, None, watch)
            with fitting.tracker:
                fit = fitting.sample(command)
                log_fit(fitting.tracker, fit)
            watch.stop_if_received()
            return fit

    resume = resume and holds_run(folder)
    with SignalWatch() as watch, run_folder.claim(folder, resume):
        try:
            if resume:
                saved = saved_config(folder)
                refuse_changes(chain_settings(saved), chain_settings(config))
                command = command or _extended(run_folder.saved_command(folder), config, saved)
            else:
                run_folder.save_config(folder, config, command)  # Before the slow imports, in case of an early kill.
            from efi_lightning.results.storage import load, write_results
            from efi_lightning.runs.fitting import Fitting

            if (folder / "run.json").exists():
                finished = load(folder, model)  # This also refuses a newer format.
            fitting = Fitting(config, frame, model, folder, watch)
            if run_folder.is_finished(folder) and not _new_requests(config, finished.config):
                fitting.refuse_other_data(finished.provenance.data_hash)
                fitting.tell([f"The run in {folder} had finished. A larger ess or iterations extends it."])
                finished.model = fitting.model
                return finished
            run_folder.save_config(folder, config, command)
            with fitting.tracker:
                fit = fitting.sample(command)
                # From here a signal is ignored: finishing is as quick as stopping, and leaves nothing to resume.
                write_results(fit, folder)
                run_folder.mark_finished(folder)
                log_fit(fitting.tracker, fit)
            return fit
        except Interrupted as stop:
            say(f"Stopped by {stop.signal.name}. Continue with: {_resume_command(config, folder)}")
            raise


def _require_input(config: Config, frame: "pd.DataFrame | None", resume: bool) -> None:
    if frame is None and config["data"] is None and config["simulate"] is None:
        if resume:
            raise InputError("This run was fitted to a DataFrame. Give the same table again, with data=.")
        raise InputError('Name a table, as in data=trial.csv formula="y ~ x".')
    if config["formula"] is None:
        raise InputError('Give a formula, as in formula="y ~ x".')
    if frame is None and config["data"] is not None and not Path(config["data"]).exists():
        # The reader would say so too, but only after seconds of imports.
        path = Path(config["data"])
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = " If it has moved, name it with data=." if resume else nearest(path.name, neighbours)
        raise InputError(f"There is no file {path}.{hint}")


def _new_requests(config: Config, saved: Config) -> Config:
    """The changed settings that call for new results."""
    keys = ("ess", "iterations", "max_iterations", "level", "derive", "test")
    return {key: config[key] for key in keys if config[key] != saved.get(key)}


def _extended(command: str | None, config: Config, saved: Config) -> str | None:
    """The command that gives in one go what the first one and its extension gave. Of two values the later wins."""
    changes = _new_requests(config, saved)
    lowered = config["ess"] < saved["ess"] or config["max_iterations"] < saved["max_iterations"]
    if config["iterations"] is None and (lowered or saved["iterations"] is not None):
        return None  # The chains may be past the point at which a new run would stop.
    words = (f"{key}={shell_word(json.dumps(value, ensure_ascii=False))}" for key, value in changes.items())
    return command and " ".join([command, *words])


def _resume_command(config: Config, folder: Path) -> str:
    words = ["efi fit", f"resume={shell_word(str(folder))}"]
    if "_target_" not in (model := config["model"]):
        words.append(f"model={shell_word(model.get('file') or 'FILE.py:' + model['object'])}")
    if config["data"] is None and config["simulate"] is None:
        words.append("data=FILE")
    return " ".join(words)
