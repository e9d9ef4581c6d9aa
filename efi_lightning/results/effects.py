"""Average marginal effects: how the mean response moves with each predictor, averaged over the fitted rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.days import as_cells, as_numbers, is_measured
from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.columns import level_name
from efi_lightning.results import p_values
from efi_lightning.results.law import Sample, Theta
from efi_lightning.results.prediction import outputs, predicted, row_chunks
from efi_lightning.results.quantities import spread
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import served_model

if TYPE_CHECKING:
    from efi_lightning.formulas.prepare import Encoder
    from efi_lightning.models.base import Model

_DRAWS = 4000
COLUMNS = ["predictor", "kind", "estimate", "sd", "lower", "upper", "p_value", "resolution"]
_MOST_LEVELS = 100
_MOST_PAIRED_LEVELS = 8
# A larger table is averaged over this many of its rows in every draw, and over all of them in a few.
_ROWS, _WHOLE_DRAWS = 500, 64
_STEP = 1e-4

# Rows with one predictor changed, and the weight of each in the average.
Part = tuple[Equation, np.ndarray]


def effects_of(fit: FitRecord, level: float) -> tuple[pd.DataFrame, list[str]]:
    """The table, and what it leaves out. The fit keeps those at its own level."""
    if fit.known_effects is not None and level == fit.level:
        return fit.known_effects
    if fit.frame is None or not fit.law.usable:
        raise InputError("Effects need finite draws and the run's rows.parquet, and this run lacks one of them.")
    # Without the columns of groups and trials, a prediction is for the population, and for one trial.
    frame = fit.frame[list(fit.encoder.predictors)].reset_index(drop=True)
    model = served_model(fit, None, fit.encoder.encode(fit.frame[:1])[0])
    sample = fit.law.sample(min(_DRAWS, fit.law.size))
    work = _Effects(frame, fit.encoder, model, sample)
    answer = work.table(level, p_values.resolution(fit.least_ess, len(sample))), work.left_out
    if level == fit.level:
        fit.known_effects = answer
    return answer


@dataclass
class _Effects:
    """Works out the table. `left_out` then says what it lacks, and why."""

    frame: pd.DataFrame
    encoder: "Encoder"
    model: "Model"
    sample: Sample

    def __post_init__(self) -> None:
        self.left_out: list[str] = []
        self._even = np.full(len(self.frame), 1 / len(self.frame))

    def table(self, level: float, resolution: float) -> pd.DataFrame:
        classes = self.encoder.levels if len(self.encoder.levels) > 2 else []
        labels, rows, draws = [], [], []
        for name, values in settings_of(self.frame, self.encoder).items():
            for label, kind, average in self._slope(name) if values is None else self._levels(name, values):
                for place, column in enumerate(average.T):
                    labels.append(f"{classes[place]}:{label}" if classes else label)
                    share = np.nan if kind == "mean" else np.maximum(p_values.tail_share(column), resolution)
                    rows.append((name, kind, share, resolution))
                    draws.append(column)
        table = pd.DataFrame(rows, pd.Index(labels, name="effect"), ["predictor", "kind", "p_value", "resolution"])
        return table.assign(**spread(np.reshape(draws, (len(rows), len(self.sample))), level))[COLUMNS]

    def _slope(self, name: str) -> Iterator[tuple[str, str, np.ndarray]]:
        column = self.frame[name]
        x = as_numbers(column)
        # The step is small beside both the spread and the value, which may be a dose many decades below the rest.
        size = np.where(x == 0, np.abs(x[x != 0]).min(), np.abs(x))
        step = _STEP * np.clip(size, 1e-6 * x.std(), x.std())

        def parts(step: np.ndarray) -> list[Part]:
            low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
            weights = self._even / (high - low)
            return [self._changed(name, as_cells(end, column), sign * weights) for end, sign in ((high, 1), (low, -1))]

        try:
            sample = self.sample.near()  # Farther out, rounding would swamp so small a difference.
            slope = self._average(parts(step), sample)
            few = np.arange(0, len(self.sample), max(1, len(self.sample) // 4))
            coarser = sample.take(few).map(partial(self._total, parts(8 * step)))
        except InputError as error:
            self.left_out.append(f"{quoted(name)} has no slope. {error}")
            return
        if slope.any() and np.allclose(coarser, slope[few], rtol=0.05, atol=0.5 * np.nan_to_num(slope.std(axis=0))):
            yield name, "slope", slope
        else:
            self.left_out.append(f"{quoted(name)} has no slope, as the mean does not change smoothly with it.")

    def _levels(self, name: str, values: dict[str, Any]) -> Iterator[tuple[str, str, np.ndarray]]:
        if len(values) > _MOST_LEVELS:
            self.left_out.append(f"{quoted(name)} has more than {_MOST_LEVELS} levels. Use predict for their means.")
            return
        means = {}
        for level, value in values.items():
            try:
                means[f"{name}[{level}]"] = self._average([self._changed(name, value, self._even)], self.sample)
            except InputError:
                self.left_out.append(
                    f"{quoted(name)} has no mean at {quoted(level)}, as the table lacks some of its combinations with "
                    "the other predictors."
                )
        if name not in self.encoder.factors and len(means) == 2:
            first, second = means.values()
            yield name, "difference", second - first
        yield from ((label, "mean", mean) for label, mean in means.items())
        pairs = list(combinations(means, 2)) if name in self.encoder.factors else []
        for earlier, later in pairs if len(means) <= _MOST_PAIRED_LEVELS else pairs[: len(means) - 1]:
            yield f"{later} - {earlier}", "difference", means[later] - means[earlier]

    def _changed(self, name: str, value: Any, weights: np.ndarray) -> Part:
        design, complete, _ = self.encoder.encode(self.frame.assign(**{name: value}))
        return design[0], weights[complete]

    def _average(self, parts: list[Part], sample: Sample) -> np.ndarray:
        """(draw, output)."""
        size = len(parts[0][1])
        if size <= _ROWS:
            return sample.map(partial(self._total, parts))
        rows = np.sort(np.random.default_rng(0).permutation(size)[:_ROWS])
        some = [(equation.take(torch.from_numpy(rows)), weights[rows] * size / _ROWS) for equation, weights in parts]
        rough = sample.map(partial(self._total, some))
        # The few draws that see every row give the shift and the scale that those rows lack.
        inside = np.flatnonzero(np.isfinite(rough).all(axis=1))
        few = inside[:: max(1, len(inside) // _WHOLE_DRAWS)]
        if len(few) < 2:
            return rough
        whole, seen = sample.take(few).map(partial(self._total, parts)), rough[few]
        scale = np.divide(whole.std(0), seen.std(0), out=np.ones(whole.shape[1]), where=seen.std(0) > 0)
        return whole.mean(0) + scale * (rough - seen.mean(0))

    def _total(self, parts: list[Part], theta: Theta) -> np.ndarray:
        draws = len(next(iter(theta.values())))
        total = np.zeros((draws, outputs(parts[0][0])))
        with np.errstate(all="ignore"):
            for rows in row_chunks(parts[0][0], draws):
                for equation, weights in parts:
                    total += weights[rows] @ predicted(self.model, equation.take(rows), theta)
        return total


def settings_of(frame: pd.DataFrame, encoder: "Encoder") -> dict[str, dict[str, Any] | None]:
    """The predictors that have an effect, with the value at each level for a factor or a column of 0 and 1."""
    found: dict[str, dict[str, Any] | None] = {}
    factors, offsets = encoder.factors, encoder.offsets
    for name in encoder.predictors:
        distinct = frame[name].drop_duplicates()
        if name in offsets or len(distinct) < 2:
            continue
        numeric = is_measured(distinct)
        if name in factors or not numeric or (len(distinct) == 2 and set(distinct) == {0, 1}):
            values = {level_name(value): value for value in distinct}
            order = factors.get(name) or sorted(values)
            found[name] = {level: values[level] for level in order if level in values}
        else:
            found[name] = None
    return found


def is_quick(frame: pd.DataFrame, encoder: "Encoder", own_model: bool) -> bool:
    """Whether the table takes so little time that every saved run can have it. A user's mean needs quadrature."""
    if len(frame) > 20_000 or len(encoder.predictors) > 12:
        return False
    passes = sum(2 if values is None else len(values) for values in settings_of(frame, encoder).values())
    return 0 < passes <= 24 and (not own_model or passes * min(len(frame), _ROWS) <= 600)
