"""A built-in model as a source of tables. Its exact method says where to begin, and has no other part in the fit."""

import math

import numpy as np
import torch

from efi_lightning.checks.inference import infer
from efi_lightning.config.settings import Question, Sampling
from efi_lightning.core.design import FEATURES, Design
from efi_lightning.core.errors import InputError
from efi_lightning.models.base import Model
from efi_lightning.models.law_model import LawModel
from efi_lightning.simulators.source import Source, responses

# With these, simulating a table would change its predictors or its rows, and the inverse is for one design.
_REFUSED: tuple[str, ...] = ("errors", "net", "frequencies", "lagged")
_REFUSED += ("smooths", "correlation")  # The inverse would draw no curve, and no box holds only valid correlations.
_BY_PREDICTION = (Model.simulate, LawModel.simulate)  # These make what `predict` makes for a whole batch at once.
_ROUGH_ESS = 500


class BuiltIn(Source):
    def __init__(self, model: Model, design: Design, question: Question) -> None:
        super().__init__(type(model).__name__, design)
        causes = [FEATURES[feature] for feature in _REFUSED if feature in design[0].features]
        causes += ["several equations"] * (len(design) > 1) + ["missing labels"] * model.reading.unlabelled
        if causes or not model.identified:
            raise InputError(f"method=simulation cannot take {(causes or ['a network'])[0]}. Use method=auto.")
        problem = model.prepare(design, question.start, question.bounds)
        outcome = infer(problem, Sampling("exact", _ROUGH_ESS, None, 20 * _ROUGH_ESS, question.seed), lambda _: [])
        if outcome.reasons or outcome.farther is not None:
            cause = outcome.reasons[0] if outcome.reasons else "The data leave an end of an interval open."
            raise InputError(f"method=simulation has nowhere to begin for this model. {cause} Use method=auto.")
        self._model, draws = model, outcome.draws.reshape(-1, len(outcome.names))
        implied = model.implied(design, dict(zip(outcome.names, np.median(draws, 0).tolist(), strict=True)))
        self.names = tuple(name for name in outcome.names if name not in implied)
        self.rough = draws[:, [outcome.names.index(name) for name in self.names]]
        ranges = model.ranges(design)
        self.limits = {name: ranges.get(name, (-math.inf, math.inf)) for name in self.names}
        middle = dict(zip(self.names, np.median(self.rough, 0).tolist(), strict=True))
        if not torch.equal(model.simulate(design, middle, np.random.default_rng(0))[0].x, design[0].x):
            raise InputError("method=simulation needs predictors that do not depend on the response. Use method=auto.")

    def _tables(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        model, (data,) = self._model, self.design
        named = dict(zip(self.names, torch.tensor(theta).T, strict=True))
        if type(model).simulate in _BY_PREDICTION and not data.levels and data.limits is None:
            return model.predict(self.design, named, "observation", rng).numpy()[..., None].astype(float)
        points = (dict(zip(self.names, point, strict=True)) for point in theta.tolist())
        tables = np.stack([responses(model.simulate(self.design, point, rng)[0]) for point in points])
        if len(data.levels) > 2:  # Cuts that are out of order give classes all the same, but no chances.
            chances = model.predict(self.design, named, "typical" if data.groups else "mean", rng)
            tables[~chances.isfinite().flatten(1).all(1).numpy()] = np.nan
        return tables
