"""Momentum SGLD (Kim, Song and Liang, 2020)."""

from dataclasses import dataclass

from torch import Tensor

from efi_lightning.core.validation import check_number
from efi_lightning.samplers.base import Kernel, Pace, Sampler


@dataclass
class MomentumSGLD(Sampler):
    """`Z ← Z + ε (∇log π + a m) + √(2ετ(1 + a)) ξ`, where m is a running mean of past gradients.

    a is `weight`, and m forgets at the rate `1 − smoothing`. For small steps m is the gradient itself, so the
    drift is 1 + a times SGLD's. The noise grows to match, or every variance would be too small by that factor.
    """

    smoothing: float
    weight: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("sampler.smoothing", self.smoothing, least=0, below=1)
        check_number("sampler.weight", self.weight, least=0)

    def kernel(self, pace: Pace) -> Kernel:
        spread = (2 * (1 + self.weight) * pace.temperature * pace.step_size).sqrt()

        def move(force: Tensor, memory: Tensor, noise: Tensor) -> Tensor:
            drift = force.add(memory, alpha=self.weight)
            memory.lerp_(force, 1 - self.smoothing)
            return drift.mul_(pace.step_size).addcmul_(noise, spread)

        return move

    def largest_step(self, rows: int) -> float:
        # The lag of m adds to Euler's own bias.
        return super().largest_step(rows) / (1 + self.weight + 2 * self.weight / (1 - self.smoothing))
