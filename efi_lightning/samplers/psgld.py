"""Preconditioned SGLD (Li, Chen, Carlson and Carin, 2016)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.validation import check_number
from efi_lightning.samplers.base import Kernel, Pace, Sampler


@dataclass
class PreconditionedSGLD(Sampler):
    """`Z ← Z + ε G ∇log π + √(2ετG) ξ`, with `G = 1 / (floor + √V)` and V a running mean of squared gradients.

    V stops changing after warm-up. A G that followed Z would need a correction term, and is biased without it.
    """

    smoothing: float
    floor: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("sampler.smoothing", self.smoothing, least=0, below=1)
        check_number("sampler.floor", self.floor, above=0)

    def initial_memory(self, noise: Tensor) -> Tensor:
        return torch.ones_like(noise)

    def kernel(self, pace: Pace) -> Kernel:
        def move(force: Tensor, memory: Tensor, noise: Tensor) -> Tensor:
            if pace.adapting:
                memory.lerp_(force.square(), 1 - self.smoothing)
            step = pace.step_size / memory.sqrt().add_(self.floor)
            return force.mul_(step).addcmul_(noise, step.mul_(2 * pace.temperature).sqrt_())

        return move
