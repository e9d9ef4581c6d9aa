"""What every latent-variable sampler provides."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.validation import check_number

# (force, memory, noise) → the change in Z. It updates the memory in place, and may overwrite the other two.
Kernel = Callable[[Tensor, Tensor, Tensor], Tensor]


class Pace(NamedTuple):
    """The rates of one latent step.

    Attributes:
        step_size: ε, as (table, 1, 1).
        temperature: τ.
        slowest: The frequency of the target's slowest direction.
        adapting: True in warm-up, when a sampler may still change its own kernel.
    """

    step_size: Tensor
    temperature: float = 1.0
    slowest: float = 1.0
    adapting: bool = False


@dataclass
class Sampler:
    """A rule that turns the force `∇ log π(Z)` and standard normal noise into a move of Z.

    A sampler knows nothing of the metric: the engine scales the force that goes in and the move that comes out.
    Its state is one tensor shaped like Z, its memory, which the engine stores and checkpoints.
    """

    step_size: float | None

    def __post_init__(self) -> None:
        check_number("sampler.step_size", self.step_size, above=0, optional=True)

    def initial_memory(self, noise: Tensor) -> Tensor:
        return torch.zeros_like(noise)

    def kernel(self, pace: Pace) -> Kernel:
        """The step at these rates, with its coefficients worked out once."""
        raise NotImplementedError

    def largest_step(self, rows: int) -> float:
        """The largest ε whose bias is harmless.

        An Euler step inflates every variance by a share of about ε/2. Summed over the rows, that moves the noise
        scale by ε √(n/8) standard deviations.
        """
        return min(0.02, 0.15 / math.sqrt(rows))

    def relaxation(self, step_size: float, slowest: float) -> float:
        """Roughly the iterations per effective draw."""
        return 2 / (step_size * slowest**2)
