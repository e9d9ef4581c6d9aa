"""Linear regression with Student-t errors."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor
from torch.distributions import StudentT

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_number
from efi_lightning.inference.regression.pilot import LinearModel, least_squares, student_t
from efi_lightning.inference.regression.problem import RegressionProblem
from efi_lightning.models.base import Model
from efi_lightning.models.linear import LinearMean
from efi_lightning.models.nonlinear import Nonlinear


@dataclass
class Robust(LinearMean):
    """`y = xᵀβ + σz`, where z is Student-t with `df` degrees of freedom, so that outliers weigh little.

    The right side may be a curve.
    """

    df: float

    def __post_init__(self) -> None:
        check_number("model.df", self.df, least=1)
        self.noise = StudentT(float(self.df))  # type: ignore[assignment]

    @property
    def reading(self) -> Reading:
        return Reading(right="either")

    def for_design(self, design: Design) -> Model:
        if design[0].mean is None:
            return self
        curve = Nonlinear()
        curve.noise = self.noise
        return curve

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,) = design
        fit = student_t(least_squares(LinearModel.of(data)), self.df, data.names, data.responses[0])
        return RegressionProblem(self.names(design), [fit], self._noise())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """There is no R², as the outliers that this model is for would decide it."""
        return self.as_law().statistics(design, theta)
