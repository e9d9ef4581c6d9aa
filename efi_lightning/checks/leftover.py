"""Tests on what a fit leaves over. Each gives the chance of so strong a pattern in pure noise, and its size.

The rows' normal scores are independent if the model is right, except that the fit has taken out their part along
the directions in which it can move. The tests allow for that exactly in a linear model. Elsewhere the directions are
only approximate, which costs power and raises no false alarm.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# The variance of the size of a standard normal value, over its squared mean.
_SIZE_VARIANCE = np.pi / 2 - 1
_FREE = 1e-3  # a row whose leverage is closer to 1 than this has no residual to speak of


class Evidence(NamedTuple):
    chance: float
    size: float


NONE = Evidence(1.0, 0.0)  # no sign of a pattern


def ranks(values: np.ndarray) -> np.ndarray:
    """Each value's place among them all, between 0 and 1. Ties share one."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place] / len(values)


def _orthonormal(columns: np.ndarray, least: float) -> np.ndarray:
    lengths, axes = np.linalg.eigh(columns.T @ columns)
    return columns @ (axes[:, lengths > least] / np.sqrt(lengths[lengths > least]))


def _unit(columns: np.ndarray) -> np.ndarray:
    columns = columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1)


class Leftover:
    """Scores, (row,), less their part along some directions, (row, direction).

    Args:
        least_sd: For scores whose scale was not estimated, and so cannot truly be less than 1.
    """

    def __init__(self, scores: np.ndarray, directions: np.ndarray, least_sd: float = 0.0) -> None:
        self.basis = _orthonormal(_unit(directions), 1e-12)
        self.values = scores - self.basis @ (self.basis.T @ scores)
        self.leverage = np.square(self.basis).sum(axis=1)
        self.freedom = len(scores) - self.basis.shape[1]
        self.squares, self._least_variance = float(self.values @ self.values), least_sd**2
        self._free = self.leverage < 1 - _FREE
        self._levelled = np.where(self._free, self.values / np.sqrt(np.maximum(1 - self.leverage, _FREE)), 0)

    def added(self, columns: np.ndarray) -> Evidence:
        """The F test of further directions. The size is the share of the squares that they explain."""
        columns = _unit(columns)
        new = _orthonormal(columns - self.basis @ (self.basis.T @ columns), 1e-7)
        count, explained = new.shape[1], float(np.square(new.T @ self.values).sum())
        if not 0 < count <= self.freedom - 2:
            return NONE
        variance = self._variance(self.squares - explained, self.freedom - count)
        return Evidence(
            special.fdtrc(count, self.freedom - count, explained / count / variance), explained / self.squares
        )

    def neighbours(self, order: np.ndarray, least: float) -> Evidence:
        """Durbin and Watson's test, one-sided, of rows in this order. The size is a correlation of `least` or more."""
        values, freedom = self.values[order], self.freedom
        correlation = values[1:] @ values[:-1] / self.squares
        if correlation < least:
            return NONE
        basis = self.basis[order]
        shifted = np.zeros_like(basis)
        shifted[1:] += basis[:-1] / 2
        shifted[:-1] += basis[1:] / 2
        inner = basis.T @ shifted
        mean = -np.trace(inner) / freedom
        second = (len(values) - 1) / 2 - 2 * np.square(shifted).sum() + np.square(inner).sum()
        variance = 2 * (second - freedom * mean**2) / (freedom * (freedom + 2))
        # A beta law on (-1, 1) with those two moments.
        share = (1 + mean) / 2
        weight = 4 * share * (1 - share) / max(variance, 1e-12) - 1
        return Evidence(special.betainc((1 - share) * weight, share * weight, (1 - correlation) / 2), correlation)

    def spread(self, along: np.ndarray, least: float) -> Evidence:
        """Two-sided: whether the residuals' sizes follow the ranks of `along`.

        The size is the ratio of the noise in the upper rows to that in the lower, if it is `least` either way.
        """
        sizes, place = np.abs(self._levelled[self._free]), ranks(along[self._free])
        weights = place - place.mean()
        if not weights.any() or not sizes.any():
            return NONE
        upper, lower = np.maximum(weights, 0), np.maximum(-weights, 0)
        ratio = (upper @ sizes) / max(lower @ sizes, 1e-12 * sizes.sum())
        if 1 / least < ratio < least:
            return NONE
        # Two residuals' sizes are correlated by about the square of their own correlation.
        basis, leverage = self.basis[self._free], self.leverage[self._free]
        scaled = weights / (1 - leverage)
        variance = np.square(scaled) @ (1 - 2 * leverage) + np.square((basis.T * scaled) @ basis).sum()
        score = weights @ sizes / (sizes.mean() * np.sqrt(_SIZE_VARIANCE * max(variance, 1e-12)))
        return Evidence(2 * special.ndtr(-abs(score)), float(ratio))

    def stray(self, rows: int, reported: np.ndarray) -> tuple[int, Evidence, float]:
        """The row that least agrees with the others, by how many standard deviations, and how far it moves the fit.

        The chance allows for a search among `rows` rows, with half of it spent on those that could move the fit most.
        `reported` is each row's leverage on the reported estimates, which leaves out that on its own group.
        """
        rest = self._variance(self.squares - np.square(self._levelled), self.freedom - 1)
        scores = np.abs(self._levelled) / np.sqrt(rest)
        pull = np.where(self._free, reported / np.maximum(1 - self.leverage, _FREE), 0)
        allowance = (1 + pull / max(pull.mean(), 1e-12)) / (2 * rows)
        chances = 2 * special.stdtr(self.freedom - 1, -scores) / allowance
        row = int(np.lexsort([-scores, chances])[0])
        return row, Evidence(chances[row], scores[row]), float(scores[row] * np.sqrt(pull[row]))

    def shape(self) -> Evidence:
        """Anderson and Darling's test of normality. The size is the largest gap between the distribution functions."""
        values = np.sort(self._levelled[self._free])
        rows = len(values)
        if rows < 8 or not values.std():
            return NONE
        below = special.ndtr((values - values.mean()) / values.std(ddof=1)).clip(1e-12, 1 - 1e-12)
        places = (np.arange(rows) + 0.5) / rows
        statistic = -rows - 2 * places @ (np.log(below) + np.log1p(-below[::-1]))
        # Residuals that repeat each other, as those of pairs do, count for less. The tail is Stephens' approximation.
        statistic = min(10, statistic * (1 + 0.75 / rows + 2.25 / rows**2) * min(1, self.freedom / rows))
        return Evidence(np.exp(1.2937 - 5.709 * statistic + 0.0186 * statistic**2), np.abs(below - places).max())

    def scale(self) -> Evidence:
        """Two-sided: whether the scores' sd, which is the size, is 1."""
        above = special.chdtrc(self.freedom, self.squares)
        return Evidence(2 * min(above, 1 - above), np.sqrt(self.squares / self.freedom))

    def _variance(self, squares: float | np.ndarray, freedom: int) -> np.ndarray:
        return np.maximum(squares / freedom, max(self._least_variance, 1e-12 * self.squares / freedom))
