"""Survival curves that assume no law, to draw a fit against."""

import numpy as np

TURNBULL_SWEEPS = 300
MOST_STEPS = 200


def kaplan_meier(
    time: np.ndarray, event: np.ndarray, entry: np.ndarray | None = None, counts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the events, and the share that survives each. A row is at risk after its `entry`."""
    counts, times = np.ones(len(time)) if counts is None else counts, np.unique(time[event])

    def from_then(ends: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(times, ends, side="right"), counts, len(times) + 1)[::-1].cumsum()[-2::-1]

    deaths = np.bincount(np.searchsorted(times, time[event]), counts[event], len(times))
    at_risk = from_then(time) - (0 if entry is None else from_then(np.minimum(entry, np.nextafter(time, -np.inf))))
    return times, np.cumprod(1 - deaths / at_risk)


def turnbull(low: np.ndarray, high: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for times that lie in (low, high], by Turnbull's self-consistent estimate. It falls at upper ends."""
    times = np.unique(high)
    first = np.where(low == high, np.searchsorted(times, low), np.searchsorted(times, low, side="right"))
    after = np.searchsorted(times, high, side="right")
    mass = np.full(len(times), 1 / len(times))
    for _ in range(TURNBULL_SWEEPS):
        total = np.append(0.0, mass.cumsum())
        share = counts / (total[after] - total[first]) / counts.sum()
        mass *= (np.bincount(first, share, len(times) + 1) - np.bincount(after, share, len(times) + 1)).cumsum()[:-1]
    return times[np.isfinite(times)], (1 - mass.cumsum()).clip(0, 1)[np.isfinite(times)]


def staircase(low: np.ndarray, high: np.ndarray, entry: np.ndarray | None, counts: np.ndarray) -> list[list[float]]:
    """(time, share surviving from then on), from time 0 to the last that was seen. Turnbull's takes no `entry`."""
    right_censored = ((low == high) | np.isinf(high)).all()
    times, left = kaplan_meier(low, low == high, entry, counts) if right_censored else turnbull(low, high, counts)
    last = max(low.max(), times.max(initial=0.0))
    steps = np.column_stack([np.r_[0.0, times, last], np.r_[1.0, left, left[-1] if len(left) else 1.0]])
    return steps[np.unique(np.linspace(0, len(steps) - 1, MOST_STEPS).round().astype(int))].tolist()
