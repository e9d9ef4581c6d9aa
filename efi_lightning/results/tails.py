"""The tail of a law beyond its last draws, from a slightly skewed t law that is fitted to them all.

A t law's degrees of freedom can hardly be read from a few thousand draws of the quantity itself. They show much more
plainly in how its spread follows the model's scale parameters, which is Satterthwaite's reasoning.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

# Standard errors that an estimate must exceed to be told from Monte Carlo error. That of kurtosis has a long tail.
_SURE_SKEW, _SURE_KURTOSIS = 3.0, 4.5
_MOST_SKEW = 1.2  # a little more than that of the log of a Poisson mean after one event
_FREEDOMS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 13, 17, 24, 40])
_NORMAL = 1e6  # degrees of freedom


@dataclass(frozen=True)
class Tail:
    """The lower tail of `(value − centre)/scale`: a t law, bent by the `skew` of its normal scores."""

    centre: float
    scale: float
    freedom: float
    skew: float

    @classmethod
    def of(cls, values: np.ndarray, scales: np.ndarray, ess: float) -> "Tail | None":
        """None for draws that are too lopsided.

        Args:
            values: (draw,).
            scales: (draw, direction): orthonormal, centred functions of the scale parameters.
        """
        middle = float(np.median(values))
        unit = float(np.abs(values - middle).mean())
        if not unit > 0:
            return None
        values = (values - middle) / unit
        freedom = _by_shape(values, ess, _by_scales(values, scales, ess))
        centre, scale = _location_and_scale(values, freedom)
        scores = _normal_scores((values - centre) / scale, freedom)
        skew = float(np.mean((scores - scores.mean()) ** 3) / scores.var() ** 1.5)
        if abs(skew) > _MOST_SKEW:
            return None
        skew *= abs(skew) > _SURE_SKEW * math.sqrt(6 / ess)
        return cls(middle + unit * centre, unit * scale, freedom, skew)

    def distance(self, value: float) -> float:
        """How far below the centre the value lies, as the deviate of the unbent t law with the same tail."""
        away = (self.centre - value) / self.scale
        if not self.skew or away <= 1:
            return away
        score, bend = float(_normal_scores(np.array(away), self.freedom)), abs(self.skew) / 6
        if self.skew < 0:  # Cornish and Fisher's u = z + bend (z² − 1), whose long tail is exponential, as a gamma's is
            score = (math.sqrt(1 + 4 * bend * (score + bend)) - 1) / (2 * bend)
        else:  # A short tail may turn long again out of sight, so its gain is held to what the draws can show.
            near = min(score, 3.0)
            score *= 1 + bend * (near - 1 / near)
        return math.sqrt(self.freedom * math.expm1(min(score**2 / (self.freedom - 0.5), 600)))


def beyond(distance: float, count: int, freedom: float) -> float:
    """The chance that a standard t vector of `count` elements lies farther from 0: the F test's p-value."""
    if freedom >= _NORMAL:
        return float(special.chdtrc(count, distance**2))
    return float(special.fdtrc(count, freedom, distance**2 / count))


def scale_directions(scales: np.ndarray) -> np.ndarray:
    """What `Tail.of` takes, from the draws (parameter, draw) of the scale parameters."""
    size = scales.shape[1]
    scores = special.ndtri((scales.argsort(axis=1).argsort(axis=1) + 0.5) / size)
    features = np.vstack([scores, scores**2]).T
    return np.linalg.qr(features - features.mean(axis=0))[0]


def _by_scales(values: np.ndarray, scales: np.ndarray, ess: float) -> float:
    """From a gamma regression of the squares on the scales. A variance on ν degrees has var(log) = ψ′(ν/2)."""
    if not scales.shape[1]:
        return _NORMAL
    squares = values**2 + 1e-6
    logs = scales @ (scales.T @ np.log(squares))
    for _ in range(4):
        ratios = squares * np.exp(-logs)
        logs += scales @ (scales.T @ (ratios / ratios.mean()))
    variance = logs.var() - 2 * scales.shape[1] / ess
    return min(_NORMAL, 2 / variance + 1) if variance > 0 else _NORMAL


def _by_shape(values: np.ndarray, ess: float, expected: float) -> float:
    """By maximum likelihood, where the tails are plainly heavier than those of the `expected` degrees of freedom."""
    centred = (values - values.mean()) / values.std()
    squares = centred**2
    excess = np.mean(squares**2) - 3 - 1.5 * np.mean(squares * centred) ** 2  # beyond what a gamma law's skew brings
    if expected > 8 and excess < 6 / (expected - 4) + _SURE_KURTOSIS * math.sqrt(24 / ess):
        return expected
    some = np.sort(values)[2::5]

    def log_likelihood(freedom: float) -> float:
        centre, scale = _location_and_scale(some, freedom)
        kernel = np.log1p(((some - centre) / scale) ** 2 / freedom).mean()
        return -math.log(scale * math.sqrt(freedom)) - special.betaln(0.5, freedom / 2) - (freedom + 1) / 2 * kernel

    return min(expected, float(max([*_FREEDOMS, 100.0], key=log_likelihood)))


def _location_and_scale(values: np.ndarray, freedom: float) -> tuple[float, float]:
    """Of a t law, by the EM algorithm in Kent, Tyler and Vardi's faster form."""
    centre, variance = 0.0, float(np.median(values**2)) / special.stdtrit(freedom, 0.75) ** 2
    for _ in range(2 if freedom > 100 else 6):
        weights = 1 / (freedom + (values - centre) ** 2 / max(variance, 1e-300))
        weights /= weights.sum()
        centre = float(weights @ values)
        variance = float(weights @ (values - centre) ** 2)
    return centre, math.sqrt(variance)


def _normal_scores(deviates: np.ndarray, freedom: float) -> np.ndarray:
    """Wallace's approximation for a t law."""
    return np.sign(deviates) * np.sqrt((freedom - 0.5) * np.log1p(deviates**2 / freedom))
