"""Linear regression with normal errors."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_number
from efi_lightning.families.regression.pilot import least_squares
from efi_lightning.families.regression.problem import RegressionProblem
from efi_lightning.models.additive import AdditiveEquation, AdditiveModel


def linear_mean(x: Mapping[str, Tensor], theta: Mapping[str, Tensor]) -> Tensor:
    return sum(theta[name] * column for name, column in x.items())  # type: ignore[return-value]


@dataclass
class Linear(AdditiveModel):
    """`y = xᵀβ + σz` with standard normal z. σ is estimated unless `sigma` gives it."""

    sigma: float | None = None

    def __post_init__(self) -> None:
        check_number("model.sigma", self.sigma, above=0, optional=True)

    @property
    def reading(self) -> Reading:
        return Reading()

    def bind(self, design: Design) -> AdditiveEquation:
        return AdditiveEquation(design[0].names, linear_mean, self.noise, self.sigma)

    def _respond(self, design: Design, z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        """`generate` as one matrix product."""
        coefficients = torch.stack([theta[name] for name in design[0].names], dim=-1)
        return torch.addmm(z * (self.sigma or theta["sigma"][:, None]), coefficients, design[0].x.T)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,) = design
        fit = least_squares(data.x, data.y[:, 0], data.responses[0], self.sigma)
        return RegressionProblem(self.names(design), [fit], self._noise())
