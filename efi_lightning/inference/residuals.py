"""The noise that a pilot imputes, set beside its law."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

MOST_POINTS = 400  # of a quantile plot: more would not show, and they are saved with the run


def rank_positions(values: Tensor) -> Tensor:
    """Each value's place among them all, as a probability."""
    return (values.argsort(stable=True).argsort().double() + 0.5) / len(values)


def noise_quantiles(quantile: Callable[[np.ndarray], ArrayLike], z: Tensor) -> np.ndarray:
    """(point, 2): quantiles of the noise law and of the imputed noise, both extremes included."""
    imputed = np.sort(z.numpy())
    ranks = np.unique(np.linspace(0, len(imputed) - 1, MOST_POINTS).round().astype(int))
    return np.column_stack([quantile((ranks + 0.5) / len(imputed)), imputed[ranks]])
