"""What the models share whose law can have zeros of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.laws.zeros import Zeros
from efi_lightning.models.law_model import LawModel, prefixed, ratios_of

FORMS = ("inflated", "hurdle")


class WithZeros(LawModel):
    """A subclass gives `plain_law`, and has the option `zeros`: None, `inflated` or `hurdle`."""

    zeros: str | None

    def plain_law(self, design: Design) -> Law:
        raise NotImplementedError

    def check_zeros(self, counts: bool) -> None:
        if self.zeros == "inflated" and not counts:
            raise InputError("This law gives no zeros by itself, so there are none to inflate. Use model.zeros=hurdle.")
        if self.zeros is not None:
            check_choice("model.zeros", self.zeros, FORMS)

    def response_law(self, design: Design) -> Law:
        if self.zeros is None:
            return self.plain_law(design)
        if (window := design[0].window) is not None and (window[:, 0] > 0).any():
            raise InputError("This response is truncated above 0, so it has no zeros to model. Remove model.zeros.")
        return Zeros(self.plain_law(design), self.zeros == "hurdle")

    def names(self, design: Design) -> tuple[str, ...]:
        if self.zeros is None and "zero" in design[0].submodels:
            forms = "hurdle" if self.reading.left in ("amounts", "shares") else "inflated or model.zeros=hurdle"
            raise InputError(f"'zero' has a formula, so say which zeros it is the chance of: model.zeros={forms}.")
        return super().names(design)

    def notices(self, design: Design) -> list[str]:
        if self.zeros is None:
            return super().notices(design)
        which, rest = ("any", "above zero") if self.zeros == "hurdle" else ("an extra", "that are not extra zeros")
        own = (
            f"zero is the chance of {which} zero, and the other parameters describe the rows {rest}. Means, effects "
            "and predictions are those of the whole response."
        )
        return [own, *super().notices(design)]

    def _ratios(self, design: Design, kinds: Mapping[str, str]) -> dict[str, dict[str, str]]:
        """A ratio keeps its plain name only where it is also that of the whole response."""
        if self.zeros is None:
            return super()._ratios(design, kinds)
        formula = design[0].submodels.get("zero")
        if formula is not None or not self.response_law(design).log_linear:
            kinds = {f"{kind}, apart from the zeros": form for kind, form in kinds.items()}
        own = {} if formula is None else ratios_of(prefixed("zero", formula.names), {"odds ratio of a zero": "{}"})
        return super()._ratios(design, kinds) | own


@dataclass
class Continuous(WithZeros):
    """For a law that gives no zeros by itself, so that only a hurdle allows them."""

    zeros: str | None = None

    left: ClassVar[Literal["amounts", "shares"]] = "amounts"

    def __post_init__(self) -> None:
        self.check_zeros(counts=False)

    @property
    def reading(self) -> Reading:
        return Reading(left=self.left, right="either", zeros=self.zeros is not None)
