"""How well an equation fits: the noise that it implies, its likelihood, and the share that it explains."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.noise import Noise
from efi_lightning.inference.laws.base import LARGEST_SCORE
from efi_lightning.inference.regression.large import estimate_by_blocks
from efi_lightning.inference.regression.pilot import LinearModel
from efi_lightning.inference.search.likelihood import EquationLikelihood

HALVINGS = 24


def implied_scores(respond: Callable[[Tensor], Tensor], noise: Noise, y: Tensor) -> Tensor:
    """The normal score of each y under its own law, by bisection. `respond` maps noise (1, row) to responses."""

    def response(scores: Tensor) -> Tensor:
        return respond(noise.quantile(ndtr(scores).numpy())[None])[0]

    rising = (response(torch.ones_like(y)) - response(-torch.ones_like(y))).sign()
    scores = torch.zeros_like(y)
    for halving in range(1, HALVINGS + 1):
        scores += (y - response(scores * rising)).sign().nan_to_num(0.0) * (LARGEST_SCORE / 2**halving)
    return scores


def normal_scores(z: Tensor, noise: Noise) -> Tensor:
    if isinstance(noise.law, torch.distributions.Normal):
        return (z - noise.law.loc) / noise.law.scale
    return ndtri(torch.as_tensor(noise.probability(z))).clamp(-LARGEST_SCORE, LARGEST_SCORE)


def maximum_likelihood(
    equation: GeneratingEquation, x: Tensor, y: Tensor, theta: Mapping[str, Tensor]
) -> tuple[dict[str, Tensor], float] | None:
    """The best parameters near `theta` and the log likelihood there, or None where it has no smooth maximum."""
    start = torch.cat([way.inv(theta[name]) for name, way in zip(equation.names, equation.transforms, strict=True)])
    with torch.no_grad():
        mode = EquationLikelihood(equation, x, y, corrected=False).mode(start)
    if mode is None or not mode.converged:
        return None
    best = dict(zip(equation.names, equation.constrain(mode.free)[:, None], strict=True))
    return best, mode.value + len(y) * equation.noise.log_constant


def normal_log_likelihood(regression: LinearModel, residual: Tensor, sigma: float | None = None) -> float:
    """At the best scale, unless `sigma` gives it."""
    weights, times = (torch.ones_like(residual) if part is None else part for part in regression[3:])
    squares = float(weights * times @ residual.square())
    variance = squares / regression.rows if sigma is None else sigma**2
    return float(times @ weights.log() - regression.rows * np.log(2 * math.pi * variance) - squares / variance) / 2


def regression_log_likelihood(regression: LinearModel) -> float:
    """That of a normal regression, at its maximum."""
    return normal_log_likelihood(regression, regression.y - regression.x @ estimate_by_blocks(regression).coefficients)


def information(log_likelihood: float, parameters: int) -> dict[str, float]:
    """Every estimated parameter counts in the AIC, the noise scale too, as in R."""
    return {"log_likelihood": log_likelihood, "aic": 2 * parameters - 2 * log_likelihood}


def explained(
    y: Tensor,
    residual: Tensor,
    weights: Tensor | None,
    size: int,
    centred: bool = True,
    frequencies: Tensor | None = None,
) -> dict[str, float]:
    """R², for a mean of `size` parameters. A linear mean with no constant is measured against 0, as is usual."""
    times = torch.ones_like(y) if frequencies is None else frequencies
    weights, rows = times if weights is None else times * weights, float(times.sum())
    total = float(weights @ (y - (weights @ y / weights.sum() if centred else 0)).square())
    if not total:
        return {}
    left = float(weights @ residual.square()) / total
    return {"r_squared": 1 - left, "adjusted_r_squared": 1 - left * (rows - centred) / (rows - size)}
