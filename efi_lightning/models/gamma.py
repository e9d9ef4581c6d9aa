"""Gamma regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design
from efi_lightning.inference.laws import gamma
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.zeros import Continuous


@dataclass
class Gamma(Continuous):
    """A positive number with the variance `μ²/shape`. The right side is the log of the mean μ."""

    handles = Continuous.handles | {"weights"}

    def plain_law(self, design: Design) -> Law:
        return gamma.Gamma()

    def notices(self, design: Design) -> list[str]:
        return ["The right side is the log of the mean."] * (design[0].mean is not None) + super().notices(design)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"ratio of means": "{}"})
