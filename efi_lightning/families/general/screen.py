"""A wider search for the pilot, for means with a narrow basin: a peak's place, a break point or a period.

Least squares finds such a basin only from inside it. So thousands of guesses get one cheap look each, with the
parameters that enter linearly solved for, and least squares goes on from the most promising.
"""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.newton import solve
from efi_lightning.families.general.search import levenberg_marquardt

GUESSES = 2048
PROMISING = 12
ROUNDS = 5
SCREEN_ROWS, PROBE_ROWS = 400, 32
CHUNK = 2**15  # guesses times rows at once


def widen(equation: GeneratingEquation, x: Tensor, y: Tensor, ends: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of least squares and their sums of squares, followed by those of the wider search."""
    varying = x[x.std(-1) > 0].numpy()
    if not varying.size:
        return ends, losses
    rng = np.random.default_rng(0)
    some = torch.as_tensor(rng.permutation(len(y))[:SCREEN_ROWS])
    some_x, some_y = x[:, some], y[some]
    linear = _linear_parameters(equation, some_x[:, :PROBE_ROWS], ends[losses.isfinite()])
    if linear.all():
        return ends, losses
    for _ in range(ROUNDS):
        before, best = float(losses.min()), ends[int(losses.argmin())]
        vague = _vague(equation, x, best, before)
        guesses = _guesses(equation, varying, best, _redrawn(linear, vague, rng), rng)
        looks = [_look(equation, some_x, some_y, part, linear) for part in guesses.split(CHUNK // len(some))]
        points, scores = (torch.cat(parts) for parts in zip(*looks, strict=True))
        more, theirs = levenberg_marquardt(equation, x, y, points[scores.argsort(stable=True)[:PROMISING]])
        ends, losses = torch.cat([ends, more]), torch.cat([losses, theirs])
        # After a gain, or while a term is astray, the next round can keep one peak and look for another.
        if not float(losses.min()) < before * (1 - 1 / len(y)) and not (vague & ~linear).any():
            break
    return ends, losses


def _linear_parameters(equation: GeneratingEquation, x: Tensor, ends: Tensor) -> Tensor:
    """A set of parameters in which the median is jointly linear. Those that it ignores are among them.

    Every end is tried, because at one where a term has vanished, the median ignores that term's parameters.
    """
    points = torch.cat([ends[:, None], ends[:, None] + torch.diag_embed(0.1 * ends.abs() + 0.1)], dim=1)
    _, jacobians, _ = equation.linearise(x, x.new_zeros(*points.shape[:2], x.shape[-1]), points[..., None, :])
    unmoved = torch.isclose(jacobians[:, 1:], jacobians[:, :1], rtol=1e-9, atol=0).all(-1).all(0)
    linear = torch.zeros(len(unmoved), dtype=torch.bool)
    for index in range(len(linear)):
        linear[index] = unmoved[index, index] & unmoved[index, linear].all()
    return linear


def _vague(equation: GeneratingEquation, x: Tensor, free: Tensor, loss: float) -> Tensor:
    """The parameters whose standard errors are over a third of their values, as in a term that has strayed."""
    _, jacobian, _ = equation.linearise(x, x.new_zeros(x.shape[-1]), free[None])
    relative = jacobian * free[:, None] / math.sqrt(loss / x.shape[-1] + 1e-280)
    gram = relative @ relative.T
    gram += torch.diag(1e-12 * gram.diagonal() + 1e-6)
    return ~(torch.linalg.inv_ex(gram).inverse.diagonal() < 1 / 9)


def _redrawn(linear: Tensor, vague: Tensor, rng: np.random.Generator) -> Tensor:
    """(guess, parameter): which to redraw. Half of the guesses keep every parameter that the best fit has settled."""
    chosen = torch.as_tensor(rng.random((GUESSES, len(linear))) < rng.uniform(0.2, 1.2, (GUESSES, 1)))
    chosen[::2] &= vague
    return chosen & ~linear


def _guesses(
    equation: GeneratingEquation, x: np.ndarray, best: Tensor, redrawn: Tensor, rng: np.random.Generator
) -> Tensor:
    """Copies of `best`, with some parameters redrawn as a place, a width or a rate along a column."""
    shape = redrawn.shape
    column = rng.integers(len(x), size=(GUESSES, 1))
    place = x[column, rng.integers(x.shape[-1], size=shape)]
    width = np.ptp(x, axis=-1)[column] * (min(x.shape[-1], SCREEN_ROWS) / 2) ** -rng.random(shape)
    values = torch.as_tensor(np.choose(rng.choice(3, shape, p=[0.4, 0.35, 0.25]), [place, width, math.pi / width]))
    free = torch.stack([t.inv(value) for t, value in zip(equation.transforms, values.T, strict=True)], dim=-1)
    redrawn = redrawn & free.isfinite()
    return torch.where(redrawn, free, best)[redrawn.any(-1)]


def _look(equation: GeneratingEquation, x: Tensor, y: Tensor, free: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
    """The guesses with their linear parameters at their best values, and the sums of squares there."""
    # Solved from zero, because a step from a coefficient that has strayed to 1e20 is all rounding error.
    value, jacobian, _ = equation.linearise(x, y.new_zeros(len(free), len(y)), free.masked_fill(linear, 0.0)[:, None])
    basis = jacobian[:, linear]
    gram = basis @ basis.mT
    gram += torch.diag_embed((1e-9 * gram.diagonal(dim1=-2, dim2=-1)).clamp(min=1e-280))
    step = solve(gram, (basis @ (y - value)[..., None])[..., 0])
    free = free.clone()
    free[:, linear] = torch.where(basis.any(-1), step, free[:, linear])
    return free, (y - value - (step[:, None] @ basis)[:, 0]).square().sum(-1).nan_to_num(math.inf, math.inf)
