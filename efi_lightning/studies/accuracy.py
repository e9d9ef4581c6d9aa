"""A semi-supervised study: cross-validated accuracy on a real table, with some training labels removed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import Callback
from torchmetrics.functional.classification import multiclass_accuracy

from efi_lightning.config.settings import Replication, Settings
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.inputs.table import prepare_input
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.simulation.recipe import Recipe
from efi_lightning.simulation.tables import hide_labels, stream
from efi_lightning.studies import batches
from efi_lightning.studies.answers import Case
from efi_lightning.studies.baselines import choice
from efi_lightning.studies.baselines.classifiers import CLASSIFIERS, classify
from efi_lightning.studies.tally import COLUMNS

PREDICTING_DRAWS = 1000


class AccuracyTask:
    """Has the attributes of `CoverageTask`, with folds for replicates. The folds are stratified by class."""

    unit = "fold"
    size = 1

    def __init__(self, settings: Settings, replication: Replication, source: Any, model: Model) -> None:
        self.question, self.sampling, self.level = settings.question, settings.sampling, settings.reporting.level
        self.count, self.recipe = replication.folds, Recipe.of(self.question.simulate, self.question.seed)
        self.batches = batches.Batches.of(settings, replication)
        prepared = prepare_input(replace(self.question, simulate=None), source, model)
        self.model = adapted(model, prepared.design)
        self.data, self.rows = prepared.design[0], prepared.rows_used
        self.labels = self.data.y[:, 0].long().numpy()
        if self.count > (labelled := int((self.labels >= 0).sum())):
            raise InputError(f"folds is {self.count}, but only {labelled} rows have a label.")
        shuffled = stream(self.recipe, 0).permutation(self.rows)
        self.folds = np.empty(self.rows, int)
        self.folds[shuffled[np.argsort(self.labels[shuffled], kind="stable")]] = np.arange(self.rows) % self.count
        self.folds[self.labels < 0] = -1  # A row that never had a label is always trained on.
        problem = self.model.prepare(self._training(0), self.question.start, self.question.bounds)
        if self.batches.takes(problem):
            self.batches.size(problem)
        baselines = dict.fromkeys(() if self.data.features else CLASSIFIERS)
        names, notices = choice.choose(baselines, replication.baselines, self.sampling.method)
        self.methods = ["efi", *names]
        self.notices = [*prepared.notices, *notices]
        self.identity: dict[str, Any] = {"data": prepared.data_hash}

    def _rows(self, chosen: np.ndarray) -> Design:
        return (self.data.take(torch.as_tensor(chosen)),)

    def _training(self, fold: int) -> Design:
        rng = stream(self.recipe, 1 + fold)
        return hide_labels(self._rows(self.folds != fold), self.recipe.unlabelled, rng, self.model)

    def run(self, folds: range, device: int, callbacks: Sequence[Callback]) -> pd.DataFrame:
        (fold,) = folds
        training, held_out = self._training(fold), self._rows(self.folds == fold)
        problem = batches.pilot(self.model, training, self.question)
        rng = np.random.default_rng([self.sampling.seed, 3, fold])
        case = Case(self.model, training, problem, self.sampling, self.level, {}, rng)
        self.batches.answer([case], device, callbacks)
        tables = training[0].x.numpy(), self.labels[self.folds != fold], training[0].y[:, 0].long().numpy()
        records = []
        for method in self.methods:
            reasons = case.efi.reasons if method == "efi" else []
            try:
                classes = (
                    self._efi(case, held_out) if method == "efi" else classify(method, *tables, held_out[0].x.numpy())
                )
            except ValueError as error:  # scikit-learn refuses a fold in which only one class kept its labels.
                classes, reasons = None, [str(error)]
            accuracy = np.nan if classes is None else self._accuracy(classes, held_out)
            verdict = {"trusted": classes is not None and not reasons, "reason": next(iter(reasons), "")}
            parameter = "" if classes is None else "accuracy"
            records.append(
                {"replicate": fold, "method": method, "parameter": parameter, "accuracy": accuracy, **verdict}
            )
        return pd.DataFrame(records)

    def _efi(self, case: Case, new: Design) -> np.ndarray | None:
        """The class whose probability, averaged over the draws, is highest."""
        if not case.efi.draws:
            return None
        spacing = -(-len(next(iter(case.efi.draws.values()))) // PREDICTING_DRAWS)
        theta = {name: torch.tensor(values[::spacing]) for name, values in case.efi.draws.items()}
        return self.model.predict(new, theta, "mean", case.rng).mean(0).argmax(-1).numpy()

    def _accuracy(self, classes: np.ndarray, rows: Design) -> float:
        found, levels = torch.as_tensor(classes), len(self.data.levels)
        return float(multiclass_accuracy(found, rows[0].y[:, 0].long(), levels, average="micro"))

    def tables(self) -> "AccuracyTables":
        return AccuracyTables()


class AccuracyTables:
    """The results of a semi-supervised study so far."""

    def __init__(self) -> None:
        self._folds: list[pd.DataFrame] = []

    def add(self, records: pd.DataFrame) -> None:
        self._folds.append(records)

    def summary(self) -> pd.DataFrame:
        """The columns of every study, with those about intervals empty, then the accuracy."""
        records = pd.concat(self._folds).eval("doubted = ~trusted & (accuracy >= 0)")
        by_method = records.groupby("method", sort=False)
        accuracy = by_method["accuracy"]
        more = {
            "accuracy": accuracy.mean(),
            "accuracy_se": accuracy.sem(),
            "untrusted": by_method["doubted"].sum(),
            "failed": accuracy.size() - accuracy.count(),
        }
        table = pd.DataFrame({"parameter": "accuracy", "replicates": accuracy.count(), **more}).reset_index()
        return table.reindex(columns=[*COLUMNS, *more])

    def metrics(self) -> dict[str, float]:
        found = self.summary().dropna(subset="accuracy")
        return {f"accuracy/{method}": value for method, value in zip(found["method"], found["accuracy"], strict=True)}
