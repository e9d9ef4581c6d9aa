"""The negative binomial law."""

from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import grid_sample

from efi_lightning.inference.laws.base import Information, Observed, Tails
from efi_lightning.inference.laws.poisson import Poisson, draw_counts
from efi_lightning.inference.laws.standard import FAR

LARGEST_LOG_SHAPE = 18.0  # the law is then Poisson's, to within the rounding of lgamma
LOG_MEANS, LOG_SHAPES = (-6.0, 14.0), (-8.0, 6.0)  # the table of the information about the shape


class NegativeBinomial(Poisson):
    """The variance is `μ + μ²/shape`. The extra is the log of the shape."""

    names = ("shape",)
    limits = {"shape": LARGEST_LOG_SHAPE}

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        y, log_mean, log_shape = seen.low, self.log_mean(predictor), _log_shape(extras)
        shape, excess = log_shape.exp(), (log_mean - log_shape).clamp(max=FAR).exp().log1p()
        ways = torch.lgamma(y + shape) - torch.lgamma(shape) - torch.lgamma(y + 1)
        return ways + y * (log_mean - log_shape) - (y + shape) * excess

    def log_zero(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        log_shape = _log_shape(extras)
        return -log_shape.exp() * (self.log_mean(predictor) - log_shape).clamp(max=FAR).exp().log1p()

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        mean, shape = self.log_mean(predictor).exp().numpy(), _log_shape(extras).exp().numpy()
        low = y <= mean  # The tail that lacks the mean is the one that may be tiny, and the other is the rest.
        tail = special.betainc(
            np.where(low, shape, y), np.where(low, y, shape), np.where(low, shape, mean) / (mean + shape)
        )
        return np.where(low, tail, 1 - tail), np.where(low, 1 - tail, tail)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        return self._information(self.log_mean(predictor), extras[..., 0, :], extras[..., 0, :])

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The coefficients' part is taken at a shape of 1. Otherwise each of them would pull the spread down, as each
        does σ under Jeffreys' weight, and all the intervals would be too short."""
        return self._information(self.log_mean(predictor), extras[..., 0, :], 0.0)

    def _information(self, log_mean: Tensor, log_shape: Tensor, assumed: Tensor | float) -> Information:
        about_mean = (log_mean if self.link == "log" else -log_mean).exp() * torch.sigmoid(assumed - log_mean)
        return Information.diagonal(about_mean, _about_shape(log_mean, log_shape))

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        mean, shape = torch.broadcast_tensors(self.mean(seen, predictor, extras), _log_shape(extras).exp())
        return draw_counts(mean * torch.as_tensor(rng.gamma(shape.numpy())) / shape, rng)


def _log_shape(extras: Tensor) -> Tensor:
    return extras[..., 0, :].clamp(max=LARGEST_LOG_SHAPE)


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
