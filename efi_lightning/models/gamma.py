"""Gamma regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.inference.laws import gamma
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.zeros import WithZeros


@dataclass
class Gamma(WithZeros):
    """A positive number with the variance `μ²/shape`. The right side is the log of the mean μ."""

    zeros: str | None = None

    handles = WithZeros.handles | {"weights"}

    def __post_init__(self) -> None:
        self.check_zeros(counts=False)

    @property
    def reading(self) -> Reading:
        return Reading(left="amounts", right="either", zeros=self.zeros is not None)

    def plain_law(self, design: Design) -> Law:
        return gamma.Gamma()

    def notices(self, design: Design) -> list[str]:
        return ["The right side is the log of the mean."] * (design[0].mean is not None) + super().notices(design)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"ratio of means": "{}"})
