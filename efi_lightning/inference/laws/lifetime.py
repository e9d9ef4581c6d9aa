"""Positive numbers whose logarithms have a location and a scale."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Observed
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.standard import Extreme, Gaussian


class Lifetime(LocationScale):
    """`log(time) = predictor + σ t`. Ranges are held as logs, while means, new values and densities are of times."""

    link = "log"

    def own_scale(self, y: Tensor) -> Tensor:
        return y.clamp(min=0).log()

    def _constant(self, seen: Observed) -> Tensor:
        return super()._constant(seen) - seen.recorded()

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        scale = 1 / self.precision(seen, extras)
        if isinstance(self.standard, Gaussian):
            return (predictor + scale.square() / 2).exp()
        if isinstance(self.standard, Extreme):
            return (predictor + torch.lgamma(1 + scale)).exp()
        return predictor.exp() * torch.where(scale < 1, 1 / torch.sinc(scale), math.inf)

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return super().sample(seen, predictor, extras, rng).exp()

    def surviving(self, seen: Observed, predictor: Tensor, extras: Tensor, time: Tensor) -> Tensor:
        """The chance of living beyond `time`."""
        return self.standard.log_above((time.log() - predictor) * self.precision(seen, extras)).exp()

    def life(self, seen: Observed, predictor: Tensor, extras: Tensor, share: float) -> Tensor:
        """The time by which `share` have failed."""
        return (predictor + self.standard.quantile(np.array([share])) / self.precision(seen, extras)).exp()
