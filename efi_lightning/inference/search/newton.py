"""Newton's method for the maximum of a log density or a log likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK

Function = Callable[[Tensor], Tensor]
"""From points (point, parameter) to a value for each."""
Derivatives = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From a point and directions, (direction, parameter), to the gradient and minus the Hessian along those."""

NEWTON_STEPS = 60  # about ten are needed, unless a parameter is running off
SETTLED = 1e-4  # the squared length of the last step, in standard deviations
GRADIENT_SPACING = 5e-3  # of differences of the gradient, in standard deviations
VALUE_SPACING = 0.3  # of differences of the value, which must be wide enough to outweigh its rounding
LENGTHS = (1.0, 2.0, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6)  # of the line search, as shares of Newton's step
LEAST_CURVATURE = 0.02  # so a flat direction widens at most sevenfold in a step


class Mode(NamedTuple):
    """A maximum. With standard normal u, `free + u @ root` is the normal law that fits it there."""

    free: Tensor
    root: Tensor
    value: float
    converged: bool


def evaluate(function: Function, rows: int, points: Tensor) -> Tensor:
    """(point,): the function a few points at a time, with −∞ where it is not finite. A point costs `rows` values."""
    values = torch.cat([function(part) for part in points.split(max(1, CHUNK // rows))])
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)


def gradients(function: Function, rows: int, points: Tensor) -> Tensor:
    """The function's gradients, (point, parameter), by autograd."""
    with torch.enable_grad():
        leaves = [part.detach().requires_grad_() for part in points.split(max(1, CHUNK // rows))]
        return torch.cat([torch.autograd.grad(function(leaf).sum() + 0 * leaf.sum(), leaf)[0] for leaf in leaves])


def by_gradients(function: Function, rows: int, free: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """`Derivatives` from differences of the gradient."""
    slopes = gradients(function, rows, torch.cat([free[None], free + GRADIENT_SPACING * root])) @ root.T
    precision = (slopes[0] - slopes[1:]) / GRADIENT_SPACING
    return slopes[0], (precision + precision.T) / 2


def by_values(function: Function, rows: int, free: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """`Derivatives` from differences of the value, for a function of few parameters that has no gradient."""
    size, (first, second) = len(root), torch.tril_indices(len(root), len(root), -1)
    ways = VALUE_SPACING * torch.cat([root, root[first] + root[second]])
    values = evaluate(function, rows, free + torch.cat([0 * ways[:1], ways, -ways]))
    ahead, behind = (values[1:] - values[0]).chunk(2)
    bends = -(ahead + behind) / VALUE_SPACING**2
    precision = torch.diag(bends[:size])
    precision[first, second] = precision[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
    return (ahead - behind)[:size] / (2 * VALUE_SPACING), precision


def maximise(
    function: Function,
    rows: int,
    free: Tensor,
    root: Tensor,
    derivatives: Derivatives | None = None,
    steps: int = NEWTON_STEPS,
    tolerance: float = SETTLED,
    plateau: bool = False,
    longest: float = math.inf,
) -> Mode:
    """The maximum near `free`, with a line search, in coordinates that are whitened anew at each step.

    Args:
        root: A guess at the mode's own, whose rows are the directions that are searched.
        plateau: Stop where there is no more to gain, even if that is no peak.
        longest: A limit on any step and any axis, for a function that rounding spoils far out.
    """
    derivatives = derivatives or partial(by_gradients, function, rows)
    here, lengths = float(evaluate(function, rows, free[None])), free.new_tensor(LENGTHS)
    if not len(root):
        return Mode(free, root, here, True)
    for _ in range(steps):
        gradient, precision = derivatives(free, root)
        if not (precision.isfinite().all() and gradient.isfinite().all()):
            root = root / 10  # The differences may have reached past an edge.
            continue
        values, vectors = torch.linalg.eigh(precision)
        change = vectors.T * values.abs().clamp(LEAST_CURVATURE, 1e8).rsqrt()[:, None]
        root, gradient = change @ root, change @ gradient
        step = gradient @ root
        if math.isfinite(longest):
            step = step * min(1.0, longest / max(float(step.abs().max()), 1e-300))
            root = root / (root.norm(dim=-1, keepdim=True) / longest).clamp(min=1.0)
        # On a plateau the gradient vanishes too, but the curvature keeps falling.
        steady, rise = bool(((values > 0.6) & (values < 1.6)).all()), float(gradient @ gradient)
        if steady and rise < tolerance:
            return Mode(free, root, here, True)
        if plateau and rise < tolerance and values.min() > LEAST_CURVATURE:
            break
        trials = free + lengths[:, None] * step
        found = evaluate(function, rows, trials[:1])
        # A quadratic would gain half the rise. Only a step that gains much more or less is worth a search.
        gain = float(found) - here
        if rise > tolerance and not (gain > 0 if math.isfinite(longest) else 0.35 * rise < gain < 0.6 * rise):
            found = torch.cat([found, evaluate(function, rows, trials[1:])])
        if float(found.max()) > here:
            free, here = trials[int(found.argmax())], float(found.max())
        elif steady:
            return Mode(free, root, here, rise < max(0.05, 10 * tolerance))
    return Mode(free, root, here, False)


def inverse_root(jacobian: Tensor) -> Tensor:
    """Of `jacobian @ jacobianᵀ`, as `Mode.root` is laid out. A direction that it does not see gets a wide one."""
    lengths = jacobian.nan_to_num(0.0, 0.0, 0.0).norm(dim=-1).clamp(min=1e-60)
    triangle = torch.linalg.qr(jacobian.nan_to_num(0.0, 0.0, 0.0).T / lengths, mode="r").R
    _, values, directions = torch.linalg.svd(triangle)
    return (
        directions
        / torch.nn.functional.pad(values, (0, len(lengths) - len(values))).clamp(min=1e-11)[:, None]
        / lengths
    )


def holding(root: Tensor, place: int) -> Tensor:
    """A root of the normal law given one of its parameters."""
    across = torch.linalg.svd(root[:, place, None]).U[:, 1:].T @ root
    across[:, place] = 0
    return across
