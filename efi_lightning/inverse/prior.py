"""Priors on the network's weights."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_number


@dataclass
class Prior:
    """The flat prior."""

    def precision(self, weights: Tensor) -> Tensor:
        """k for each weight, such that `∇ log prior = −k × weight`."""
        return torch.zeros_like(weights)

    def sparsity(self, weights: Tensor) -> float:
        """The share of weights that the prior counts as switched off."""
        return 0.0


@dataclass
class SpikeSlab(Prior):
    """Each weight is `ρ N(0, slab_variance) + (1 − ρ) N(0, spike_variance)`, where ρ is `slab_share`."""

    slab_share: float
    spike_variance: float
    slab_variance: float

    def __post_init__(self) -> None:
        check_number("prior.slab_share", self.slab_share, above=0, below=1)
        check_number("prior.spike_variance", self.spike_variance, above=0)
        check_number("prior.slab_variance", self.slab_variance, above=0)
        if self.slab_variance <= self.spike_variance:
            raise InputError("prior.slab_variance must be larger than prior.spike_variance.")

    def _spike_log_odds(self, weights: Tensor) -> Tensor:
        at_zero = math.log(1 / self.slab_share - 1) + math.log(self.slab_variance / self.spike_variance) / 2
        return weights.square().mul_((1 / self.slab_variance - 1 / self.spike_variance) / 2).add_(at_zero)

    def precision(self, weights: Tensor) -> Tensor:
        # The bound keeps denormal numbers, which are slow, out of the sigmoid.
        in_spike = self._spike_log_odds(weights).clamp_(min=-40).sigmoid_()
        return in_spike.mul_(1 / self.spike_variance - 1 / self.slab_variance).add_(1 / self.slab_variance)

    def sparsity(self, weights: Tensor) -> float:
        return float((self._spike_log_odds(weights.detach()) > 0).float().mean())
