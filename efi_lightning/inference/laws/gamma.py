"""The gamma law."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Law, Observed, Tails
from efi_lightning.inference.laws.special import stirling_error, trigamma_excess
from efi_lightning.inference.laws.standard import FAR, TINY


class Gamma(Law):
    """The variance is `μ²/shape`. The extra is the log of the shape. A row of weight w has w times that shape."""

    names = ("shape",)

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        shape, log_y = _shape(seen, extras), seen.low.log()
        gap = (log_y - predictor).clamp(max=FAR)
        return shape * (gap - gap.expm1()) + (shape / (2 * torch.pi)).log() / 2 - stirling_error(shape) - log_y

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        shape = _shape(seen, extras).numpy()
        scaled = shape * y * predictor.neg().exp().numpy()
        return special.gammainc(shape, scaled), special.gammaincc(shape, scaled)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        shape = _shape(seen, extras)
        return Information.diagonal(shape + torch.zeros_like(predictor), trigamma_excess(shape))

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The coefficients' part is taken at a shape of 1, or each of them would pull the spread down."""
        return Information.diagonal(seen.size + torch.zeros_like(predictor), trigamma_excess(_shape(seen, extras)))

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        mean, shape = torch.broadcast_tensors(predictor.exp(), _shape(seen, extras))
        return (mean * torch.as_tensor(rng.gamma(shape.numpy())) / shape).clamp(min=TINY)

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        variance = seen.total((self.working(seen) - predictor).square() * seen.size) / seen.rows
        return (1 / variance.clamp(min=1e-12) + variance.clamp(min=1e-12).rsqrt() / 2).log()[None]


def _shape(seen: Observed, extras: Tensor) -> Tensor:
    return extras[..., 0, :].exp() * seen.size
