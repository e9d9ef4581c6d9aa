"""Stochastic gradient Langevin dynamics (Welling and Teh, 2011)."""

from dataclasses import dataclass

from torch import Tensor

from efi_lightning.samplers.base import Kernel, Pace, Sampler


@dataclass
class SGLD(Sampler):
    """`Z ← Z + ε ∇log π + √(2ετ) ξ`."""

    def kernel(self, pace: Pace) -> Kernel:
        spread = (2 * pace.temperature * pace.step_size).sqrt()

        def move(force: Tensor, memory: Tensor, noise: Tensor) -> Tensor:
            return force.mul_(pace.step_size).addcmul_(noise, spread)

        return move
