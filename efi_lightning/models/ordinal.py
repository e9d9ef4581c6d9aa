"""Regression for ordered classes."""

from collections.abc import Sequence
from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.laws.cumulative import Cumulative
from efi_lightning.models.law_model import LawModel

MOST_LEVELS = 40
RATIOS = {"logit": {"odds ratio": "{}"}, "probit": {}, "cloglog": {"hazard ratio": "-{}"}}


@dataclass
class Ordinal(LawModel):
    """`P(y ≤ k) = F(cut_k − xᵀβ)`, with no intercept. `levels` gives the classes from lowest to highest."""

    link: str = "logit"
    levels: Sequence[object] | None = None

    handles = frozenset({"offset"})

    def __post_init__(self) -> None:
        check_choice("model.link", self.link, tuple(RATIOS))
        if self.levels is not None:
            if isinstance(self.levels, str) or not isinstance(self.levels, Sequence):
                raise InputError(f"model.levels must be a list, as in [low, medium, high], not {self.levels!r}.")
            self.levels = list(self.levels)

    @property
    def reading(self) -> Reading:
        return Reading(
            left="ordered", right="either", order=None if self.levels is None else tuple(map(str, self.levels))
        )

    def response_law(self, design: Design) -> Law:
        (data,) = design
        if len(data.levels) < 2:
            raise InputError(f"'{data.responses[0]}' has only one class, so there is nothing to tell apart.")
        if len(data.levels) > MOST_LEVELS:
            raise InputError(
                f"'{data.responses[0]}' has {len(data.levels)} different values, and ordinal takes at most "
                f"{MOST_LEVELS} classes. Merge some, or treat it as a number, with model=linear."
            )
        return Cumulative(data.levels, self.link)

    def mean_names(self, design: Design) -> tuple[str, ...]:
        """The cuts stand in for the intercept."""
        return design[0].names[1:] if design[0].mean is None else design[0].unknowns

    def notices(self, design: Design) -> list[str]:
        (data,) = design
        return [f"The order is {' < '.join(data.levels)}. A positive coefficient favours the higher classes."]

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, RATIOS[self.link])
