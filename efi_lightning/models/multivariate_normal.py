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
from efi_lightning.inference.regression.multivariate import correlated_noise, moments, one_by_one
from efi_lightning.inference.regression.pilot import least_squares
from efi_lightning.inference.regression.problem import RegressionProblem
from efi_lightning.models.base import Model
from efi_lightning.models.goodness import information, regression_log_likelihood

MOST_CELLS = 2**28  # of the stacked design, which grows as rows × dimension³


@dataclass
class MultivariateNormal(Model):
    """`y = μ + Lz` with lower-triangular L, for a formula such as `y1 + y2 ~ 1`."""

    handles = frozenset({"weights"})
    counts_rows = True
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

    def ranges(self, design: Design) -> dict[str, tuple[float, float]]:
        names, size = self.names(design), len(design[0].responses)
        return dict.fromkeys(names[size : 2 * size], (0.0, np.inf)) | dict.fromkeys(names[2 * size :], (-1.0, 1.0))

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), names = design, self.names(design)
        if data.y.numel() * len(names) > MOST_CELLS:
            raise InputError(
                f"{len(data.responses)} variables on {len(data.y)} rows is too large for multivariate_normal: "
                f"rows × variables × parameters may be at most {MOST_CELLS:,}."
            )
        fits = [least_squares(regression) for regression in one_by_one(data.x, data.y, data.responses, data)]
        return RegressionProblem(names, fits, self._noise(), partial(_moments, len(fits)))

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        raise InputError("multivariate_normal has no predictors, so there is nothing to predict from.")

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (data,), size = design, len(design[0].responses)
        values = torch.tensor([theta[name] for name in self.names(design)], dtype=torch.float64)
        noise = correlated_noise(values[2 * size :].tolist(), (len(data.y), size), rng)
        if data.weights is not None:
            noise /= data.weights.sqrt()[:, None]
        return (replace(data, y=values[:size] + values[size : 2 * size] * noise),)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return {}

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        (data,) = design
        regressions = one_by_one(data.x, data.y, data.responses, data)
        return information(sum(map(regression_log_likelihood, regressions)), len(self.names(design)))


def _moments(size: int, theta: Tensor) -> Tensor:
    *regressions, scales = theta.split([*range(1, size + 1), size], dim=-1)
    return torch.cat(moments(regressions, scales), dim=-1)
