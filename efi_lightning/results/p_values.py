"""p-values from draws: of one quantity against zero, and of several at once."""

import math
from typing import Literal

import numpy as np
from scipy import special

from efi_lightning.results.quantities import quantiles

Alternative = Literal["two-sided", "greater", "less"]

_FOLDS = 8
# Of the width of the central 95%, how much longer one arm may be than the other in a law that counts as symmetric.
_LOPSIDED = 0.15


def resolution(ess: float, draws: int, sides: int = 2) -> float:
    """The smallest p-value that the draws can tell from zero. Correlated draws count for less."""
    return min(1.0, sides / max(1.0, float(np.fmin(ess, draws))))


def tail_share(values: np.ndarray, alternative: Alternative = "two-sided") -> float:
    """The share of draws on the null's side of zero, or twice the smaller share for a two-sided test."""
    if values.size < 2 or np.isnan(values).any():
        return math.nan
    below, above = float(np.mean(values <= 0)), float(np.mean(values >= 0))
    return {"two-sided": min(1.0, 2 * min(below, above)), "greater": below, "less": above}[alternative]


def is_symmetric(values: np.ndarray, lopsided: float = _LOPSIDED) -> bool:
    """Whether every one of (quantity, draw) is."""
    if not np.isfinite(values).all():
        return False
    low, middle, high = quantiles(values, [0.025, 0.5, 0.975])
    return bool((np.abs(low + high - 2 * middle) <= lopsided * (high - low)).all())


def joint_share(values: np.ndarray) -> float:
    """For (quantity, draw): the share of draws that lie farther from their centre than zero does.

    The distance is Mahalanobis', so for the t law of a linear model this is the p-value of the F test. It is NaN if
    the draws are too few for so many quantities.
    """
    count, size = values.shape
    if count == 1:
        return tail_share(values)
    if size < 2 * max(count, _FOLDS) or np.isnan(values).any():
        return math.nan
    if is_symmetric(values):
        return _share_beyond(values, np.zeros(count))
    # A long tail would set the scale on the short side too. Ranks have none, but cannot say how far out zero lies.
    scores, zero = zip(*map(_normal_scores, values), strict=True)
    beyond_all = any(tail_share(row) == 0 for row in values)
    share = _share_beyond(np.array(scores), np.array(zero))
    return min(share, 2 * count / size) if beyond_all else share


def _normal_scores(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Those of the draws, and that of zero. Tied draws, as at an open end, are spread over their ranks."""
    size = len(values)
    shuffled = np.random.default_rng(0).permutation(size)
    scores = np.empty(size)
    scores[shuffled[np.argsort(values[shuffled], kind="stable")]] = special.ndtri((np.arange(size) + 0.5) / size)
    place = np.clip(size / 2, (values < 0).sum(), (values <= 0).sum())
    return scores, float(special.ndtri(np.clip(place, 0.5, size - 0.5) / size))


def _share_beyond(values: np.ndarray, point: np.ndarray) -> float:
    centre = values.mean(axis=1)
    unit = np.abs(values - centre[:, None]).max(axis=1)
    unit = np.where(unit > 0, unit, np.abs(point - centre) + (point == centre))
    values, point = (values - centre[:, None]) / unit[:, None], (point - centre) / unit
    # A hypothesis that follows from the others adds no direction. One that contradicts them cannot hold.
    variances, axes = np.linalg.eigh(values @ values.T / values.shape[1])
    varies = variances > 1e-14 * variances[-1]
    if (np.abs(axes[:, ~varies].T @ point) > 1e-5 * (1 + np.abs(point).max())).any():
        return 0.0
    whitening = (axes[:, varies] / np.sqrt(variances[varies])).T
    values, point = whitening @ values, whitening @ point
    # Draws lie closer to a centre and covariance that were fitted to them than any other point does, by much when
    # there are hundreds of quantities. So each run of draws is measured by the others.
    size, beyond = values.shape[1], 0
    for fold in np.array_split(values, _FOLDS, axis=1):
        others = size - fold.shape[1]
        mean = -fold.sum(axis=1) / others
        covariance = (size * np.eye(len(point)) - fold @ fold.T) / others - np.outer(mean, mean)
        offsets = np.column_stack([point, fold]) - mean[:, None]
        distances = (offsets * np.linalg.solve(covariance + 1e-12 * np.eye(len(point)), offsets)).sum(axis=0)
        beyond += int((distances[1:] >= distances[0]).sum())
    return beyond / size
