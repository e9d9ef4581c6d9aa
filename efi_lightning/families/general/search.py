"""Least squares from many starts at once: the first stage of the pilot for a general equation."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.core.newton import solve

STARTS = 48
SWEEPS = 300
PATIENCE = 40  # sweeps after which only the starts that could still matter go on


def starting_points(equation: GeneratingEquation, x: Tensor, y: Tensor, start: Mapping[str, float]) -> Tensor:
    """(start, parameter), unconstrained. The first is the user's. The others are on the scales of the data."""
    rng = np.random.default_rng(0)
    sizes = [float(size) for size in (*x.abs().mean(-1), *x.std(-1)) if size > 0]
    height = float(y.abs().max()) or 1.0
    scales = [1.0, height, *sizes, *(1 / size for size in sizes), *(height / size for size in sizes)]
    chances = np.array([2.0, 2.0] + [1 / max(1, len(x))] * (len(scales) - 2))
    shape = (STARTS, len(equation.names))
    guesses = rng.choice(scales, shape, p=chances / chances.sum()) * np.exp(0.5 * rng.standard_normal(shape))
    guesses *= rng.choice([1.0, -1.0], shape, p=[0.8, 0.2])
    guesses[0], guesses[1], guesses[2] = 1.0, 0.1, 1e-3
    columns = []
    for index, (name, transform) in enumerate(zip(equation.names, equation.transforms, strict=True)):
        values = torch.as_tensor(guesses[:, index])
        if name in start:
            given = torch.tensor(float(start[name]), dtype=torch.float64)
            if not transform.codomain.check(given) or not transform.inv(given).isfinite():
                raise InputError(f"start gives {name} = {start[name]}, which is outside that parameter's range.")
            near = STARTS // 2
            values[:near] = given * torch.as_tensor(np.exp(rng.standard_normal(near) * np.linspace(0, 1, near)))
        free = transform.inv(values)
        allowed = transform.codomain.check(values) & free.isfinite()
        columns.append(torch.where(allowed, free, torch.as_tensor(rng.standard_normal(STARTS))))
    return torch.stack(columns, dim=-1)


def levenberg_marquardt(
    equation: GeneratingEquation, x: Tensor, y: Tensor, starts: Tensor, latent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Fit the equation at `latent`, or its median, to y from every start. Gives the ends and their sums of squares.

    SciPy would take the starts one by one. As a batch, all of them cost about as much as one.
    """
    held = torch.zeros_like(y) if latent is None else latent

    def linearise(free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, jacobian, _ = equation.linearise(x, held.expand(len(free), -1), free[:, None])
        residual = y - value
        gram, gradient = jacobian @ jacobian.mT, (jacobian @ residual[..., None])[..., 0]
        finite = gram.isfinite().all(-1).all(-1) & gradient.isfinite().all(-1)
        return residual.square().sum(-1).nan_to_num(math.inf, math.inf).masked_fill(~finite, math.inf), gram, gradient

    free = starts.clone()
    loss, gram, gradient = linearise(free)
    scaling = gram.diagonal(dim1=-2, dim2=-1).clone()
    damping = torch.full_like(loss, 1e-2)
    active = loss.isfinite()
    for sweep in range(SWEEPS):
        if sweep >= PATIENCE:
            active[1:] &= loss[1:] < loss.min() * math.exp(min(20.0, 400 / (sweep * math.sqrt(len(y)))))
        if not active.any():
            break
        at = active.nonzero()[:, 0]
        scaling[at] = torch.maximum(0.5 * scaling[at], gram[at].diagonal(dim1=-2, dim2=-1))
        penalty = torch.diag_embed((damping[at, None] * scaling[at]).clamp(min=1e-280))
        trial = free[at] + solve(gram[at] + penalty, gradient[at])
        trial_loss, trial_gram, trial_gradient = linearise(trial)
        better = trial_loss < loss[at]
        settled = (trial_loss - loss[at]).abs() <= 1e-10 * loss[at]
        moved = at[better]
        free[moved], loss[moved] = trial[better], trial_loss[better]
        gram[moved], gradient[moved] = trial_gram[better], trial_gradient[better]
        damping[at] = (damping[at] * torch.where(better, 0.2, 3.0)).clamp(min=1e-16)
        active[at] = ~settled & (damping[at] < 1e12)
    return free, loss
