"""Counts: the Poisson, negative binomial and binomial laws."""

import math
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import grid_sample

from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.standard import FAR, TINY, normal_score, of_link

LARGEST_LOG_SHAPE = 18.0  # the law is then Poisson's, to within the rounding of lgamma
LARGEST_MEAN = 1e18  # that NumPy can draw a count for
LOG_MEANS, LOG_SHAPES = (-6.0, 14.0), (-8.0, 6.0)  # the table of the information about the shape


class Poisson(Law):
    """The predictor is the log of the mean, or under the link `identity` the mean itself."""

    def __init__(self, link: str = "log") -> None:
        self.link = link

    def log_mean(self, predictor: Tensor) -> Tensor:
        if self.link == "log":
            return predictor.clamp(max=FAR)
        return predictor.clamp(min=TINY).log().masked_fill(predictor < 0, math.nan)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor.exp() if self.link == "log" else predictor.clamp(min=0)

    def log_likelihood(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        log_mean = self.log_mean(predictor)
        return seen.low * log_mean - log_mean.exp() - torch.lgamma(seen.low + 1)

    def slopes(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.log_mean(predictor).exp()
        return self._through_link(seen.low - mean, -mean, mean)

    def _through_link(self, first: Tensor, second: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """From derivatives in the log of the mean."""
        return (first, second) if self.link == "log" else (first / mean, (second - first) / mean / mean)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        log_mean = self.log_mean(predictor)
        return Information((log_mean if self.link == "log" else -log_mean).exp())

    def _tails(self, count: np.ndarray, mean: np.ndarray, extras: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The chances of fewer than `count`, and of the rest."""
        return special.gammaincc(count, mean), special.gammainc(count, mean)

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        count, mean = seen.low.numpy(), self.log_mean(predictor).exp().numpy()
        low, high = (normal_score(*map(torch.as_tensor, self._tails(count + more, mean, extras))) for more in (0, 1))
        return low.masked_fill(seen.low == 0, -math.inf), high

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return _poisson(self.mean(seen, predictor, extras), rng)

    def working(self, seen: Observed) -> Tensor:
        return (seen.low + 0.5).log() if self.link == "log" else seen.low + 0.1

    def sides(self, seen: Observed) -> Tensor:
        return -(seen.low == 0).double()

    def events(self, seen: Observed) -> float:
        return float(seen.low.sum())


class NegativeBinomial(Poisson):
    """The variance is `μ + μ²/shape`. The extra is the log of the shape."""

    names = ("shape",)

    def _parts(self, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log of the mean, the shape, and the log of `1 + μ/shape`."""
        log_mean, log_shape = self.log_mean(predictor), extras[..., 0, :].clamp(max=LARGEST_LOG_SHAPE)
        return log_mean, log_shape.exp(), (log_mean - log_shape).clamp(max=FAR).exp().log1p()

    def log_likelihood(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        y, (log_mean, shape, excess) = seen.low, self._parts(predictor, extras)
        ways = torch.lgamma(y + shape) - torch.lgamma(shape) - torch.lgamma(y + 1)
        return ways + y * (log_mean - shape.log()) - (y + shape) * excess

    def slopes(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        log_mean, shape, excess = self._parts(predictor, extras)
        mean, share = log_mean.exp(), excess.neg().exp()
        return self._through_link((seen.low - mean) * share, -mean * share.square() * (1 + seen.low / shape), mean)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        log_mean, log_shape = self.log_mean(predictor), extras[..., 0, :]
        about_mean = (log_mean if self.link == "log" else -log_mean).exp() * torch.sigmoid(log_shape - log_mean)
        return Information(about_mean, None, _about_shape(log_mean, log_shape).sum(-1)[..., None, None])

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The coefficients' part is taken at a shape of 1. Otherwise each of them would pull the spread down, as each
        does σ under Jeffreys' weight, and all the intervals would be too short."""
        log_mean = self.log_mean(predictor)
        about_mean = log_mean.sigmoid() if self.link == "log" else (-log_mean).exp() * (-log_mean).sigmoid()
        return Information(about_mean, None, _about_shape(log_mean, extras[..., 0, :]).sum(-1)[..., None, None])

    def _tails(self, count: np.ndarray, mean: np.ndarray, extras: Tensor) -> tuple[np.ndarray, np.ndarray]:
        shape = extras[..., 0, :].clamp(max=LARGEST_LOG_SHAPE).exp().numpy()
        total = mean + shape
        return special.betainc(shape, count, shape / total), special.betainc(count, shape, mean / total)

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        mean, shape = torch.broadcast_tensors(self.mean(seen, predictor, extras), extras[..., 0, :].exp())
        return _poisson(mean * torch.as_tensor(rng.gamma(shape.numpy())) / shape, rng)


class Binomial(Law):
    """Successes in `size` trials. The predictor is the link of the chance, or under `identity` the chance itself."""

    largest_mean = 1.0

    def __init__(self, link: str = "logit") -> None:
        self.link = link

    def log_chances(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Of a success and of a failure."""
        if self.link != "identity":
            return of_link(self.link).log_below(predictor), of_link(self.link).log_above(predictor)
        chance = predictor.masked_fill((predictor < 0) | (predictor > 1), math.nan)
        return chance.clamp(min=TINY).log(), (1 - chance).clamp(min=TINY).log()

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor.clamp(0, 1) if self.link == "identity" else of_link(self.link).log_below(predictor).exp()

    def log_likelihood(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        y, rest = seen.low, seen.size - seen.low
        ways = torch.lgamma(seen.size + 1) - torch.lgamma(y + 1) - torch.lgamma(rest + 1)
        if self.link == "logit":
            predictor = predictor.clamp(-FAR, FAR)
            return seen.size * predictor.sigmoid().log() - rest * predictor + ways
        success, failure = self.log_chances(predictor)
        return y * success + rest * failure + ways

    def slopes(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        y, rest = seen.low, seen.size - seen.low
        if self.link == "logit":
            chance = predictor.sigmoid()
            return y - seen.size * chance, seen.size * chance * (chance - 1)
        density = score = torch.zeros_like(predictor)
        if self.link != "identity":
            density, score = of_link(self.link).log_pdf(predictor), of_link(self.link).score(predictor)
        up, down = ((density - chance).exp() for chance in self.log_chances(predictor))
        return y * up - rest * down, y * up * (score - up) - rest * down * (score + down)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        if self.link == "identity":
            return Information(seen.size * torch.add(*self.log_chances(predictor)).neg().exp())
        return Information(seen.size * of_link(self.link).log_sharpness(predictor).exp())

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        success, failure = (chance.exp().numpy() for chance in self.log_chances(predictor))

        def below(count: np.ndarray) -> Tensor:
            rest = seen.size.numpy() - count + 1
            tails = special.betainc(rest, count, failure), special.betainc(count, rest, success)
            return normal_score(*map(torch.as_tensor, tails))

        low, high = below(seen.low.numpy()), below(seen.low.numpy() + 1)
        return low.masked_fill(seen.low == 0, -math.inf), high.masked_fill(seen.low == seen.size, math.inf)

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        chance = self.mean(seen, predictor, extras)
        drawn = rng.binomial(seen.size.long().numpy(), chance.nan_to_num(0.0).numpy())
        return torch.as_tensor(drawn).double().masked_fill(chance.isnan(), math.nan)

    def working(self, seen: Observed) -> Tensor:
        share = (seen.low + 0.5) / (seen.size + 1)
        return share if self.link == "identity" else of_link(self.link).quantile(share.numpy())

    def sides(self, seen: Observed) -> Tensor:
        return (seen.low == seen.size).double() - (seen.low == 0).double()

    def events(self, seen: Observed) -> float:
        return float(torch.minimum(seen.low.sum(), (seen.size - seen.low).sum()))


def _poisson(mean: Tensor, rng: np.random.Generator) -> Tensor:
    usual = mean < LARGEST_MEAN
    return torch.where(usual, torch.as_tensor(rng.poisson(torch.where(usual, mean, 0.0).numpy())).double(), mean)


def _about_shape(log_mean: Tensor, log_shape: Tensor) -> Tensor:
    """Each row's information about the log of the shape. It has no closed form, so a table corrects a rough one."""
    places = [
        (value - (high + low) / 2) * (2 / (high - low))
        for value, (low, high) in zip(
            torch.broadcast_tensors(log_mean, log_shape), (LOG_MEANS, LOG_SHAPES), strict=True
        )
    ]
    grid = torch.stack(places, dim=-1).view(1, 1, -1, 2)
    ratio = grid_sample(_shape_table().to(grid), grid, padding_mode="border", align_corners=True)
    return _roughly_about_shape(log_mean, log_shape) * ratio.view(places[0].shape)


def _roughly_about_shape(log_mean: Tensor, log_shape: Tensor) -> Tensor:
    """Exact for a small mean, and for a large shape."""
    return torch.sigmoid(log_mean - log_shape).square() * torch.sigmoid(log_shape) / 2


@cache
def _shape_table() -> Tensor:
    """`I = r² [ψ′(r) − E ψ′(r + y) − μ / r(r + μ)]`, as one integral by the trapezoid rule in log t."""
    log_mean = torch.linspace(*LOG_MEANS, 81, dtype=torch.float64)
    log_shape = torch.linspace(*LOG_SHAPES, 57, dtype=torch.float64)[:, None]
    t = torch.arange(-26, 12.5, 0.5, dtype=torch.float64).exp()[:, None, None]
    mean, shape, lost = log_mean.exp(), log_shape.exp(), -torch.expm1(-t)
    inner = torch.expm1(-mean * t) - t / lost * torch.expm1(-shape * torch.log1p(mean * lost / shape))
    information = (inner * t * (-shape * t).exp()).sum(0) * shape.square() / 2
    return (information / _roughly_about_shape(log_mean, log_shape))[None, None]
