"""Rank-normalised split R-hat and bulk and tail effective sample sizes, as ArviZ computes them.

Each function maps draws of shape (..., chain, draw) to an array of shape (...). A series that is constant, is not
finite or has fewer than four draws a chain gets NaN. One chain is enough, because every chain is split in two.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

_FEWEST_DRAWS = 4
_TAILS = (0.05, 0.95)
# Series are taken in batches of about this many values, so that the temporaries stay in the cache.
_BATCH_VALUES = 100_000


class Diagnostics(NamedTuple):
    """The three statistics, each with the leading shape of the draws."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def diagnose(draws: ArrayLike) -> Diagnostics:
    """All three statistics from one sort of the draws."""
    values = np.atleast_2d(np.asarray(draws, dtype=np.float64))
    *leading, chains, length = values.shape
    result = np.full((3, int(np.prod(leading))), np.nan)
    if chains > 0 and length >= _FEWEST_DRAWS:
        series = values.reshape(-1, chains, length)
        low, high = series.min(axis=(1, 2)), series.max(axis=(1, 2))
        usable = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
        scores = _score_table(chains * (length // 2) * 2)
        step = max(1, _BATCH_VALUES // (chains * length))
        with np.errstate(all="ignore"):
            for first in range(0, len(usable), step):
                batch = usable[first : first + step]
                result[:, batch] = _diagnose_batch(series[batch], scores)
    return Diagnostics(*(statistic.reshape(leading) for statistic in result))


def r_hat(draws: ArrayLike) -> np.ndarray:
    """The larger of the split R-hats of the draws' ranks and of the ranks of their distances from the median."""
    return diagnose(draws).r_hat


def ess_bulk(draws: ArrayLike) -> np.ndarray:
    """The effective sample size of the rank-normalised draws."""
    return diagnose(draws).ess_bulk


def ess_tail(draws: ArrayLike) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""
    return diagnose(draws).ess_tail


def _diagnose_batch(series: np.ndarray, scores: np.ndarray) -> Diagnostics:
    """The statistics of (series, chain, draw), all of which are finite and vary."""
    count, chains, length = series.shape
    half = length // 2
    split = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
    flat = split.reshape(count, -1)
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    bulk = _normal_scores(ordered, order, scores).reshape(split.shape)

    middle = chains * half
    distance = np.abs(ordered - ordered[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True))
    # The distances fall and then rise, so a merging sort orders them in one pass.
    merge = np.argsort(distance, axis=1, kind="stable")
    folded = _normal_scores(np.take_along_axis(distance, merge, 1), np.take_along_axis(order, merge, 1), scores)

    # Splitting drops the middle draw of an odd chain, but the quantiles are those of every draw.
    everything = np.sort(series.reshape(count, -1), axis=1) if length % 2 else ordered
    cuts = (everything[:, int(chains * length * tail + (1 - tail)) - 1, None, None] for tail in _TAILS)
    lower, upper = (_ess((split <= cut).astype(np.float64)) for cut in cuts)
    return Diagnostics(np.fmax(_r_hat(bulk), _r_hat(folded.reshape(split.shape))), _ess(bulk), np.minimum(lower, upper))


def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., size. Ties average to half ranks."""
    lower = special.ndtri((np.arange(2, size + 2) / 2 - 3 / 8) / (size + 1 / 4))
    return np.concatenate([lower, -lower[-2::-1]])


def _normal_scores(ordered: np.ndarray, order: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The scores of sorted rows (series, value), put back in the places that `order` took them from."""
    size = ordered.shape[1]
    starts = np.ones(ordered.shape, dtype=bool)
    starts[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(starts)
    ties = np.diff(first, append=ordered.size)
    ranked = np.repeat(scores[2 * (first % size) + ties - 1], ties).reshape(ordered.shape)
    placed = np.empty_like(ranked)
    np.put_along_axis(placed, order, ranked, axis=1)
    return placed


def _r_hat(split: np.ndarray) -> np.ndarray:
    length = split.shape[2]
    between = split.mean(axis=2).var(axis=1, ddof=1)
    within = split.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(split: np.ndarray) -> np.ndarray:
    """The effective size of (series, half chain, draw), by Geyer's initial monotone sequence."""
    count, chains, length = split.shape
    means = split.mean(axis=2)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(split - means[..., None], padded)
    # Only the chains' mean autocovariance is needed, so one inverse transform serves them all.
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1

    last = max(0, (length - 3) // 2)
    pairs = correlation[:, : 2 * last + 2].reshape(count, -1, 2).sum(axis=2)
    kept = np.logical_and.accumulate(pairs[:, :last] > 0, axis=1)
    total = np.minimum.accumulate(pairs[:, :last], axis=1).sum(axis=1, where=kept)
    rows, stop = np.arange(count), kept.sum(axis=1)
    even = correlation[rows, 2 * stop]
    time = 2 * total - 1 + np.where((even > 0) | (pairs[rows, stop] >= 0), even, 0)

    size = chains * length
    return np.where(variance[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)
