"""Intervals for new rows, from the draws and the model's equation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Design
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.results.quantities import Draws

if TYPE_CHECKING:
    from efi_lightning.models.base import Model

Kind = Literal["mean", "observation"]

# How many (draw, row, class) values are held at once.
_CHUNK_VALUES = 300_000


def spread_draws(draws: Draws, count: int) -> dict[str, torch.Tensor]:
    """`count` draws at even steps through all the chains. They repeat when there are fewer than that."""
    size = next(iter(draws.values())).size
    chosen = np.arange(count) * size // count
    return {name: torch.from_numpy(values.ravel()[chosen]) for name, values in draws.items()}


def predict_rows(
    model: "Model", design: Design, theta: Mapping[str, torch.Tensor], kind: Kind, level: float, seed: int
) -> np.ndarray:
    """The estimate and the two ends, as (3, row, output), with NaN for a row that is not finite in some draw.

    A numeric response has one output. So have two classes: the probability of the later one. More classes have one
    each, and their estimates are means in place of medians so that they add up to one.
    """
    equation = design[0]
    classes = len(equation.levels)
    result = np.full((3, len(equation.x), classes if classes > 2 else 1), np.nan)
    step = max(1, _CHUNK_VALUES // (len(next(iter(theta.values()))) * max(1, classes)))
    rng = np.random.default_rng(seed)
    for first in range(0, len(equation.x), step):
        rows = slice(first, first + step)
        chunk = equation.take(rows)
        values = np.atleast_3d(model.predict((chunk,), theta, kind, rng).detach().cpu().numpy())
        ordered = np.array(np.moveaxis(values[..., -result.shape[2] :], 0, -1), order="C")
        ordered.sort()
        with np.errstate(all="ignore"):
            bands = np.stack([_quantile(ordered, probability) for probability in tail_probabilities(level)])
        if classes > 2:
            bands[0] = ordered.mean(axis=-1)
        result[:, rows] = np.where(np.isfinite(ordered[..., [0, -1]]).all(axis=(1, 2))[:, None], bands, np.nan)
    return result


def prediction_table(bands: np.ndarray, levels: Sequence[str], index: pd.Index) -> pd.DataFrame:
    """The table that users get for (3, row, output)."""
    statistics = ["estimate", "lower", "upper"]
    if len(levels) <= 2:
        return pd.DataFrame(bands[..., 0].T, index=index, columns=statistics)
    columns = [f"{level}:{statistic}" for level in levels for statistic in statistics]
    table = pd.DataFrame(bands.transpose(1, 2, 0).reshape(len(index), len(columns)), index=index, columns=columns)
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


def _quantile(ordered: np.ndarray, probability: float) -> np.ndarray:
    """NumPy's default quantile, for values that are sorted already: one sort is faster than its partitions."""
    position = probability * (ordered.shape[-1] - 1)
    below, above = ordered[..., int(position)], ordered[..., int(np.ceil(position))]
    return below + (position % 1) * (above - below)
