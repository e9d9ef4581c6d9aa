"""Beta regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.inference.laws import beta
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.zeros import WithZeros


@dataclass
class Beta(WithZeros):
    """A share with the variance `μ(1 − μ)/(1 + precision)`. The right side is the logit of the mean μ."""

    zeros: str | None = None

    def __post_init__(self) -> None:
        self.check_zeros(counts=False)

    @property
    def reading(self) -> Reading:
        return Reading(left="shares", right="either", zeros=self.zeros is not None)

    def plain_law(self, design: Design) -> Law:
        return beta.Beta()

    def notices(self, design: Design) -> list[str]:
        return ["The right side is the logit of the mean."] * (design[0].mean is not None) + super().notices(design)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"odds ratio": "{}"})
