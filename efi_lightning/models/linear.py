"""Linear regression with normal errors, and what it shares with other noise laws."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.validation import check_number
from efi_lightning.inference.regression.large import LARGE_CELLS, LargeRegression, estimate_by_blocks
from efi_lightning.inference.regression.pilot import LinearModel, least_squares
from efi_lightning.inference.regression.problem import RegressionProblem
from efi_lightning.models.additive import AdditiveEquation, AdditiveModel
from efi_lightning.models.goodness import explained, information, normal_log_likelihood
from efi_lightning.models.mean_law import MeanLaw


def linear_mean(x: Mapping[str, Tensor], theta: Mapping[str, Tensor]) -> Tensor:
    return sum(theta[name] * column for name, column in x.items())  # type: ignore[return-value]


class LinearMean(AdditiveModel):
    """`y = xᵀβ + offset + σz/√weight`. σ is estimated unless `sigma` gives it."""

    handles = frozenset({"weights", "offset"})
    sigma: float | None = None

    @property
    def reading(self) -> Reading:
        return Reading()

    def as_law(self) -> MeanLaw:
        return MeanLaw(self)

    def bind(self, design: Design) -> AdditiveEquation:
        return AdditiveEquation(design[0].names, linear_mean, self.noise, self.sigma)

    def _respond(self, design: Design, z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        """`generate` as one matrix product."""
        (data,) = design
        noise = z * (self.sigma or theta["sigma"][:, None])
        if data.weights is not None:
            noise /= data.weights.sqrt()
        response = torch.addmm(noise, torch.stack([theta[name] for name in data.names], dim=-1), data.x.T)
        return response if data.offset is None else response + data.offset


@dataclass
class Linear(LinearMean):
    """`y = xᵀβ + σz` with standard normal z. σ is estimated unless `sigma` gives it."""

    sigma: float | None = None

    counts_rows = True

    def __post_init__(self) -> None:
        check_number("model.sigma", self.sigma, above=0, optional=True)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        regression, names = LinearModel.of(design[0]), self.names(design)
        if regression.x.numel() > LARGE_CELLS:
            return LargeRegression(names, regression, self.sigma, self._noise())
        return RegressionProblem(names, [least_squares(regression, self.sigma)], self._noise())

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        return super().residuals(design, self._best(design, theta), rng)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        (data,) = design
        regression = LinearModel.of(data)
        x, y, _, weights, frequencies = regression
        residual = data.y[:, 0] - self._mean(design, self._best(design, theta), (1, len(y)))[0]
        # A category's full set of indicators holds a constant, as an intercept does.
        sums = (sum(x[:, data.names.index(name)] for name in names) for names in data.terms.values())
        centred = any(isinstance(total, Tensor) and bool((total == total[0]).all()) for total in sums)
        fit = information(normal_log_likelihood(regression, residual, self.sigma), len(self.names(design)))
        return explained(y, residual, weights, len(data.names), centred, frequencies) | fit

    def _best(self, design: Design, theta: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Least squares, which has no Monte Carlo error. On a large design that error is not worth another pass."""
        if design[0].x.numel() * len(design[0].names) > 5e9:
            return theta
        estimate = estimate_by_blocks(LinearModel.of(design[0]), self.sigma)
        best = dict(zip(design[0].names, estimate.coefficients[:, None], strict=True))
        return best | {"sigma": torch.tensor([estimate.sigma], dtype=torch.float64)}
