"""Stochastic gradient Hamiltonian Monte Carlo (Chen, Fox and Guestrin, 2014)."""

import math
from dataclasses import dataclass

from torch import Tensor

from efi_lightning.core.validation import check_number
from efi_lightning.samplers.base import Kernel, Pace, Sampler


@dataclass
class SGHMC(Sampler):
    """`V ← (1 − ζ) V + ε ∇log π + √(2ζετ) ξ`, then `Z ← Z + V`, where ζ is `friction`."""

    friction: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("sampler.friction", self.friction, above=0, most=1)

    def kernel(self, pace: Pace) -> Kernel:
        spread = (2 * self.friction * pace.temperature * pace.step_size).sqrt()

        def move(force: Tensor, memory: Tensor, noise: Tensor) -> Tensor:
            return memory.mul_(1 - self.friction).addcmul_(force, pace.step_size).addcmul_(noise, spread).clone()

        return move

    def largest_step(self, rows: int) -> float:
        return (2 - self.friction) * super().largest_step(rows)

    def relaxation(self, step_size: float, slowest: float) -> float:
        return max(self.friction * super().relaxation(step_size, slowest), 2 / self.friction, 2 / math.sqrt(step_size))
