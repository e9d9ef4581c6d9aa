"""What Lightning takes for batches and epochs: a block of iterations, and the blocks from one check to the next."""

import itertools
import math
from collections.abc import Iterator

from efi_lightning.samplers.warm_up import BLOCK

FIRST_CHECK = 100  # iterations after burn-in
GROWTH = 1.2  # checks cost time in proportion to the draws so far, so they come at growing intervals


def next_check(sampled: int) -> int:
    """The diagnostics are next due in the block that reaches this many iterations after burn-in."""
    return math.ceil(sampled * GROWTH)


def is_check(sampled: int) -> bool:
    """Whether they are due after the block that has just ended."""
    due = FIRST_CHECK
    while (end := due + (sampled - due) % BLOCK) < sampled:
        due = next_check(end)
    return end == sampled


class Ticks:
    """An endless loader. It has no length and no sampler, so Lightning neither ends an epoch nor divides it by rank."""

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0)
