"""Poisson regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.laws import poisson
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.law_model import scale_notice
from efi_lightning.models.zeros import WithZeros


@dataclass
class Poisson(WithZeros):
    """A count whose variance is its mean. The right side is the log of the mean, or under `identity` the mean."""

    link: str = "log"
    zeros: str | None = None

    def __post_init__(self) -> None:
        check_choice("model.link", self.link, ("log", "identity"))
        self.check_zeros(counts=True)

    @property
    def reading(self) -> Reading:
        return Reading(left="counts", right="either")

    def plain_law(self, design: Design) -> Law:
        return poisson.Poisson(self.link)

    def notices(self, design: Design) -> list[str]:
        return [*scale_notice(design[0], self.link, "mean count"), *super().notices(design)]

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"rate ratio": "{}"} if self.link == "log" else {})
