"""Langevin dynamics by the BAOAB splitting (Leimkuhler and Matthews, 2013): the default sampler."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.validation import check_number
from efi_lightning.samplers.base import Kernel, Pace, Sampler


@dataclass
class Langevin(Sampler):
    """With `h = √(2ε)` and `c = exp(−friction × h)`:

        V ← V + h ∇log π;   V′ = c V + √(τ (1 − c²)) ξ;   Z ← Z + h (V + V′) / 2;   V ← V′

    A Gaussian target is sampled without bias at any stable step. With no momentum (`friction` None, so c = 0)
    this is SGLD with each noise draw used twice: `Z ← Z + ε ∇log π + √(2ετ) (ξ_k + ξ_{k+1}) / 2`.
    """

    friction: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("sampler.friction", self.friction, above=0, optional=True)

    def initial_memory(self, noise: Tensor) -> Tensor:
        return noise

    def kernel(self, pace: Pace) -> Kernel:
        stride = (2 * pace.step_size).sqrt()
        kept = torch.exp(stride * -((self.friction or math.inf) * pace.slowest))
        spread, half = (pace.temperature * (1 - kept * kept)).sqrt(), stride / 2

        def move(force: Tensor, memory: Tensor, noise: Tensor) -> Tensor:
            kicked = torch.addcmul(memory, force, stride, out=force)
            torch.mul(kicked, kept, out=memory).addcmul_(noise, spread)
            return kicked.add_(memory).mul_(half)

        return move

    def largest_step(self, rows: int) -> float:
        return math.inf

    def relaxation(self, step_size: float, slowest: float) -> float:
        if self.friction is None:
            return super().relaxation(step_size, slowest)
        return 2 * max(self.friction, 1 / self.friction) / (math.sqrt(2 * step_size) * slowest)
