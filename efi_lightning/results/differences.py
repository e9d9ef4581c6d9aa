"""The contrast of coefficients that a difference of means comes down to, where there is one.

Both are zero together, so they have one p-value. It is taken from the contrast, whose tails are the nearer to normal.
"""

from functools import partial

import numpy as np
import torch

from efi_lightning.core.design import Equation
from efi_lightning.results.grid import is_sum_of_terms
from efi_lightning.results.law import Sample, Theta

_ROUNDING = 1e-6  # slopes are differenced


def on_link_scale(later: Equation, earlier: Equation, reading: str, sample: Sample) -> np.ndarray | None:
    """Its draws, if every row's predictor changes by a positive multiple of one contrast and nothing else does."""
    if not is_sum_of_terms(later, reading) or len(later.levels) > 2:
        return None
    if not all(torch.equal(*pair) for pair in zip(_others(later), _others(earlier), strict=True)):
        return None
    steps = (later.x - earlier.x).numpy()
    # Averages of equal columns may differ in their last digits.
    moves = (np.abs(steps) > 1e-12 * np.abs(later.x.numpy())).any(axis=0)
    names, steps = [name for name, moved in zip(later.names, moves, strict=True) if moved], steps[:, moves]
    if names and set(names) <= set(later.fixed):
        return np.full(len(sample), np.nan)  # It was assumed, so it has no test.
    if not names or not set(names) <= set(sample.theta):
        return None
    sizes = np.abs(steps).sum(axis=1, keepdims=True)
    directions = steps[sizes[:, 0] > 0] / sizes[sizes[:, 0] > 0]
    if not np.allclose(directions, directions[0], rtol=_ROUNDING, atol=0):
        return None
    return sample.map(partial(_combined, dict(zip(names, directions[0], strict=True))))


def _others(equation: Equation) -> list[torch.Tensor]:
    """What else the mean may depend on. A random slope's column matters to an average over the groups."""
    parts = [own.x for own in equation.submodels.values()] + [group.x for group in equation.groups]
    return [part.float() for part in (*parts, *([] if equation.offset is None else [equation.offset]))]


def _combined(weights: dict[str, float], theta: Theta) -> np.ndarray:
    return np.sum([weight * theta[name].numpy() for name, weight in weights.items()], axis=0)
