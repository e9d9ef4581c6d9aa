"""Runs one checked config, into a folder or in memory."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.config.files import Config, keys_of
from efi_lightning.config.parts import with_objects
from efi_lightning.config.resume import chain_settings, refuse_changes
from efi_lightning.config.saved import holds_run, read_config, saved_config
from efi_lightning.config.settings import Question, Settings
from efi_lightning.config.text import shell_word
from efi_lightning.config.trust import naming_words
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.progress import showing, stage
from efi_lightning.core.signals import STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.core.suggest import nearest
from efi_lightning.runs import folder as run_folder
from efi_lightning.runs.ranks.entry import on_ranks
from efi_lightning.runs.requeue import restarted
from efi_lightning.tables.stdin import STDIN, kept_copy
from efi_lightning.tracking.fit_results import log_fit

if TYPE_CHECKING:
    import pandas as pd

    from efi_lightning.models.base import Model
    from efi_lightning.results.fit import Fit

# The settings that call for new results, from longer chains or from the same ones.
_LENGTHS, _REPORTS = ("ess", "iterations", "max_iterations"), ("level", "derive", "test", "means")


def run(
    config: Config,
    folder: Path | None = None,
    *,
    resume: bool = False,
    frame: "pd.DataFrame | None" = None,
    model: "Model | None" = None,
    command: str | None = None,
    scored: bool = False,
) -> "Fit":
    """Run a config and return its fit. Under torchrun or srun every process calls this, and gets the one fit.

    Args:
        config: From `config.check.check`. Any outside code that it names is run, so the user must have named it.
        folder: The run folder, or None to write nothing. The config's own `output` and `resume` are not consulted.
        resume: Continue or extend the run that the folder holds, if it holds one. Otherwise such a folder is refused.
        frame: The table, in place of the config's `data`.
        model: The model, in place of the one that the config describes.
        command: What the report shows as the way to get these draws again.
        scored: Also measure the intervals against the exact law, as a sweep does for its jobs.

    Raises:
        InputError: Something is refused. A new run then leaves no folder, and an old one is as it was.
        Interrupted: A signal came. The run is saved, and the caller's signal handlers are back in place.
    """
    settings = Settings.of(config)
    if folder is None:
        work = partial(_in_memory, settings, frame, model, command)
    else:
        work = partial(_in_folder, settings, folder, resume or restarted(), frame, model, command, scored)
    return on_ranks(settings.placement, work, engine=settings.sampling.method != "exact")


def _in_memory(settings: Settings, source: Any, model: "Model | None", command: str | None) -> "Fit":
    _require_input(settings.question, source, resume=False)
    with SignalWatch(STOP_SIGNALS) as watch, showing(not settings.quiet):
        with stage("Loading"):
            from efi_lightning.runs.fitting import Fitting

        fitting = Fitting(settings, source, model, None, watch)
        with fitting.tracker:
            fit = fitting.sample(command)
            log_fit(fitting.tracker, fit)
        watch.stop_if_received()
        return fit


def _in_folder(
    settings: Settings,
    folder: Path,
    resume: bool,
    source: Any,
    model: "Model | None",
    command: str | None,
    scored: bool,
) -> "Fit":
    resume = resume and holds_run(folder)
    _require_input(settings.question, source, resume)
    with SignalWatch() as watch, run_folder.claim(folder, resume), showing(not settings.quiet):
        try:
            if source is None and settings.question.data == STDIN:
                source = kept_copy(folder / "checkpoints" / "input")
            reopens = extends = False
            if resume:
                saved = saved_config(folder)
                reopens = (folder / "run.json").exists() and not _changes(settings.config, _finished(folder), _LENGTHS)
                refuse_changes(chain_settings(saved), chain_settings(settings.config), anywhere=reopens)
                if reopens:  # The record still says where the chains ran.
                    places = {key: value for key, value in saved["trainer"].items() if key in keys_of("trainer/cpu")}
                    config = settings.config | {"trainer": settings.config["trainer"] | places}
                    settings = Settings.of(with_objects(config, settings.objects))
                extends = bool(_changes(settings.config, saved, _LENGTHS))
                command = command or _extended(run_folder.saved_command(folder), settings.config, saved)
            else:  # Before the slow imports, in case of an early kill.
                run_folder.save_config(folder, settings.config, command)
            with stage("Loading"):
                from efi_lightning.core import threads
                from efi_lightning.results.storage import load, write_results
                from efi_lightning.runs.fitting import Fitting

            if (folder / "run.json").exists():
                finished = load(folder, model)  # This also refuses a newer format.
            fitting = Fitting(settings, source, model, folder, watch, reopens)
            if run_folder.is_finished(folder) and not _changes(settings.config, finished.config, _LENGTHS + _REPORTS):
                fitting.refuse_other_data(finished.provenance.data_hash)
                fitting.tell([f"The run in {folder} had finished. A larger ess or iterations extends it."])
                finished.model = fitting.model
                return finished
            run_folder.save_config(folder, settings.config, command)
            with fitting.tracker:
                fit = fitting.sample(command, extends, scored)
                # From here a signal is ignored: finishing is as quick as stopping, and leaves nothing to resume.
                with stage("Writing the report"), threads.ours_to_choose():
                    write_results(fit, folder)
                run_folder.mark_finished(folder)
                log_fit(fitting.tracker, fit)
            return fit
        except Interrupted as stop:
            say(f"Stopped by {stop.signal.name}. Continue with: {_resume_command(settings, folder)}")
            raise


def _require_input(question: Question, source: Any, resume: bool) -> None:
    if source is None and question.data is None and question.simulate is None:
        if resume:
            raise InputError("This run was fitted to a DataFrame. Give the same table again, with data=.")
        raise InputError('Name a table, as in data=trial.csv formula="y ~ x".')
    if question.formula is None:
        raise InputError('Give a formula, as in formula="y ~ x".')
    if source is None and question.data not in (None, STDIN) and not (path := Path(str(question.data))).exists():
        # The reader would say so too, but only after seconds of imports.
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = " If it has moved, name it with data=." if resume else nearest(path.name, neighbours)
        raise InputError(f"There is no file {path}.{hint}")


def _finished(folder: Path) -> Config:
    """The config of the results that a folder holds."""
    return read_config(folder / "config.yaml")


def _changes(config: Config, saved: Config, keys: tuple[str, ...]) -> Config:
    return {key: config[key] for key in keys if config[key] != saved.get(key)}


def _extended(command: str | None, config: Config, saved: Config) -> str | None:
    """The command that gives in one go what the first one and its extension gave. Of two values the later wins."""
    changes = _changes(config, saved, _LENGTHS + _REPORTS)
    lowered = config["ess"] < saved["ess"] or config["max_iterations"] < saved["max_iterations"]
    if config["iterations"] is None and (lowered or saved["iterations"] is not None):
        return None  # The chains may be past the point at which a new run would stop.
    words = (f"{key}={shell_word(json.dumps(value, ensure_ascii=False))}" for key, value in changes.items())
    return command and " ".join([command, *words])


def _resume_command(settings: Settings, folder: Path) -> str:
    words = ["efi fit", f"resume={shell_word(str(folder))}", *naming_words(settings.config)]
    if settings.question.data is None and settings.question.simulate is None:
        words.append("data=FILE")
    return " ".join(words)
