"""Confidence distributions as evenly spaced quantiles, so that they are scored like draws but with no noise."""

from functools import lru_cache

import numpy as np
from scipy import stats

# With 4,000 steps, the ends of every level in steps of 0.05% up to 99.9% fall on a point.
PROBABILITIES = np.linspace(0, 1, 4001).clip(1e-5, 1 - 1e-5)


def location(estimate: float, error: float, freedom: float | None = None) -> np.ndarray:
    """Student's t about an estimate, or the normal law if `freedom` is None."""
    return estimate + error * _standard(freedom)


@lru_cache(maxsize=8)
def scale_ratio(freedom: float) -> np.ndarray:
    """σ over its estimate."""
    return np.sqrt(freedom / stats.chi2.isf(PROBABILITIES, freedom))


@lru_cache(maxsize=8)
def _standard(freedom: float | None) -> np.ndarray:
    return stats.norm.ppf(PROBABILITIES) if freedom is None else stats.t.ppf(PROBABILITIES, freedom)
