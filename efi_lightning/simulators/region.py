"""Where θ is simulated. It is no prior: it decides how sharp the estimate is, and where the equation is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

# The region's sd over the draws'. A tighter one would act as a prior, and a wider one makes the estimate blunter.
WIDENING = 2.5
MOST_OUTSIDE = 0.04  # of the draws. With more, an end of an interval may rest on extrapolation.
_HELD = 0.995  # the share of a normal region that counts as trained
# The last round simulates a few points twice as far out, so that refits reach farther at little cost in sharpness.
# As many of its points then lie beyond this many times the usual distance as would otherwise lie beyond that.
_FRINGE, _FRINGE_SCALE, _FRINGE_REACH = 0.15, 2.0, 1.4
_GROWTH = 2.0  # in a round, while the data lie outside
_REDRAWS = 30
_STRAYS = 0.005  # of the draws


@dataclass(frozen=True)
class Region:
    """Normal noise round each of some centres, cut to a box. The centres let it follow a ridge or a long tail.

    Attributes:
        centres: (centre, parameter), as coordinates.
        root: The Cholesky factor of the noise's covariance.
        box: (2, parameter).
        fringe: The share of points with wider noise.
    """

    centres: np.ndarray
    root: np.ndarray
    box: np.ndarray
    fringe: float = 0.0

    @classmethod
    def between(cls, ends: np.ndarray, box: np.ndarray, rng: np.random.Generator) -> "Region":
        """Even between the ends, (2, parameter)."""
        return cls(rng.uniform(ends[0], ends[1], (4096, ends.shape[1])), np.diag(ends[1] - ends[0]) / 100, box)

    @classmethod
    def around(cls, draws: np.ndarray, box: np.ndarray, last: "Region | None" = None) -> "Region":
        """The region for the next round, from the draws that the last one gave."""
        draws = _without_strays(draws)
        # Draws that all lie at one limit have no spread, so no round narrows a direction more than tenfold.
        covariance = (WIDENING**2 - 1) * _covariance(draws) + (last.covariance / 100 if last else 0)
        return cls(draws, _root_within(covariance, box), box)

    def fringed(self) -> "Region":
        return replace(self, fringe=_FRINGE)

    def moved(self, change: Callable[[np.ndarray], np.ndarray]) -> "Region":
        """Much the same region in other coordinates, within the same box."""
        centres = change(self.centres)
        factors = centres.std(0) / np.maximum(self.centres.std(0), 1e-300)
        return Region(centres, np.where(factors > 0, factors, 1)[:, None] * self.root, self.box)

    def grown(self, draws: np.ndarray) -> "Region":
        """Wider in every direction, and moved a little towards draws that are too far out to be relied on."""
        covariance, gap = self.covariance, np.median(draws, 0) - self.centres.mean(0)
        shift = gap * min(1, _GROWTH / np.sqrt(gap @ np.linalg.solve(covariance, gap) + 1e-300))
        root = _root_within(_GROWTH**2 * covariance + np.outer(shift, shift), self.box)
        return Region((self.centres + shift).clip(*self.box), root, self.box)

    @property
    def covariance(self) -> np.ndarray:
        """Before the cut to the box."""
        return _covariance(self.centres) + self.root @ self.root.T

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        centres = self.centres[rng.integers(len(self.centres), size=count)]
        points, again = centres.copy(), np.ones(count, bool)
        scales = np.where(rng.random((count, 1)) < self.fringe, _FRINGE_SCALE, 1)
        for _ in range(_REDRAWS):
            noise = rng.standard_normal(centres[again].shape) @ self.root.T
            points[again] = centres[again] + scales[again] * noise
            again = ((points <= self.box[0]) | (points >= self.box[1])).any(1)
        low, width = self.box[0], self.box[1] - self.box[0]
        return low + width - np.abs((points - low) % (2 * width) - width)  # The last few are reflected.

    def outside(self, points: np.ndarray) -> float:
        """The share of the points that lie where few tables were simulated."""
        gaps, covariance = points - self.centres.mean(0), self.covariance * (_FRINGE_REACH**2 if self.fringe else 1)
        distances = (gaps * np.linalg.solve(covariance, gaps.T).T).sum(1)
        far = (gaps**2 / np.diag(covariance) > stats.chi2.ppf(_HELD, 1)).any(1)
        return float((far | (distances > stats.chi2.ppf(_HELD, len(covariance)))).mean())

    def narrowing(self, other: "Region") -> float:
        """How many times narrower the other region is, in the direction in which it has narrowed most."""
        mine, theirs = (_covariance(one.sample(4096, np.random.default_rng(0))) for one in (self, other))
        return float(np.sqrt(linalg.eigvalsh(mine, theirs).max()))


def _without_strays(draws: np.ndarray) -> np.ndarray:
    """A few draws that a rough equation sends to a far limit would otherwise set the size of the region."""
    gaps = draws - draws.mean(0)
    distances = (gaps @ np.linalg.pinv(_covariance(draws), hermitian=True) * gaps).sum(1)
    return draws[np.argsort(distances, kind="stable")[: len(draws) - int(_STRAYS * len(draws))]]


def _root_within(covariance: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Noise that is wider than the box would only be drawn again."""
    return np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariance) + np.diag(4 / (box[1] - box[0]) ** 2)))


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T))
