"""Tables made from a recipe. Each replicate has a random stream of its own, so any one can be made alone."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.config.settings import Question
from efi_lightning.core import memory
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import Prepared, prepare
from efi_lightning.formulas.rank import check_rank
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.simulation.recipe import Recipe
from efi_lightning.simulation.truth import complete_truth
from efi_lightning.tables.columns import other_spellings
from efi_lightning.tables.table import Source, read_table

# Keeps the tables' streams apart from those that the samplers take from the same seed.
_STREAM = 1000
_COPIES = 4  # of a design: the first, a replicate's, and the working copies of its fit
_WRAPPED = re.compile(r"(trials|rounded|measured)\s*\(([^,]+),")
_CUT = re.compile(r"cut\[(.*)\|(.*)\]")


def stream(recipe: Recipe, replicate: int) -> np.random.Generator:
    return np.random.default_rng([int(recipe.seed or 0), _STREAM, replicate])


def require_table(recipe: Recipe) -> None:
    """Refuse a recipe that cannot do without `data`, when there is none."""
    if recipe.source:
        raise InputError(f"This experiment needs its table, as in data=FILE. Get it from {recipe.source}")
    if recipe.rows is None:
        raise InputError(
            "There is nothing to simulate from. Name an experiment=, a saved run=, a table of predictors with data=, "
            "or give simulate.rows and simulate.columns."
        )


def hide_labels(design: Design, share: float, rng: np.random.Generator, model: Model) -> Design:
    if not model.reading.unlabelled:
        raise InputError("simulate.unlabelled needs a classifier with model.semi_supervised=true.")
    (data,) = design
    y = data.y.clone()
    y[rng.permutation(len(y))[: round(share * len(y))]] = -1
    return (replace(data, y=y),)


class Simulation:
    """Fresh responses from the true values, on the rows of a table or on fresh predictors.

    Attributes:
        truth: The true value of each quantity that the generating model reports.
        first: The first replicate's predictors, under responses that only hold their place.
    """

    def __init__(self, question: Question, source: Source | None, model: Model) -> None:
        self.recipe, self.formula, self.model = Recipe.of(question.simulate, question.seed), question.formula, model
        self.generator = build(keys_of(f"model/{self.recipe.model}"), "model") if self.recipe.model else model
        if _form(self.generator) != _form(model):
            raise InputError(
                f"simulate.model={self.recipe.model} reads its formula in another way than the fitted model does. "
                "Set simulate.model=null, and give the fitted model's true values."
            )
        self._rows = {key: getattr(question, key) for key in ("weights", "frequencies", "subset", "fixed")}
        self._fixed = source is not None
        if source is None:
            require_table(self.recipe)
            if question.frequencies:
                raise InputError("frequencies needs a table. Name one with data=, or set simulate.rows instead.")
            self.first = self._prepare(self._predictors(stream(self.recipe, 0)))
        else:
            frame = read_table(source, **question.read).frame
            whole = self._with_responses(frame)
            # A table that was read has lost its footer already.
            source, read = (source, question.read) if whole is frame else (whole, {**question.read, "footer": "keep"})
            self.first = _repeated(prepare(self.formula, source, model.reading, read, **self._rows))
            self.first.notices.extend(f"Warning: {warning}" for warning in self.first.warnings)
        if self.recipe.outliers and (
            model.reading.left != "number" or len(self.first.design) > 1 or self.first.design[0].limits
        ):
            raise InputError("simulate.outliers needs one equation with a numeric response.")
        self.generator = adapted(self.generator, self.first.design)
        self.truth = complete_truth(self.generator, self.first.design, self.recipe.truth)

    def design(self, replicate: int) -> Design:
        """Raises InputError if chance has made the predictors unusable, as when a binary column is constant."""
        rng = stream(self.recipe, replicate)
        return self._respond(self.first.design if self._fixed else self._encode(self._predictors(rng)), rng)

    def table(self, replicate: int) -> pd.DataFrame:
        """The same replicate as a table, for a recipe that makes up its predictors."""
        frame = self._with_responses(self._predictors(stream(self.recipe, replicate)))
        if self._rows["subset"] or self.first.design[0].features & {"limits", "window", "errors"}:
            raise InputError(
                "A fit cannot simulate its own table with a subset, a censored or truncated response, or errors in a "
                "predictor. Name a table with data=, or use efi study."
            )
        for data in self.design(replicate):
            for name, values in zip(data.responses, data.y.T.numpy(), strict=True):
                if name not in frame:
                    raise InputError(f"A simulated table needs a plain column as its response, not {name}.")
                whole = np.array(frame[name].cat.codes if frame[name].dtype == "category" else frame[name], dtype=float)
                whole[self.first.positions] = values  # The rows that only begin a lag keep their stand-ins.
                frame[name] = pd.Categorical.from_codes(whole.astype(int), data.levels) if data.levels else whole
        return frame

    def _respond(self, design: Design, rng: np.random.Generator) -> Design:
        recipe, design = self.recipe, self.generator.simulate(design, self.truth, rng)
        if not all(data.y.isfinite().all() for data in design):
            raise InputError("The true values give responses that are not finite.")
        if recipe.outliers and recipe.outliers["rows"]:
            design[0].y[-int(recipe.outliers["rows"]) :] += recipe.outliers["shift"]
        return hide_labels(design, recipe.unlabelled, rng, self.model) if recipe.unlabelled else design

    def _predictors(self, rng: np.random.Generator) -> pd.DataFrame:
        rows = int(self.recipe.rows or 0)
        columns = {name: _column(kind, rows, rng) for name, kind in self.recipe.columns.items()}
        return pd.DataFrame(columns, index=range(rows))

    def _prepare(self, predictors: pd.DataFrame) -> Prepared:
        return prepare(self.formula, self._with_responses(predictors), self.model.reading, None, **self._rows)

    def _encode(self, predictors: pd.DataFrame) -> Design:
        """Reading a formula costs as much as a small fit, so columns that it takes as they are are only swapped."""
        random = {name for name, kind in self.recipe.columns.items() if kind != "index" and not isinstance(kind, list)}
        names = {name for data in self.first.design for name in data.names}
        plain = names <= {"Intercept", *self.first.frame.columns} and self.model.reading.right in ("terms", "columns")
        if random and (
            not plain or self._rows["subset"] or self.first.design[0].features or self.first.design[0].timeline
        ):
            return self._prepare(predictors).design
        design = tuple(replace(data, x=data.x.clone()) for data in self.first.design)
        for data in design:
            for name in random.intersection(data.names):
                data.x[:, data.names.index(name)] = torch.tensor(predictors[name].to_numpy())
            if self.model.reading.right == "terms":
                check_rank(data)
        return design

    def _with_responses(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A formula is read against a whole table, so a response that is absent gets stand-in values."""
        reading = self.model.reading
        equations = self.formula.split(";")[: None if reading.more_equations else reading.equations]
        lefts = (equation.partition("~")[0] for equation in equations if "~" in equation)
        stand_ins: dict[str, Any] = {}
        for response in (name.strip() for left in lefts for name in re.findall(r"\s*`[^`]+`\s*|[^+]+", left)):
            wrapped = _WRAPPED.match(response)
            name = (wrapped[2] if wrapped else response).strip().strip("`")
            if name not in frame and "(" not in name and not other_spellings([name], frame.columns):
                stand_ins[name] = self._stand_in(len(frame), len(stand_ins))
        return frame.assign(**stand_ins) if stand_ins else frame

    def _stand_in(self, rows: int, place: int) -> Any:
        left = self.model.reading.left
        if left == "ordered":
            cuts = [match.groups() for name in self.recipe.truth if (match := _CUT.fullmatch(name))]
            levels = list(dict.fromkeys(level for pair in cuts for level in pair)) or ["1", "2"]
            return pd.Categorical(np.resize(levels, rows), levels, ordered=True)
        if left in ("classes", "counts", "successes"):
            return np.arange(rows) * 2 // rows
        return np.random.default_rng(0).random((place + 1, rows))[place]


def _repeated(prepared: Prepared) -> Prepared:
    """Rows that were equal get responses of their own when they are simulated, so each needs its place."""
    counts = prepared.design[0].frequencies
    if counts is None:
        return prepared
    total, width = int(counts.sum()), sum(len(data.names) + len(data.responses) for data in prepared.design)
    memory.require(_COPIES * 8 * total * width, f"Simulating {total:,} rows", "Study a table with lower frequencies.")
    rows = torch.arange(len(counts)).repeat_interleave(counts.long())
    design = tuple(replace(data, frequencies=None).take(rows) for data in prepared.design)
    return replace(prepared, design=design, rows_used=total, positions=prepared.positions[rows.numpy()])


def _form(model: Model) -> tuple[str, str, int]:
    reading = model.reading
    return reading.left, reading.right.replace("columns", "terms"), reading.equations


def _column(kind: Any, rows: int, rng: np.random.Generator) -> np.ndarray:
    if isinstance(kind, list):
        return np.array(kind)[np.arange(rows) * len(kind) // rows]
    if kind == "index":
        return np.arange(1.0, rows + 1)
    if kind == "binary":
        return rng.integers(2, size=rows).astype(float)
    return rng.standard_normal(rows) if kind == "normal" else rng.random(rows)
