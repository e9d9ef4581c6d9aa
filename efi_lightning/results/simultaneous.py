"""Intervals and p-values that hold for a whole family of quantities at once.

Every member's interval is widened alike until the wanted share of the draws lies inside them all. Where the members are
symmetric, "alike" is in units of each one's spread, which gives Tukey's and Dunnett's intervals. Where any is not, it
is in each one's tail probability, which keeps to its range but needs more draws.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
from scipy import special

from efi_lightning.results.p_values import is_symmetric
from efi_lightning.results.quantities import FEWEST_IN_A_TAIL, quantiles
from efi_lightning.results.significance import AGREED, ENOUGH_BEYOND, PValue, Tester

# Of the width of the central 95%, how much longer one arm may be than the other.
_LOPSIDED = 0.1
_FRESH_VALUES, _MOST_FRESH = 20_000_000, 200_000
_SAMPLED_OVERLAPS = 1000


class Family:
    """The law of the most extreme member. `parts` gives all the members, a few at a time, as (member, draw)."""

    def __init__(self, parts: Callable[[], Iterable[np.ndarray]]) -> None:
        self.symmetric = all(is_symmetric(_defined(values), _LOPSIDED) for values in parts())
        extremes = (self._scores(values, values).max(axis=0, initial=0) for values in map(_defined, parts()))
        self._extremes = np.sort(reduce(np.maximum, extremes))

    def ends(self, values: np.ndarray, level: float) -> np.ndarray:
        """The lower and upper ends of some members, (2, member). They hold each member's own interval."""
        critical, tail = float(np.quantile(self._extremes, level)), (1 - level) / 2
        if not self.symmetric:
            tail = min(tail, self.tail(level))
            return quantiles(values, [tail, 1 - tail])
        low, middle, high = quantiles(values, [tail, 0.5, 1 - tail])
        reach = critical * np.abs(values - middle[:, None]).mean(axis=1)
        return np.array([np.minimum(low, middle - reach), np.maximum(high, middle + reach)])

    def tail(self, level: float) -> float:
        """The share of a member's draws that places each of its ends."""
        return (1 - level) / 2 if self.symmetric else 0.5 - float(np.quantile(self._extremes, level, method="higher"))

    def shares(self, values: np.ndarray) -> np.ndarray:
        """For each member, the share of draws in which some member lies as far out as zero does in this one."""
        zero = self._scores(values, np.zeros((len(values), 1)))[:, 0]
        return 1 - np.searchsorted(self._extremes, zero) / len(self._extremes)

    def _scores(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """How far out the points (member, point) lie among each member's values."""
        if self.symmetric:
            middle = quantiles(values, [0.5])[0][:, None]
            unit = np.abs(values - middle).mean(axis=1, keepdims=True)
            return np.abs(points - middle) / np.where(unit > 0, unit, np.inf)
        scores, size = np.empty(points.shape), values.shape[1]
        for score, ordered, at in zip(scores, np.sort(values, axis=1), points, strict=True):
            below, above = np.searchsorted(ordered, at, "right"), size - np.searchsorted(ordered, at, "left")
            score[:] = 0.5 - (np.minimum(below, above) - 1) / (size - 1)
        return scores


def _defined(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values).any(axis=1)]


def adjusted(
    values: np.ndarray, alone: list[PValue], tester: Tester, level: float
) -> tuple[np.ndarray, list[PValue], float]:
    """The family's ends (2, member), its p-values, and the share of the draws that places an end.

    Args:
        values: (member, draw).
        alone: Each member's own p-value.
    """
    known, ess = ~np.isnan(values).any(axis=1), 2 / max(one.resolution for one in alone)
    tail = (1 - level) / 2
    own, freedom = quantiles(values, [tail, 1 - tail]), tester.freedom(values[known.argmax()], ess)
    if (linear := tester.linear(values)) is not None and (form := tester.law.closed_form) is not None:
        ess = min(_MOST_FRESH, _FRESH_VALUES // max(linear[1].shape))
        values = linear[0][:, None] + linear[1] @ form.noise(ess)
    family = Family(lambda: [values])
    low, high = family.ends(values, level)
    resolved = min(AGREED, (20 if linear else 1) * ENOUGH_BEYOND / ess)
    correlations, found = _correlations(values[known]), []
    for share, one in zip(family.shares(values), alone, strict=True):
        bound = min(1.0, one.resolution * int(known.sum()))
        if share >= resolved or math.isnan(one.p_value):
            found.append(PValue(float(np.maximum(share, one.p_value)), one.resolution))
        elif one.p_value == one.resolution:
            found.append(PValue(bound, bound))
        else:
            p_value = min(resolved, one.p_value * _tests_worth(correlations, one.p_value, freedom))
            found.append(one._replace(p_value=max(p_value, one.p_value)))
    return np.array([np.minimum(low, own[0]), np.maximum(high, own[1])]), found, family.tail(level)


def too_few(tail: float, level: float, ess: float) -> str | None:
    """Why the draws cannot place a family's ends, if they cannot."""
    if tail * ess >= FEWEST_IN_A_TAIL or tail >= (1 - level) / 2:
        return None
    return (
        f"An effective sample size of {ess:.0f} is too small for so many intervals at once, which may be too short. "
        f"Fit again with ess={10 / max(tail, 1 / ess):.0f} or more, or ask for fewer."
    )


def _correlations(values: np.ndarray) -> np.ndarray:
    """Between the members' normal scores, which any draws have, or between the draws themselves if they are alike."""
    if not is_symmetric(values):
        values = special.ndtri((values.argsort(axis=1).argsort(axis=1) + 0.5) / values.shape[1])
    values = values[np.ptp(values, axis=1) > 0]
    return np.atleast_2d(np.corrcoef(values / np.abs(values).max(axis=1, keepdims=True)))


def _tests_worth(correlations: np.ndarray, p_value: float, freedom: float) -> float:
    """The chance that any member of a multivariate t passes a two-sided p-value, as a multiple of that p-value.

    A member is drawn beyond it, and the others given that one. The multiple is the number of members times the mean
    of one over the number that pass, which has a small error however rare the event is (Owen, Maximov and Chertkov).
    """
    rng, count, freedom = np.random.default_rng(0), len(correlations), min(freedom, 1e6)
    size = max(100, min(_SAMPLED_OVERLAPS, 2_000_000 // count**2))
    p_value = max(p_value, 1e-100)
    critical, chosen = -special.stdtrit(freedom, p_value / 2), rng.integers(count, size=size)
    far = -special.stdtrit(freedom, p_value / 2 * (1 - rng.random(size)))
    variances, axes = np.linalg.eigh(correlations)
    normal = rng.standard_normal((size, count)) @ (axes * np.sqrt(variances.clip(0))).T
    rest = normal - correlations[chosen] * normal[np.arange(size), chosen][:, None]
    scale = np.sqrt((freedom + far**2) / rng.chisquare(freedom + 1, size))
    passing = np.abs(correlations[chosen] * far[:, None] + rest * scale[:, None]) >= critical
    return count * float(np.mean(1 / passing.sum(axis=1).clip(1)))
