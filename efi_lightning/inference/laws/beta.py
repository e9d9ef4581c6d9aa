"""The beta law, for shares."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Law, Observed, Tails
from efi_lightning.inference.laws.special import trigamma_excess
from efi_lightning.inference.laws.standard import FAR, TINY

LARGEST = 1 - 2**-53  # the nearest number below 1


class Beta(Law):
    """The variance is `μ(1 − μ)/(1 + precision)`. The predictor is the logit of μ, and the extra is a log."""

    names, link, largest_mean = ("precision",), "logit", 1.0

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        precision, y = extras[..., 0, :].exp(), seen.low
        a, b = shapes(predictor, precision)
        return (a - 1) * y.log() + (b - 1) * (-y).log1p() + torch.lgamma(precision) - torch.lgamma(a) - torch.lgamma(b)

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        a, b = (shape.numpy() for shape in shapes(predictor, extras[..., 0, :].exp()))
        return special.betainc(a, b, y), special.betainc(b, a, 1 - y)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        precision, (mean, rest) = extras[..., 0, :].exp(), shapes(predictor, 1.0)
        first, second, both = (trigamma_excess(share * precision) for share in (mean, rest, 1.0))
        about_mean = mean * rest * precision + rest.square() * first + mean.square() * second
        cross, own = rest * first - mean * second, first + second - both
        return Information(about_mean, cross[..., None, :], own[..., None, None, :])

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The coefficients' part is their information for each unit of a large precision, or each of them would pull
        the spread down. That of the precision is taken at a mean of ½."""
        precision = extras[..., 0, :].exp()
        own = 2 * trigamma_excess(precision / 2) - trigamma_excess(precision)
        return Information.diagonal(torch.mul(*shapes(predictor, 1.0)), own)

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return draw_shares(predictor, extras[..., 0, :].exp(), rng).clamp(TINY, LARGEST)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor.sigmoid()

    def working(self, seen: Observed) -> Tensor:
        return seen.recorded().logit(1e-4)

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        mean = predictor.sigmoid()
        share = seen.total((seen.recorded() - mean).square()) / seen.total(mean * (1 - mean))
        return (1 / share.clamp(1e-12, 0.7) - 1).log()[None]


def shapes(predictor: Tensor, precision: Tensor | float) -> tuple[Tensor, Tensor]:
    predictor = predictor.clamp(-FAR / 2, FAR / 2)
    return predictor.sigmoid() * precision, predictor.neg().sigmoid() * precision


def draw_shares(predictor: Tensor, precision: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.as_tensor(rng.beta(*(shape.clamp(min=TINY).numpy() for shape in shapes(predictor, precision))))
