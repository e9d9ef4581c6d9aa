"""Equations of the form `y = mean(x, θ) + σz`."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.goodness import explained, normal_scores

Mean = Callable[[Mapping[str, Tensor], Mapping[str, Tensor]], Tensor]


class AdditiveEquation(Model):
    """Written as a user would write it: `parameters`, `noise` and `generate`. A given `sigma` is known."""

    def __init__(self, coefficients: Sequence[str], mean: Mean, noise: Distribution, sigma: float | None) -> None:
        self.mean, self.noise, self.sigma = mean, noise, sigma
        self.parameters = dict.fromkeys(coefficients, constraints.real)
        if sigma is None:
            if "sigma" in coefficients:
                raise InputError("'sigma' is the name of the noise scale. Rename it, or write I(sigma) for a column.")
            self.parameters["sigma"] = constraints.positive

    def generate(self, x: Mapping[str, Tensor], z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        return self.mean(x, theta) + (theta["sigma"] if self.sigma is None else self.sigma) * z


class AdditiveModel(Model):
    """A model whose formula gives the mean. Subclasses `bind` it to an `AdditiveEquation`."""

    noise = Normal(0.0, 1.0)

    def _mean(self, design: Design, theta: Mapping[str, Tensor], shape: tuple[int, int]) -> Tensor:
        return self._respond(design, torch.zeros(shape, dtype=torch.float64), theta)

    def _scores(self, design: Design, theta: Mapping[str, Tensor]) -> Tensor:
        y = design[0].y[:, 0]
        mean, shifted = (self._respond(design, torch.full_like(y[None], z), theta)[0] for z in (0.0, 1.0))
        return normal_scores((y - mean) / (shifted - mean), self._noise())

    def _goodness(self, design: Design, best: Mapping[str, Tensor], log_likelihood: float) -> dict[str, float]:
        y, size = design[0].y[:, 0], len(best.keys() - {"sigma"})
        residual = y - self._mean(design, {**single_draw(design[0].fixed), **best}, (1, len(y)))[0]
        return explained(y, residual, None, size) | super()._goodness(design, best, log_likelihood)
