"""Linear regression with Student-t errors."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch.distributions import StudentT

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_number
from efi_lightning.families.regression.pilot import least_squares, student_t
from efi_lightning.families.regression.problem import RegressionProblem
from efi_lightning.models.additive import AdditiveEquation, AdditiveModel
from efi_lightning.models.linear import linear_mean


@dataclass
class Robust(AdditiveModel):
    """`y = xᵀβ + σz`, where z is Student-t with `df` degrees of freedom, so that outliers weigh little."""

    df: float

    def __post_init__(self) -> None:
        check_number("model.df", self.df, least=1)
        self.noise = StudentT(float(self.df))  # type: ignore[assignment]

    @property
    def reading(self) -> Reading:
        return Reading()

    def bind(self, design: Design) -> AdditiveEquation:
        return AdditiveEquation(design[0].names, linear_mean, self.noise, None)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,) = design
        response = data.responses[0]
        fit = student_t(least_squares(data.x, data.y[:, 0], response), self.df, data.names, response)
        return RegressionProblem(self.names(design), [fit], self._noise())
