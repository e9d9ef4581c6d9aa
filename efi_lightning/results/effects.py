"""Average marginal effects: how the mean response moves with each predictor, averaged over the fitted rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.days import as_cells, as_numbers
from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.empty_cells import Unseen
from efi_lightning.models.base import Model
from efi_lightning.results import significance
from efi_lightning.results.differences import on_link_scale
from efi_lightning.results.grid import is_sum_of_terms
from efi_lightning.results.law import Sample, Theta
from efi_lightning.results.prediction import class_names, outputs, predicted, require_rows_apart, row_chunks
from efi_lightning.results.predictors import Levels, Predictors, cell_name
from efi_lightning.results.quantities import spread
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import rows_of, served_model, tester_of
from efi_lightning.results.significance import PValue

COLUMNS = ["predictor", "kind", "estimate", "sd", "lower", "upper", *significance.COLUMNS]
_MOST_LEVELS = 100
_MOST_PAIRED_LEVELS = 8
# Each pass predicts about this many values. So a large table is averaged over some of its rows in every draw, and over
# all of them in some draws.
_VALUES, _FEWEST_ROWS, _FEWEST_WHOLE_DRAWS = 2_000_000, 100, 64
_STEP = 1e-4


class Part(NamedTuple):
    """The rows with one predictor changed, and what each one's prediction is multiplied by."""

    rows: Equation
    factors: np.ndarray


class Effect(NamedTuple):
    """`draws` are (draw, output). `linked` are those of the contrast that is tested in their place, if there is one."""

    name: str
    kind: str
    draws: np.ndarray
    linked: np.ndarray | None = None


@np.errstate(over="ignore", invalid="ignore")  # A mean may have an open end, or no moments.
def effects_of(
    fit: FitRecord, level: float, by: str | Sequence[str] | None = None, at: Mapping[str, Any] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and what to warn of. The fit keeps those of the plain question at its own level."""
    plain = level == fit.level and by is None and at is None
    if plain and fit.known_effects is not None:
        return fit.known_effects
    predictors = Predictors(rows_of(fit, "Effects"), fit.encoder)
    model = served_model(fit, None, fit.encoder.encode(predictors.rows[:1])[0])
    require_rows_apart(model, "Effects")
    sample, labels, rows, draws = fit.law.whole(groups=False), [], [], []
    for suffix, table, counts, held in _subsets(predictors, by, predictors.held(at)):
        work = _Effects(predictors, *_distinct(table, counts, predictors.names), model, sample, suffix)
        for name in (name for name in _varied(predictors) if name not in held or name not in predictors.factors):
            for effect in work.levels(name) if name in predictors.factors else work.slope(name):
                labels.append(effect.name + suffix)
                for column in np.ascontiguousarray(effect.draws.T):
                    tested = column if effect.linked is None else effect.linked
                    p_value = (
                        PValue(np.nan, fit.resolution) if effect.kind == "mean" else tester_of(fit).test(tested[None])
                    )
                    rows.append((name, effect.kind, *p_value))
                    draws.append(column)
    index = pd.Index(class_names(labels, fit.encoder.levels), name="effect")
    found = pd.DataFrame(rows, index, ["predictor", "kind", *significance.COLUMNS])
    answer = found.assign(**spread(np.reshape(draws, (len(rows), len(sample))), level))[COLUMNS], predictors.doubts
    if plain:
        fit.known_effects = answer
    return answer


def _varied(predictors: Predictors) -> list[str]:
    offsets = predictors.encoder.offsets
    return [
        name
        for name, column in predictors.rows[list(predictors.names)].items()
        if name not in offsets and (column != column.iloc[0]).any()
    ]


def _subsets(
    predictors: Predictors, by: str | Sequence[str] | None, at: dict[str, Levels]
) -> Iterator[tuple[str, pd.DataFrame, np.ndarray, set[str]]]:
    """For each answer: the end of its names, its rows with their counts, and the predictors that it holds."""
    names = [predictors.named(name) for name in ([] if by is None else by if isinstance(by, list | tuple) else [by])]
    choices = {name: at.get(name) or predictors.levels(name) for name in names} | at
    if (count := int(np.prod([len(levels) for levels in choices.values()], dtype=float))) > _MOST_LEVELS:
        raise InputError(
            f"by and at give {count:,} sets of effects, and the limit is {_MOST_LEVELS}. Choose some with at=."
        )
    for chosen in product(*choices.values()):
        cell, inside = dict(zip(choices, chosen, strict=True)), predictors.counts > 0
        for name in set(names) - set(at):
            inside &= (predictors.rows[name] == choices[name][cell[name]]).to_numpy(bool)
        shown = {name: level for name, level in cell.items() if name in names or len(at[name]) > 1}
        if inside.any():
            rows = predictors.rows[inside].assign(**{name: levels[cell[name]] for name, levels in at.items()})
            yield f" | {cell_name(shown)}" if shown else "", rows, predictors.counts[inside], set(cell)


def _distinct(rows: pd.DataFrame, counts: np.ndarray, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Each combination of these columns once, in order, and its share of the counts."""
    if not names:
        return rows[[]][:1], np.ones(1)
    groups = rows.groupby(list(names), observed=True).ngroup().to_numpy()
    first = np.unique(groups, return_index=True)[1]
    return rows.iloc[first][list(names)].reset_index(drop=True), np.bincount(groups, counts) / counts.sum()


@dataclass
class _Effects:
    """The effects in one set of distinct rows. What has none is told in the predictors' `doubts`."""

    predictors: Predictors
    frame: pd.DataFrame
    shares: np.ndarray
    model: Model
    sample: Sample
    suffix: str

    def slope(self, name: str) -> Iterator[Effect]:
        column = pd.concat([self.frame[name], self.predictors.rows[name].drop_duplicates()])
        every = as_numbers(column)
        x, scale = every[: len(self.frame)], every[len(self.frame) :].std()
        # The step is small beside both the spread and the value, which may be a dose many decades below the rest.
        size = np.where(x == 0, np.abs(every[every != 0]).min(), np.abs(x))
        step = _STEP * np.clip(size, 1e-6 * scale, scale)

        def parts(step: np.ndarray) -> list[Part]:
            low, high = np.maximum(x - step, every.min()), np.minimum(x + step, every.max())
            return [
                self._changed({name: as_cells(end, column)}, sign / (high - low))
                for end, sign in ((high, 1), (low, -1))
            ]

        try:
            sample = self.sample.near()  # Farther out, rounding would swamp so small a difference.
            slope = self._average(fine := parts(step), sample)
            # A change point lies within a step of a row in only some of the draws, so there all are compared.
            few = np.arange(0, len(sample), 1 if fine[0].rows.steps else max(1, len(sample) // 4))
            coarser = sample.take(few).map(partial(self._total, self._weighted(parts(8 * step))))
        except InputError as error:
            self._tell(name, f"has no slope. {error}")
            return
        spread = np.nan_to_num(slope.std(axis=0, where=np.isfinite(slope)))
        if slope.any() and np.allclose(coarser, slope[few], rtol=0.05, atol=0.5 * spread, equal_nan=True):
            linked = self._linked(fine[:1], fine[1:])
            yield Effect(name, "slope", _with_limits(slope, linked), linked)
        else:
            self._tell(name, "has no slope, as the mean does not change smoothly with it.")

    def levels(self, name: str) -> Iterator[Effect]:
        values, declared = self.predictors.factors[name], name in self.predictors.encoder.factors
        if len(values) > _MOST_LEVELS:
            self._tell(name, f"has more than {_MOST_LEVELS} levels. Use predict for their means.")
            return
        parts: dict[str, list[Part]] = {}
        for level, value in values.items():
            try:
                parts[f"{name}[{level}]"] = list(self._at_level(name, value))
            except Unseen:
                self._tell(
                    name,
                    f"has no mean at {quoted(level)}, as the table lacks some of its combinations with "
                    "the other predictors.",
                )
        means = {label: self._average(each, self.sample) for label, each in parts.items()}

        def difference(label: str, later: str, earlier: str) -> Effect:
            return Effect(
                label, "difference", means[later] - means[earlier], self._linked(parts[later], parts[earlier])
            )

        if not declared and len(means) == 2:
            yield difference(name, *reversed(means))
        yield from (Effect(label, "mean", mean) for label, mean in means.items())
        pairs = list(combinations(means, 2)) if declared else []
        for earlier, later in pairs if len(means) <= _MOST_PAIRED_LEVELS else pairs[: len(means) - 1]:
            yield difference(f"{later} - {earlier}", later, earlier)

    def _at_level(self, name: str, value: Any) -> Iterator[Part]:
        """The factors that are tied to this one move with it, to the levels that it has in the data."""
        predictors, tied = self.predictors, {name}
        for _ in predictors.ties:
            tied |= {
                each for tie in predictors.ties if tied & {tie.coarse, tie.fine} for each in (tie.coarse, tie.fine)
            }
        if len(tied) == 1:
            yield self._changed({name: value}, np.ones(len(self.frame)))
            return
        own = (predictors.rows[name] == value).to_numpy(bool)
        cells, shares = _distinct(predictors.rows[own], predictors.counts[own], sorted(tied))
        for cell, share in zip(cells.to_dict("records"), shares, strict=True):
            yield self._changed(cell, np.full(len(self.frame), share))

    def _tell(self, name: str, problem: str) -> None:
        self.predictors.doubts.append(f"{quoted(name + self.suffix)} {problem}")

    def _changed(self, values: Mapping[str, Any], factors: np.ndarray) -> Part:
        return Part(self.predictors.encoded(self.frame.assign(**values)), factors)

    def _linked(self, later: list[Part], earlier: list[Part]) -> np.ndarray | None:
        if len(later) > 1 or len(earlier) > 1:
            return None
        return on_link_scale(later[0].rows, earlier[0].rows, self.predictors.encoder.reading.right, self.sample)

    def _weighted(self, parts: list[Part]) -> list[Part]:
        return [Part(rows, factors * self.shares) for rows, factors in parts]

    def _average(self, parts: list[Part], sample: Sample) -> np.ndarray:
        """(draw, output)."""
        size, most = len(self.shares), max(_FEWEST_ROWS, _VALUES // len(sample))
        if (straight := self._if_linear(parts, sample)) is not None:
            return straight
        if size <= 2 * most:
            return sample.map(partial(self._total, self._weighted(parts)))
        # One row from each of so many equal shares of the sorted table.
        places = (np.arange(most) + np.random.default_rng(0).random(most)) / most
        chosen = np.searchsorted(self.shares.cumsum(), places).clip(max=size - 1)
        some = [Part(rows.take(torch.from_numpy(chosen)), factors[chosen] / most) for rows, factors in parts]
        rough = sample.map(partial(self._total, some))
        # The draws that see every row give the shift and the scale that those rows lack.
        inside = np.flatnonzero(np.isfinite(rough).all(axis=1))
        few = inside[:: max(1, len(inside) // max(_FEWEST_WHOLE_DRAWS, _VALUES // size))]
        if len(few) < 2:
            return rough
        whole, seen = sample.take(few).map(partial(self._total, self._weighted(parts))), rough[few]
        scale = np.divide(whole.std(0), seen.std(0), out=np.ones(whole.shape[1]), where=seen.std(0) > 0)
        return whole.mean(0) + scale * (rough - seen.mean(0))

    def _if_linear(self, parts: list[Part], sample: Sample) -> np.ndarray | None:
        """An average that is linear in the parameters is known in every draw from its values in a few."""
        count = _FEWEST_WHOLE_DRAWS + len(sample.theta)
        plain = is_sum_of_terms(parts[0].rows, self.predictors.encoder.reading.right) and not sample.at_edge.any()
        if (
            not plain
            or count > len(sample)
            or len(self.shares) < count
            or any(draws.dim() > 1 for draws in sample.theta.values())
        ):
            return None
        theta, few = np.column_stack(list(sample.theta.values())), np.arange(count) * len(sample) // count
        spread = theta[few].std(axis=0)
        basis = np.column_stack(
            [np.ones(len(theta)), (theta - theta[few].mean(axis=0)) / np.where(spread > 0, spread, 1)]
        )
        whole = sample.take(few).map(partial(self._total, self._weighted(parts)))
        if not np.isfinite(whole).all():
            return None
        values = basis @ np.linalg.lstsq(basis[few], whole)[0]
        return values if (np.abs(values[few] - whole) <= 1e-5 * whole.std(axis=0)).all() else None

    def _total(self, parts: list[Part], theta: Theta) -> np.ndarray:
        draws = len(next(iter(theta.values())))
        total = np.zeros((draws, outputs(parts[0].rows)))
        with np.errstate(all="ignore"):
            for chunk in row_chunks(parts[0].rows, draws):
                for rows, factors in parts:
                    total += factors[chunk] @ predicted(self.model, rows.take(chunk), theta)
        return total


def _with_limits(slope: np.ndarray, linked: np.ndarray | None) -> np.ndarray:
    """Where the mean is infinite, so is its slope, with the sign that it has in the other draws."""
    known = np.isfinite(slope).all(axis=1)
    if linked is None or known.all():
        return slope
    agreement = np.sign(slope[known]).T @ np.sign(linked[known])
    return np.where(np.isnan(slope), np.outer(np.sign(linked), np.sign(agreement)) * np.inf, slope)


def is_quick(fit: FitRecord) -> bool:
    """Whether the table takes so little time that every saved run can have it. A user's mean needs quadrature."""
    if fit.frame is None or len(fit.frame) > 20_000 or len(fit.encoder.predictors) > 12:
        return False
    predictors = Predictors(fit.frame, fit.encoder)
    passes = sum(len(predictors.factors[name]) if name in predictors.factors else 2 for name in _varied(predictors))
    rows = len(fit.frame[list(predictors.names)].drop_duplicates())
    return 0 < passes <= 24 and (
        not fit.settings.own_model or passes * min(rows * fit.law.size, 2 * _VALUES) <= 3 * _VALUES
    )
