"""A sample from a multivariate normal law."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.families.regression.pilot import least_squares
from efi_lightning.families.regression.problem import RegressionProblem
from efi_lightning.models.base import Model

MOST_CELLS = 2**28  # of the stacked design, which grows as rows × dimension³


@dataclass
class MultivariateNormal(Model):
    """`y = μ + Lz` with lower-triangular L, for a formula such as `y1 + y2 ~ 1`.

    Solved for z, that is a regression of each variable on those before it, which is how it is fitted.
    """

    noise = Normal(0.0, 1.0)

    @property
    def reading(self) -> Reading:
        return Reading(left="numbers")

    def names(self, design: Design) -> tuple[str, ...]:
        (data,) = design
        if data.names != ("Intercept",):
            raise InputError("multivariate_normal takes no predictors. Write the formula as y1 + y2 ~ 1.")
        return (
            *(f"mean[{name}]" for name in data.responses),
            *(f"sigma[{name}]" for name in data.responses),
            *(f"corr[{first},{second}]" for first, second in combinations(data.responses, 2)),
        )

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), names = design, self.names(design)
        if data.y.numel() * len(names) > MOST_CELLS:
            raise InputError(
                f"{len(data.responses)} variables on {len(data.y)} rows is too large for multivariate_normal: "
                f"rows × variables × parameters may be at most {MOST_CELLS:,}."
            )
        fits = [
            least_squares(torch.cat([data.x, data.y[:, :index]], dim=1), data.y[:, index], name)
            for index, name in enumerate(data.responses)
        ]
        return RegressionProblem(names, fits, self._noise(), partial(_moments, len(fits)))

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        raise InputError("multivariate_normal has no predictors, so there is nothing to predict from.")

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (data,), size = design, len(design[0].responses)
        values = np.array([theta[name] for name in self.names(design)])
        correlation = np.eye(size)
        correlation[np.triu_indices(size, 1)] = correlation.T[np.triu_indices(size, 1)] = values[2 * size :]
        if np.linalg.eigvalsh(correlation)[0] <= 0:
            raise InputError("No multivariate normal law has these correlations.")
        noise = rng.standard_normal(data.y.shape) @ np.linalg.cholesky(correlation).T
        return (replace(data, y=torch.as_tensor(values[:size] + values[size : 2 * size] * noise)),)


def _moments(size: int, theta: Tensor) -> Tensor:
    """Means, scales and correlations from the regressions' coefficients and scales."""
    *regressions, scales = theta.split([*range(1, size + 1), size], dim=-1)
    # Row k of `loadings` writes variable k in terms of (1, z): its mean, then its row of L.
    loadings = theta.new_zeros(*theta.shape[:-1], size, 1 + size)
    for index, coefficients in enumerate(regressions):
        loadings[..., index, :] = (coefficients[..., 1:, None] * loadings[..., :index, :]).sum(-2)
        loadings[..., index, 0] += coefficients[..., 0]
        loadings[..., index, 1 + index] = scales[..., index]
    sigma = loadings[..., 1:].norm(dim=-1)
    unit = loadings[..., 1:] / sigma[..., None]
    first, second = torch.triu_indices(size, size, 1)
    return torch.cat([loadings[..., 0], sigma, (unit @ unit.mT)[..., first, second]], dim=-1)
