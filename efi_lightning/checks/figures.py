"""The numbers that warnings quote. Each is a plain statistic of the scores of `fit.residuals()`.

The tests take out what earlier doubts explain, which a user cannot see. So where the plain figure does not show what
the test found, it is None, and the warning does without.
"""

import numpy as np

_SHOWS = 1.1  # the least ratio that does not read as 1


def correlation(scores: np.ndarray, least: float) -> float | None:
    """The correlation between each row and the next, or None if it is below `least`."""
    pairs = np.stack([scores[1:], scores[:-1]])
    value = float(np.corrcoef(pairs[:, np.isfinite(pairs).all(axis=0)])[0, 1])
    return value if value >= least else None


def size(scores: np.ndarray, counts: np.ndarray, large: bool) -> float | None:
    """The root mean square."""
    known = np.isfinite(scores)
    value = float(np.sqrt(np.average(scores[known] ** 2, weights=counts[known])))
    return value if (value > _SHOWS if large else value < 1 / _SHOWS) else None


def thirds(scores: np.ndarray, counts: np.ndarray, along: np.ndarray, grows: bool) -> float | None:
    """The ratio of the sds in the outer thirds of `along`, the noisier end first. Ties stay together."""
    known = np.isfinite(scores) & np.isfinite(along)
    scores, counts, along = scores[known], counts[known], along[known]
    order = np.argsort(along)
    ends = np.cumsum(counts[order])
    first = along[order[np.searchsorted(ends, ends[-1] / 3)]]
    last = along[order[np.searchsorted(ends, 2 * ends[-1] / 3, side="right")]]
    low, high = along <= first, along >= last
    if first == last:
        low, high = (low, ~low) if not low.all() else (~high, high)
    if min(counts[low].sum(), counts[high].sum()) < 2:
        return None
    lower, upper = (np.sqrt(np.cov(scores[rows], fweights=counts[rows])) for rows in (low, high))
    value = float(upper / lower if grows else lower / upper)
    return value if _SHOWS < value < np.inf else None
