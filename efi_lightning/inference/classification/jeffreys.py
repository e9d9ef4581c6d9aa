"""The exact method's density for classes: the likelihood times Jeffreys' weight, or times the ridge."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from efi_lightning.inference.classification.density import LogitDensity
from efi_lightning.inference.target.density import Gram, Target, WeightedDensity, half_log_det


class LogitTarget(Target):
    """Its unconstrained parameters are the points of `likelihood`."""

    def __init__(self, names: Sequence[str], likelihood: LogitDensity) -> None:
        self.names, self.likelihood, self.rows = tuple(names), likelihood, likelihood.rows

    def constrain(self, free: Tensor) -> Tensor:
        return self.likelihood.parameters(free)

    def log_likelihood(self, free: Tensor) -> Tensor:
        return self.likelihood.log_prob(free)

    @cached_property
    def _gram(self) -> Gram:
        return Gram(self.likelihood.basis)

    def log_weight(self, free: Tensor) -> Tensor:
        if self.likelihood.penalty.any():
            return free.new_zeros(len(free))
        chance = self.likelihood.log_chances(free).exp()
        count = chance.shape[1]
        # One less a chance is taken as the sum of the others, which keeps its precision near 1.
        others = (1 - torch.eye(count, dtype=free.dtype)[1:]) @ chance
        own = torch.eye(count - 1, dtype=torch.bool)[..., None]
        weights = chance[:, 1:, None] * torch.where(own, others[:, None], -chance[:, None, 1:])
        return half_log_det(self._gram(weights).transpose(2, 3).reshape(len(free), free.shape[1], -1))

    def density(self, point: Tensor) -> WeightedDensity:
        """From a point near its peak."""
        precision = self.likelihood.information(point) + self.likelihood.penalty
        values, vectors = torch.linalg.eigh(precision)
        return WeightedDensity(self, self.climb(point, vectors.T * values.clamp(min=1e-12).rsqrt()[:, None]))
