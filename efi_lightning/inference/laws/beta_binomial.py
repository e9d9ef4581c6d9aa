"""The beta-binomial law: successes whose chance differs from row to row."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Observed, Tails
from efi_lightning.inference.laws.beta import draw_shares, shapes
from efi_lightning.inference.laws.binomial import Binomial, draw_successes, log_ways
from efi_lightning.inference.laws.special import log_rising

LARGEST_LOG_PRECISION = 25.0  # the law is then binomial, even for a billion trials
MOST_SUMMED = 2000  # trials, beyond which a tail is taken from the beta law with the same two moments


class BetaBinomial(Binomial):
    """A row's chance has a beta law with the mean μ. The extra is the log of that law's precision."""

    names = ("precision",)
    limits = {"precision": LARGEST_LOG_PRECISION}

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        precision, y, rest = _precision(extras), seen.low, seen.size - seen.low
        mean, other = shapes(predictor, 1.0)
        spread = (
            log_rising(mean * precision, y) + log_rising(other * precision, rest) - log_rising(precision, seen.size)
        )
        return y * mean.log() + rest * other.log() + log_ways(seen) + spread

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        size, precision = seen.size, _precision(extras)
        summed = size <= MOST_SUMMED
        a, b = (part.numpy() for part in shapes(predictor, size * (1 + precision) / (size + precision) - 1))
        share = (y - 0.5) / size.numpy()
        below, above = (
            np.where(summed, 0.0, tail) for tail in (special.betainc(a, b, share), special.betainc(b, a, 1 - share))
        )
        # Each count's chance follows from that of the one before.
        a, b, n = (part.numpy() for part in (*shapes(predictor, precision), size))
        log_chance = (
            self.log_prob(seen.within(0 * size, 0 * size), predictor, extras).masked_fill(~summed, -math.inf).numpy()
        )
        for count in range(1 + int((size * summed).max())):
            chance = np.exp(log_chance)
            below, above = below + chance * (count < y), above + chance * (count >= y)
            left = (n - count).clip(min=0)
            log_chance = log_chance + np.log(left * (a + count) / ((count + 1) * (b + (left - 1).clip(min=0))))
        return below, above

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """By the first two moments."""
        inflation = (seen.size + _precision(extras)) / (1 + _precision(extras))
        return Information.diagonal(seen.size * torch.mul(*shapes(predictor, 1.0)) / inflation, _about(seen, extras))

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The coefficients' part is the binomial law's, or each of them would pull the spread down."""
        return Information.diagonal(seen.size * torch.mul(*shapes(predictor, 1.0)), _about(seen, extras))

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return draw_successes(seen.size, draw_shares(predictor, _precision(extras), rng), rng)

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        return (seen.total(seen.size) / seen.rows).log()[None]


def _precision(extras: Tensor) -> Tensor:
    return extras[..., 0, :].clamp(max=LARGEST_LOG_PRECISION).exp()


def _about(seen: Observed, extras: Tensor) -> Tensor:
    """Half the squared slope of the log variance in the log precision."""
    precision = _precision(extras)
    return ((seen.size - 1) * precision / ((1 + precision) * (seen.size + precision))).square() / 2
