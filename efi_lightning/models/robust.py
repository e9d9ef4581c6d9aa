"""Linear regression with Student-t errors."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import StudentT

from efi_lightning.core.design import Design
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_number
from efi_lightning.inference.regression.pilot import Regression, least_squares, student_t, student_t_maximum
from efi_lightning.inference.regression.problem import RegressionProblem
from efi_lightning.models.goodness import information
from efi_lightning.models.linear import LinearMean


@dataclass
class Robust(LinearMean):
    """`y = xᵀβ + σz`, where z is Student-t with `df` degrees of freedom, so that outliers weigh little."""

    df: float

    def __post_init__(self) -> None:
        check_number("model.df", self.df, least=1)
        self.noise = StudentT(float(self.df))  # type: ignore[assignment]

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,) = design
        fit = student_t(least_squares(Regression.of(data)), self.df, data.names, data.responses[0])
        return RegressionProblem(self.names(design), [fit], self._noise())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """There is no R², as the outliers that this model is for would decide it."""
        (data,) = design
        start = torch.cat([theta[name] for name in data.names])
        best = student_t_maximum(Regression.of(data), self.df, start, float(theta["sigma"]))
        return {} if best is None else information(best, len(data.names) + 1)
