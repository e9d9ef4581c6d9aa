"""Intervals for new rows, from the draws and the model's equation."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from efi_lightning.core.design import NEW_GROUP, NO_GROUP, Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.notices import say
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.results.caution import warn
from efi_lightning.results.law import Sample, Theta
from efi_lightning.results.quantities import quantiles
from efi_lightning.results.simultaneous import Family

if TYPE_CHECKING:
    from efi_lightning.models.base import Model

# How many (draw, row, class) values are held at once.
_CHUNK_VALUES = 300_000


def check_request(model: "Model", kind: str, at: Any) -> list[float | None]:
    """The values of `at` to predict for, or one None for a kind that takes none."""
    kinds = [*dict.fromkeys([*model.kinds, "typical", *model.kinds_at])]
    if kind not in kinds:
        raise InputError(f"kind must be {' or '.join(map(repr, kinds))} for this model, not {kind!r}.")
    if kind not in model.kinds_at:
        if at is not None:
            others = f" It goes with kind {' or '.join(map(repr, model.kinds_at))}." if model.kinds_at else ""
            raise InputError(f"kind {kind!r} takes no at=.{others}")
        return [None]
    values = list(np.array(at, dtype=object).ravel())
    if not values or not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise InputError(f"kind {kind!r} needs at=, a number or a list of numbers, not {at!r}.")
    return [float(value) for value in values]


def has_rows_apart(model: "Model") -> bool:
    """False where rows depend on each other, as a simulator's may, so that none can be predicted without the rest."""
    return getattr(model, "rows_apart", True)


def require_rows_apart(model: "Model", questions: str) -> None:
    if not has_rows_apart(model):
        raise InputError(
            f"{questions} need a model whose rows do not depend on each other. Use predict on whole tables."
        )


def typical_kind(model: "Model") -> str:
    """The kind of prediction that gives a typical group's mean. With no random effects, that is the mean."""
    return "typical" if "typical" in model.kinds else "mean"


def class_names(names: Sequence[str], levels: Sequence[str]) -> list[str]:
    """With more than two classes, each name is repeated for each class."""
    return [f"{level}:{name}" for name in names for level in levels] if len(levels) > 2 else list(names)


def row_chunks(equation: Equation, draws: int) -> Iterator[slice]:
    """Runs of rows that are short enough to predict for at once. No run parts a row from one that it builds on."""
    step, rows, line = (
        max(1, _CHUNK_VALUES // (draws * max(1, len(equation.levels)))),
        len(equation.x),
        equation.timeline,
    )
    spanned = np.zeros(rows + 1, dtype=int)
    for name, pending in equation.pending.items() if line else ():
        ends = np.sort([np.arange(rows), line.earlier(equation.lagged[name])], axis=0)[:, pending.numpy()]  # type: ignore[union-attr]
        spanned += np.bincount(ends[0] + 1, minlength=rows + 1) - np.bincount(ends[1] + 1, minlength=rows + 1)
    cuts, first = np.flatnonzero(spanned.cumsum() == 0), 0
    while first < rows:
        end = int(cuts[cuts.searchsorted(min(rows, first + step))])
        yield slice(first, end)
        first = end


def predicted(
    model: "Model", equation: Equation, theta: Theta, kind: str = "mean", at: float | None = None, seed: Any = 0
) -> np.ndarray:
    """(draw, row, output). Two classes have one output, as a number has: the probability of the later class."""
    if at is None:
        values = model.predict((equation,), theta, kind, np.random.default_rng(seed))
    else:
        values = model.predict_at((equation,), theta, kind, at)
    return np.atleast_3d(values.detach().cpu().numpy())[..., -outputs(equation) :]


def outputs(equation: Equation) -> int:
    return len(equation.levels) if len(equation.levels) > 2 else len(equation.responses)


def predict_rows(
    model: "Model",
    design: Design,
    sample: Sample,
    kind: str,
    level: float,
    seed: int = 0,
    at: float | None = None,
    family: Family | None = None,
) -> np.ndarray:
    """The estimate and the two ends, as (3, row, output), with NaN for a row that is undefined in some draw.

    With more than two classes the estimates are means in place of medians, so that they add up to one. The ends hold
    for all of a `family` at once, if one is given.
    """
    result = np.full((3, len(design[0].x), outputs(design[0])), np.nan)
    for rows, values in _row_draws(model, design[0], sample, kind, seed, at):
        bands = quantiles(values, tail_probabilities(level))
        if len(design[0].levels) > 2:
            bands[0] = values.mean(axis=-1)
        if family is not None:
            bands[1:] = family.ends(values.reshape(-1, values.shape[-1]), level).reshape(bands[1:].shape)
        result[:, rows] = bands
    return result


def family_of(
    model: "Model", design: Design, sample: Sample, kind: str, seed: int, at: Sequence[float | None]
) -> Family:
    """Every row and class, at every value of `at`."""
    return Family(
        lambda: (
            values.reshape(-1, values.shape[-1])
            for place in at
            for _, values in _row_draws(model, design[0], sample, kind, seed, place)
        )
    )


def _row_draws(
    model: "Model", equation: Equation, sample: Sample, kind: str, seed: int, at: float | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of rows and their (row, output, draw). A row that is undefined in some draw is NaN in all."""
    if kind not in ("mean", "typical") and at is None:  # Fresh noise differs from one stage to the next.
        sample = sample.near()
    kind = typical_kind(model) if kind == "typical" else kind
    for rows in row_chunks(equation, len(sample)) if has_rows_apart(model) else [slice(0, len(equation.x))]:
        values = sample.map(partial(predicted, model, equation.take(rows), kind=kind, at=at, seed=[seed, rows.start]))
        values = np.array(np.moveaxis(values, 0, -1), dtype=np.float64, order="C")
        # A quantile of life may lie beyond all follow-up.
        failed = np.isnan(values) if sample.at_edge.any() or kind in ("median", "quantile") else ~np.isfinite(values)
        values[failed.any(axis=(1, 2))] = np.nan
        yield rows, values


def tell_of_groups(equation: Equation, kind: str, quiet: bool) -> None:
    """A group that was not fitted may be a mistyped one, so it earns a warning. Giving none is a common choice."""
    if kind == "typical":
        return
    words = "an observation in a new group" if kind == "observation" else "the population of groups"
    for name, group in {group.name: group for group in equation.groups}.items():
        if count := int((group.index == NEW_GROUP).sum()):
            warn(
                f"{quoted(name)} names a new group in {counted(count, 'row')}. The fit never saw it, so it gets a "
                "fresh random effect, which the intervals allow for."
            )
        if not quiet and (count := int((group.index == NO_GROUP).sum())):
            say(f"{quoted(name)} is not given in {counted(count, 'row')}, so {words} is predicted.")


def stacked(tables: Sequence[pd.DataFrame], at: Sequence[float | None]) -> pd.DataFrame:
    """One table from those for each value of `at`, with each row's predictions together."""
    table = pd.concat(tables)
    table.insert(0, "at", np.repeat(np.array(at, dtype=float), len(tables[0])))
    return table.iloc[np.arange(len(table)).reshape(len(at), -1).T.ravel()]


def prediction_table(
    bands: np.ndarray, levels: Sequence[str], index: pd.Index, responses: Sequence[str] = ()
) -> pd.DataFrame:
    """The table that users get for (3, row, output). The outputs are classes, or else several responses."""
    statistics = ["estimate", "lower", "upper"]
    if bands.shape[-1] == 1:
        return pd.DataFrame(bands[..., 0].T, index=index, columns=statistics)
    columns = [f"{level}:{statistic}" for level in levels or responses for statistic in statistics]
    table = pd.DataFrame(bands.transpose(1, 2, 0).reshape(len(index), len(columns)), index=index, columns=columns)
    if levels:
        table.insert(0, "predicted", _most_probable(bands[0], levels))
    return table


def label_table(probabilities: np.ndarray, levels: Sequence[str], index: pd.Index) -> pd.DataFrame:
    """The table of imputed labels for (row, class)."""
    table = pd.DataFrame(probabilities, index=index, columns=[f"{level}:estimate" for level in levels])
    table.insert(0, "predicted", _most_probable(probabilities, levels))
    return table


def _most_probable(probabilities: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    labels = np.array(levels, dtype=object)[probabilities.argmax(axis=1)]
    labels[np.isnan(probabilities).any(axis=1)] = None
    return labels
