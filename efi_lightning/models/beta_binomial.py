"""Beta-binomial regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.inference.laws import beta_binomial
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.target.regression import Regression
from efi_lightning.models.zeros import WithZeros


@dataclass
class BetaBinomial(WithZeros):
    """Successes in trials that have the correlation `1/(1 + precision)`. The right side is the logit of the chance."""

    zeros: str | None = None

    handles = frozenset({"offset", "trials", "submodels", "window"})

    def __post_init__(self) -> None:
        self.check_zeros(counts=True)

    @property
    def reading(self) -> Reading:
        return Reading(left="successes", right="either")

    def plain_law(self, design: Design) -> Law:
        return beta_binomial.BetaBinomial()

    def likelihood(self, design: Design) -> Regression:
        if (trials := design[0].trials) is not None and trials.max() < 2:
            raise InputError("Every row has one trial, which says nothing of the precision. Use model=logistic.")
        return super().likelihood(design)

    def notices(self, design: Design) -> list[str]:
        return ["The right side is the logit of the chance."] * (design[0].mean is not None) + super().notices(design)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"odds ratio": "{}"})
