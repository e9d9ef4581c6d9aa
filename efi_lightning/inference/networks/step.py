"""The weight step where θ is the weights of networks.

A network's equation is `y = f(x; w) + σz`, and its prior is one more equation for each weight, `0 = w + sd × a`, whose
noise a is imputed with z. The weights that go with (z, a) are the least-squares solution of both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from efi_lightning.inference.networks.architecture import Architecture, Tangent
from efi_lightning.inference.networks.descent import BATCH, Descent, factor
from efi_lightning.inference.networks.losses import Squares
from efi_lightning.inverse.updates import Update, WeightStep

if TYPE_CHECKING:
    from efi_lightning.inference.networks.problem import NetworkProblem

# Steps of descent for each block of iterations, unless the user gives `newton_steps`: more are closer, and dearer.
BLOCK_STEPS = 5


class Equations(NamedTuple):
    """One network's equations for one imputation.

    Attributes:
        target: (chain, row), the response less its imputed noise.
        anchor, precision, start: (chain, weight). `start` is the pilot's fit.
    """

    architecture: Architecture
    x: Tensor
    target: Tensor
    row_weight: Tensor
    anchor: Tensor
    precision: Tensor
    start: Tensor


class _Solved(NamedTuple):
    weights: Tensor
    tangent: Tangent
    covariance: Tensor


@dataclass
class NetworkStep(WeightStep):
    """Solves for the weights in full at the start of a block, and then follows Z with Gauss-Newton steps from there.

    Each block starts again from the pilot, so the step has no state that a checkpoint would need.
    """

    problem: "NetworkProblem"

    @cached_property
    def _solved(self) -> list[_Solved]:
        return []

    def __call__(
        self, latent: Tensor, lam: float, iteration: int, optimizer: Any, due: bool, drift: Tensor | None = None
    ) -> Update:
        reported, systems = self.problem.equations(latent[0])
        if not self._solved:
            # Only in warm-up is a block's first step due, and then its draws are not kept.
            steps = 0 if due else self.schedule.newton_steps or BLOCK_STEPS
            self._solved.extend(self._solve(system, steps) for system in systems)
        total, coordinates, misfit = self.problem.shard.total, [reported], torch.zeros_like(latent[..., 0])
        for system, (weights, tangent, covariance) in zip(systems, self._solved, strict=True):
            residual = system.target - tangent.value
            force = total(tangent.pull(residual * system.row_weight)) - system.precision * (weights - system.anchor)
            coordinates += [weights, torch.bmm(force[:, None].double(), covariance)[:, 0].float()]
            misfit += total(residual.square_() @ system.row_weight) / 2
        bias = self.networks.bias.detach().copy_(torch.cat(coordinates, 1))
        if due:
            optimizer.step()  # it has no gradient to follow, but Lightning counts its steps
        # The weights can absorb any Z, so the only force on it is its own law's.
        return Update(bias, -latent, torch.zeros_like(misfit), misfit)

    def _solve(self, system: Equations, steps: int) -> _Solved:
        architecture, x, target, row_weight, anchor, precision, start = system
        loss, row_weight = Squares(target, torch.zeros_like(row_weight)), row_weight.expand_as(target)
        damping, batch, shard = torch.ones_like(start[:, 0]), self.schedule.batch_size or BATCH, self.problem.shard
        descent = Descent(
            architecture, x, loss, row_weight, start, precision, anchor, damping, self.generator, batch, shard
        )
        for step in range(steps):
            descent.step(fresh=step % 2 == 0)
        tangent = architecture.tangent(descent.weights, x)
        root = factor(shard.total(tangent.curvature(row_weight.double())), precision)
        inverse = torch.linalg.solve_triangular(root, torch.diag_embed(torch.ones_like(root[..., 0])), upper=False)
        return _Solved(descent.weights, tangent, inverse.mT @ inverse)
