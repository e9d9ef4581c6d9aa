"""Poisson regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.laws import counts
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.ranged import Ranged, scale_notice


@dataclass
class Poisson(Ranged):
    """A count whose variance is its mean. The right side is the log of the mean, or under `identity` the mean."""

    link: str = "log"

    def __post_init__(self) -> None:
        check_choice("model.link", self.link, ("log", "identity"))

    @property
    def reading(self) -> Reading:
        return Reading(left="counts", right="either")

    def response_law(self, design: Design) -> Law:
        return counts.Poisson(self.link)

    def notices(self, design: Design) -> list[str]:
        return scale_notice(design[0], self.link, "mean count")

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"rate ratio": "{}"} if self.link == "log" else {})
