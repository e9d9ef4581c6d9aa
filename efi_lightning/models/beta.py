"""Beta regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design
from efi_lightning.inference.laws import beta
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.zeros import Continuous


@dataclass
class Beta(Continuous):
    """A share with the variance `μ(1 − μ)/(1 + precision)`. The right side is the logit of the mean μ."""

    left = "shares"

    def plain_law(self, design: Design) -> Law:
        return beta.Beta()

    def notices(self, design: Design) -> list[str]:
        return ["The right side is the logit of the mean."] * (design[0].mean is not None) + super().notices(design)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"odds ratio": "{}"})
