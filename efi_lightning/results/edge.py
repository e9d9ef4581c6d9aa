"""Draws that lie at the edge of the parameters' space, and the limit of any function of them there."""

import numpy as np

# A function that moves by less than this share of its spread, on the way out, has settled.
_SETTLED = 0.05
# Equal steps, as a logarithm takes, lead to infinity. Steps that shrink faster than this do not.
_SLOWING = 0.9
_FEWEST_INSIDE = 20


def midway(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """A third point on the way out: the geometric mean, or the plain one across zero."""
    geometric = np.sign(far) * np.sqrt(np.abs(near)) * np.sqrt(np.abs(far))
    return np.where((near == far) | (np.sign(near) != np.sign(far)), near / 2 + far / 2, geometric)


def limit(stages: list[np.ndarray], at_edge: np.ndarray) -> np.ndarray:
    """A function's values, (draw, ...), with its limit in the draws at the edge.

    Args:
        stages: Its values near, midway and far along the way out, or one array if no draw is at the edge.
        at_edge: (draw,).
    """
    if len(stages) == 1:
        return stages[0]
    values = stages[0].astype(np.float64)
    near, middle, far = (stage[at_edge] for stage in stages)
    with np.errstate(all="ignore"):
        inside = values[~at_edge] if (~at_edge).sum() >= _FEWEST_INSIDE else values
        spread = np.nan_to_num(np.ptp(np.quantile(inside, [0.25, 0.75], axis=0), axis=0), nan=0.0)
        step = far - near
        moves = np.abs(step) > _SETTLED * spread + 1e-9 * np.abs(near)
        runs_off = moves & (np.abs(far - middle) >= _SLOWING * np.abs(middle - near))
        settled = np.where(np.abs(far) < np.abs(step), 0.0, far)
        values[at_edge] = np.select([np.isinf(far), np.isnan(far), runs_off], [far, near, step * np.inf], settled)
    return values
