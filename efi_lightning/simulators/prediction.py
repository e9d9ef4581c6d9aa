"""Predictions by simulation."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.simulators.source import Source, responses

_TRIES = 10
_TABLES = 32_000  # for a mean. Its Monte Carlo error is then about 2% of one observation's sd.


def predicted(source: Source, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> np.ndarray:
    """For each draw of θ and each row, a new observation or the mean: (draw, row), or (draw, row, response)."""
    if any((group.index < 0).any() for group in source.design[0].groups):
        raise InputError("A simulator's rows need groups that it was fitted with. It draws their effects afresh.")
    points = np.stack([theta[name].numpy() for name in source.names], 1)
    values = (_observation if kind == "observation" else _mean)(source, points, rng)
    return values if values.shape[-1] > 1 else values[..., 0]


def _observation(source: Source, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A table that is not finite is made again, as the fit too was given a finite table."""
    tables = np.full((len(points), *responses(source.design[0]).shape), np.nan)
    for _ in range(_TRIES):
        lacking = np.flatnonzero(~np.isfinite(tables).all((1, 2)))
        for first in range(0, len(lacking), source.chunk):
            chosen = lacking[first : first + source.chunk]
            tables[chosen] = source.tables(points[chosen], rng)
    return tables


def _mean(source: Source, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A quadratic in θ, fitted to tables at the draws. An average at each draw would take thousands of tables each."""
    standard = (points - points.mean(0)) / np.where(points.std(0) > 0, points.std(0), 1)
    terms = np.stack([a * b for a, b in combinations_with_replacement([np.ones(len(points)), *standard.T], 2)], 1)
    square, products = np.zeros((terms.shape[1],) * 2), 0.0
    low, high, order = np.inf, -np.inf, np.arange(max(_TABLES, len(points))) % len(points)
    for chosen in np.split(order, range(source.chunk, len(order), source.chunk)):
        tables = source.tables(points[chosen], rng)
        shape, finite = tables.shape[1:], np.isfinite(tables).all((1, 2))
        x, y = terms[chosen[finite]], tables[finite].reshape(finite.sum(), tables[0].size)
        square, products = square + x.T @ x, products + x.T @ y
        low, high = np.minimum(low, y.min(0, initial=np.inf)), np.maximum(high, y.max(0, initial=-np.inf))
    means = (terms @ np.linalg.lstsq(square, products, rcond=1e-10)[0]).clip(low, high)
    return np.where(low <= high, means, np.nan).reshape(len(points), *shape)
