"""Poisson's law."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Law, Observed, Tails
from efi_lightning.inference.laws.standard import FAR, TINY

LARGEST_MEAN = 1e18  # that NumPy can draw a count for


class Poisson(Law):
    """The predictor is the log of the mean, or under the link `identity` the mean itself."""

    step = 1.0

    def __init__(self, link: str = "log") -> None:
        self.link = link

    def log_mean(self, predictor: Tensor) -> Tensor:
        if self.link == "log":
            return predictor.clamp(max=FAR)
        return predictor.clamp(min=TINY).log().masked_fill(predictor < 0, math.nan)

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        log_mean = self.log_mean(predictor)
        return seen.low * log_mean - log_mean.exp() - torch.lgamma(seen.low + 1)

    def log_zero(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return -self.log_mean(predictor).exp()

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        mean = self.log_mean(predictor).exp().numpy()
        return special.gammaincc(y, mean), special.gammainc(y, mean)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        log_mean = self.log_mean(predictor)
        return Information((log_mean if self.link == "log" else -log_mean).exp())

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return draw_counts(self.mean(seen, predictor, extras), rng)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor.exp() if self.link == "log" else predictor.clamp(min=0)

    def working(self, seen: Observed) -> Tensor:
        return super().working(seen) if self.link == "log" else seen.recorded() + 0.1

    def events(self, seen: Observed) -> float:
        return float(seen.total(seen.low.clamp(min=0)))


def draw_counts(mean: Tensor, rng: np.random.Generator) -> Tensor:
    usual = mean < LARGEST_MEAN
    return torch.where(usual, torch.as_tensor(rng.poisson(torch.where(usual, mean, 0.0).numpy())).double(), mean)
