"""What held-out rows and the chains say against a network. There is no exact law to compare its draws with."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from efi_lightning.core.suggest import quoted

NOMINAL = 0.95  # the level of the prediction intervals that are checked, which is the default one
LEAST_COVERAGE = 0.90  # twice the nominal misses. On many rows, a harmless shortfall would be significant too
LEAST_LOCAL_COVERAGE = 0.88  # the same in a part of an input's range: lower, since the worst of many parts is judged
CHANCE = 1e-3  # of each false alarm
VISIBLE_PATTERN, GROSS_PATTERN = 0.1, 0.3  # the correlation of neighbours' residuals
# The variance between the chains' means over that within a chain. Bands hold both, but six chains show little of it.
MOST_DISAGREEMENT = 1.0
LEAST_BREADTH = 0.7  # the sd of the draws over that which held-out rows imply
_QUARTERS = 4  # of an input's range. The warning names them, so their number is fixed


class Pattern(NamedTuple):
    column: int
    correlation: float


def _orders(x: Tensor) -> list[np.ndarray]:
    """The rows in the order of each input. Ties are shuffled, as a table may be sorted by its response."""
    shuffled = np.random.default_rng(0).permutation(x.shape[1])
    return [shuffled[np.argsort(column[shuffled], kind="stable")] for column in x.numpy()]


def pattern(x: Tensor, scores: Tensor) -> Pattern | None:
    """The input along which neighbours' held-out residuals are most alike, if that is more than chance."""
    values = scores.clamp(-3, 3).double().numpy()
    values = values - values.mean()
    alike = np.array([values[order[1:]] @ values[order[:-1]] for order in _orders(x)]) / max(values @ values, 1e-300)
    least = max(VISIBLE_PATTERN, -special.ndtri(CHANCE / len(x)) / math.sqrt(len(values)))
    return Pattern(int(alike.argmax()), float(alike.max())) if alike.max() > least else None


def covered(scores: Tensor) -> np.ndarray:
    """Whether each held-out row lies in its predictive interval."""
    return scores.abs().numpy() <= special.ndtri((1 + NOMINAL) / 2)


def _too_few(inside: np.ndarray, least: float, chance: float) -> bool:
    return bool(inside.mean() < least and stats.binom.cdf(inside.sum(), len(inside), NOMINAL) < chance)


def coverage_doubts(what: str, scores: Tensor) -> list[str]:
    inside = covered(scores)
    if not _too_few(inside, LEAST_COVERAGE, CHANCE):
        return []
    return [
        f"The {NOMINAL:.0%} prediction intervals for {what} cover only {inside.mean():.0%} of held-out rows. The "
        "noise is far from normal. Transform the response, or use model=logistic if it has two values."
    ]


def uneven_coverage(what: str, names: Sequence[str], x: Tensor, scores: Tensor, advice: str) -> list[str]:
    """A warning where the intervals fall short in some quarter of an input's range."""
    inside = covered(scores)
    parts = [
        (inside[rows], name, place)
        for name, order in zip(names, _orders(x), strict=True)
        for place, rows in enumerate(np.array_split(order, _QUARTERS))
    ]
    worst, name, place = min(parts, key=lambda part: part[0].mean())
    if not _too_few(worst, LEAST_LOCAL_COVERAGE, 10 * CHANCE / len(parts)):
        return []
    return [
        f"In the {('lowest', 'second', 'third', 'highest')[place]} quarter of {quoted(name)}, the {NOMINAL:.0%} "
        f"prediction intervals for {what} cover only {worst.mean():.0%} of held-out rows, so the bands are too narrow "
        f"there. {advice}"
    ]


def missed(what: str, name: str, found: Pattern) -> str:
    return (
        f"The network for {what} misses a pattern along {quoted(name)}: neighbouring rows' held-out residuals have a "
        f"correlation of {found.correlation:.2f}, and the bands do not allow for that. Give net(...) a column that "
        "carries the pattern, such as a sine of a known period, or a larger width=."
    )


def disagreement(values: Tensor) -> float:
    """From a function's draws, (chain, draw, row): at the median row, the variance between chains over that within."""
    if min(values.shape[:2]) < 2:
        return math.nan
    return float(torch.nan_to_num(values.mean(1).var(0) / values.var(1).mean(0)).median())
