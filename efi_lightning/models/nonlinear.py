"""Nonlinear regression with normal errors."""

from dataclasses import dataclass

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_number
from efi_lightning.models.additive import AdditiveEquation, AdditiveModel
from efi_lightning.models.mean_law import MeanLaw


@dataclass
class Nonlinear(AdditiveModel):
    """`y = mean + σz`, with the mean written in the formula. σ is estimated unless `sigma` gives it."""

    sigma: float | None = None

    def __post_init__(self) -> None:
        check_number("model.sigma", self.sigma, above=0, optional=True)

    @property
    def reading(self) -> Reading:
        return Reading(right="expression")

    def as_law(self) -> MeanLaw:
        return MeanLaw(self)

    def bind(self, design: Design) -> AdditiveEquation:
        (data,) = design
        mean = data.mean
        if mean is None or not data.unknowns:
            raise InputError("The formula has no parameter: every name in it is a column. Write it as in y ~ a * x.")
        return AdditiveEquation(data.unknowns, lambda x, theta: mean({**x, **theta}), self.noise, self.sigma)

    def notices(self, design: Design) -> list[str]:
        return [f"Not columns, and so parameters: {', '.join(design[0].unknowns)}."]
