"""The binomial law, of which a binary response is the case of one trial."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Law, Observed, Tails
from efi_lightning.inference.laws.standard import FAR, TINY, of_link


class Binomial(Law):
    """Successes in `size` trials. The predictor is the link of the chance, or under `identity` the chance itself."""

    step = largest_mean = 1.0

    def __init__(self, link: str = "logit") -> None:
        self.link = link

    def log_chances(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Of a success and of a failure."""
        if self.link != "identity":
            return of_link(self.link).log_below(predictor), of_link(self.link).log_above(predictor)
        chance = predictor.masked_fill((predictor < 0) | (predictor > 1), math.nan)
        return chance.clamp(min=TINY).log(), (1 - chance).clamp(min=TINY).log()

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        y, rest = seen.low, seen.size - seen.low
        if self.link == "logit":
            predictor = predictor.clamp(-FAR, FAR)
            return seen.size * predictor.sigmoid().log() - rest * predictor + log_ways(seen)
        success, failure = self.log_chances(predictor)
        return y * success + rest * failure + log_ways(seen)

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        success, failure = (chance.exp().numpy() for chance in self.log_chances(predictor))
        rest = seen.size.numpy() - y + 1
        return special.betainc(rest, y, failure), special.betainc(y, rest, success)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        if self.link == "identity":
            return Information(seen.size * torch.add(*self.log_chances(predictor)).neg().exp())
        return Information(seen.size * of_link(self.link).log_sharpness(predictor).exp())

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return draw_successes(seen.size, self.mean(seen, predictor, extras), rng)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor.clamp(0, 1) if self.link == "identity" else of_link(self.link).log_below(predictor).exp()

    def working(self, seen: Observed) -> Tensor:
        share = (seen.low + 0.5) / (seen.size + 1)
        return share if self.link == "identity" else of_link(self.link).quantile(share.numpy())

    def events(self, seen: Observed) -> float:
        return float(torch.minimum(seen.total(seen.low), seen.total(seen.size - seen.low)))


def log_ways(seen: Observed) -> Tensor:
    """The log of the binomial coefficient."""
    return torch.lgamma(seen.size + 1) - torch.lgamma(seen.low + 1) - torch.lgamma(seen.size - seen.low + 1)


def draw_successes(size: Tensor, chance: Tensor, rng: np.random.Generator) -> Tensor:
    drawn = rng.binomial(size.long().numpy(), chance.nan_to_num(0.0).numpy())
    return torch.as_tensor(drawn).double().masked_fill(chance.isnan(), math.nan)
