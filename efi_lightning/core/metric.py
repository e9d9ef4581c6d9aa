"""The fixed preconditioner of the latent step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.shard import Shard


def project(vectors: Tensor, basis: Tensor) -> Tensor:
    """`vectors @ basisᵀ`, in the order that is about twice as fast for a few long basis rows."""
    return torch.bmm(basis, vectors.mT).mT


@dataclass(frozen=True)
class Metric:
    """The symmetric root of `M = Q A Qᵀ + across² (I − QQᵀ)`, applied without forming it.

    Q spans the directions in which Z moves when θ does. There Z is free, and A is its covariance. In all other
    directions λ pins Z to a thin tube. Under this metric both kinds move at about unit speed.

    Attributes:
        across: The scale of a move across the tube.
        basis: Qᵀ, as (table, direction, latent). Without it the metric is a multiple of the identity.
        along: The root of A, as (table, direction, direction).
        slowest: The frequency of the slowest direction under this metric, which sets the friction.
    """

    across: float = 1.0
    basis: Tensor | None = None
    along: Tensor | None = None
    slowest: float = 1.0
    shard: Shard = Shard()

    def scale(self, vector: Tensor) -> tuple[Tensor, Tensor | None]:
        """Overwrite `vector`, (table, chain, latent), with M^½ times it. Also gives its coordinates along Q."""
        if self.basis is None or self.along is None:
            return vector.mul_(self.across), None
        inside = self.shard.total(project(vector, self.basis))
        scaled = torch.bmm(inside, self.along)
        return vector.baddbmm_(torch.sub(scaled, inside, alpha=self.across), self.basis, beta=self.across), scaled
