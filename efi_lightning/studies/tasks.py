"""From a study's config to its work: which table, which true values, and which kind of study."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from efi_lightning.config.settings import Replication, Settings
from efi_lightning.core.errors import InputError, NoDensity
from efi_lightning.inputs import model_choice
from efi_lightning.models.base import Model
from efi_lightning.results import storage
from efi_lightning.results.fit import Fit
from efi_lightning.runs.devices import refuse_missing
from efi_lightning.simulation.recipe import Recipe
from efi_lightning.simulation.tables import require_table
from efi_lightning.studies.accuracy import AccuracyTask
from efi_lightning.studies.coverage import CoverageTask
from efi_lightning.studies.simulated import SimulatedTask

Task = CoverageTask | AccuracyTask | SimulatedTask
_READ_AGAIN = ("missing", "text", "case")  # the other options describe a file, and a run's rows are parsed already


def make_task(
    settings: Settings, replication: Replication, frame: pd.DataFrame | None, model: Model | None, fit: Fit | None
) -> Task:
    refuse_missing(settings.placement)
    question = settings.question
    source: Any = question.data if frame is None else frame
    recipe = Recipe.of(question.simulate, question.seed)
    truth, notices = recipe.truth, []
    if fit is None and replication.run is not None:
        fit = storage.load(replication.run)
    if fit is not None:
        truth = _estimates(fit) | truth
        notices.append("The true values are the fit's estimates." + " That fit is not trusted." * (not fit.trusted))
        if source is None:
            source = fit.config["data"] if fit.frame is None else fit.frame
            if source is None:
                raise InputError("This run is too large to have kept its rows. Name its table with data=.")
            if fit.frame is not None:
                # The rows that it kept have passed its subset already, and may lack the columns of that.
                subset = None if question.subset == fit.config.get("subset") else question.subset
                question = replace(question, read={key: question.read.get(key) for key in _READ_AGAIN}, subset=subset)
    if source is None:
        require_table(recipe)
        if question.subset:
            raise InputError("subset needs a table to choose rows from. Name one with data=, or leave subset out.")
    if question.formula is None:
        raise InputError('Give a formula, as in formula="y ~ x".')
    model = model or model_choice.from_config(settings.model)
    truth = {**truth, **(replication.truth or {})}
    settings = replace(settings, question=replace(question, simulate={**(question.simulate or {}), "truth": truth}))
    on_real_labels = recipe.unlabelled and not truth and source is not None
    method = settings.sampling.method
    kind = SimulatedTask if method == "simulation" else AccuracyTask if on_real_labels else CoverageTask
    try:
        task: Task = kind(settings, replication, source, model)
    except NoDensity as cause:
        if method != "auto":
            raise
        task = SimulatedTask(settings, replication, source, model, cause)
    task.notices[:0] = notices
    return task


def _estimates(fit: Fit) -> dict[str, float]:
    estimates = fit.description["estimate"][list(fit.parameters)]
    if not np.isfinite(estimates).all():
        raise InputError("This run has no estimates to simulate from. Its report says why.")
    return {str(name): float(value) for name, value in estimates.items()}
