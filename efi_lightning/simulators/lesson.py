"""The settings of one network's training."""

from dataclasses import dataclass

from efi_lightning.inverse.prior import Prior


@dataclass(frozen=True)
class Lesson:
    """How one network is trained.

    Attributes:
        batch: Tables in a step, over all ranks.
        gain: The fall in the held-out loss that counts as progress. 0.01 is worth 1% of an interval's width.
        plateaus: Training ends at this plateau. Each earlier one lowers the learning rate.
        blocks: It ends after this many blocks of steps in any case.
    """

    seed: tuple[int, ...]
    batch: int
    learning_rate: float
    gain: float
    plateaus: int
    blocks: int
    prior: Prior | None = None
