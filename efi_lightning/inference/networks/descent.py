"""Levenberg-Marquardt steps for a batch of networks, with no read back to the host."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from efi_lightning.core.shard import Shard
from efi_lightning.inference.networks.architecture import Architecture, Tangent
from efi_lightning.inference.networks.losses import Loss

BATCH = 4000  # a step's curvature comes from this many rows, and its gradient from them all
JITTER = {torch.float32: 1e-5, torch.float64: 1e-11}  # as a share of the diagonal: what rounding leaves uncertain
_BEND_SHARE = 0.3  # the share of a step over which the path's bend is measured
# The shares of a step that are tried, each with the factor that its winning puts on the damping.
_TRIALS = ((1.0, 1 / 3), (0.4, 2.0))
_REJECTED = 8.0  # the factor on the damping when no trial wins: it outweighs one full step's easing


def factor(curvature: Tensor, ridge: Tensor) -> Tensor:
    """The Cholesky factor of (network, weight, weight) with (network, weight) added to its diagonal."""
    diagonal = curvature.diagonal(dim1=1, dim2=2)
    return torch.linalg.cholesky_ex(curvature + torch.diag_embed(ridge + JITTER[curvature.dtype] * diagonal)).L


@dataclass
class Descent:
    """Lowers `Σ row_weight × deviance + Σ precision × (weights − anchor)²` for each network.

    Attributes:
        x: (input, row).
        row_weight: (network, row). It is 0 for a row that the network must not see.
        weights, precision, anchor: (network, weight).
        curvature: `JᵀWJ` before the last step.
        energy: (network,), the objective after it.
        gain: (network,), how much it fell.
    """

    architecture: Architecture
    x: Tensor
    loss: Loss
    row_weight: Tensor
    weights: Tensor
    precision: Tensor
    anchor: Tensor
    damping: Tensor
    generator: torch.Generator
    batch: int = BATCH
    shard: Shard = field(default_factory=Shard)

    def step(self, fresh: bool = True) -> None:
        """Without `fresh` it keeps the last curvature, which is most of a step's cost."""
        tangent, total = self.architecture.tangent(self.weights, self.x), self.shard.total
        score, information = self.loss.slopes(tangent.value)
        information = self.loss.steepness(score, information) * self.row_weight
        if fresh:
            self.curvature = total(self._curvature(tangent, information))
        root = factor(self.curvature, self.precision + self.damping[:, None] * (self.precision + 1))
        force = total(tangent.pull(score * self.row_weight)) - self.precision * (self.weights - self.anchor)
        straight = torch.cholesky_solve(force[..., None], root)[..., 0]
        # A network's valleys are curved, so the path bends to keep the outputs on a straight line.
        ahead = self.architecture.value(self.weights + _BEND_SHARE * straight, self.x)
        drift = ((ahead - tangent.value) / _BEND_SHARE - tangent.push(straight)) / _BEND_SHARE
        bend = torch.cholesky_solve(total(tangent.pull(drift * information))[..., None], root)[..., 0]

        before = best = self._energy(self.weights, tangent.value)
        start, change = self.weights, torch.full_like(self.damping, _REJECTED)
        for share, eased in _TRIALS:
            trial = start + share * straight - share**2 * bend
            energy = self._energy(trial, self.architecture.value(trial, self.x))
            better = energy < best
            best, change = torch.where(better, energy, best), change.masked_fill(better, eased)
            self.weights = torch.where(better[:, None], trial, self.weights)
        self.damping = (self.damping * change).clamp_(1e-2, 1e7)
        self.energy, self.gain = best, before - best

    def _curvature(self, tangent: Tangent, information: Tensor) -> Tensor:
        count, share = self.x.shape[1], -(-self.batch // self.shard.ranks)
        if count <= share:
            return tangent.curvature(information)
        rows = torch.randint(count, (share,), generator=self.generator, device=self.x.device)
        return tangent.take(rows).curvature(information[:, rows] * (count / share))

    def _energy(self, weights: Tensor, value: Tensor) -> Tensor:
        fit = self.shard.total((self.loss.deviance(value) * self.row_weight).sum(1, dtype=torch.float64))
        return fit + (self.precision * (weights - self.anchor).square()).sum(1)
