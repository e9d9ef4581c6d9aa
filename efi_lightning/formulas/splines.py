"""Natural cubic splines: R's `ns`, and the basis of a penalised smooth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import interpolate, linalg


def natural_spline(
    x: np.ndarray,
    df: int = 1,
    knots: Sequence[float] = (),
    _state: dict[str, Any] | None = None,
) -> dict[int, np.ndarray]:
    """The columns of R's `splines::ns`, which are straight beyond the range of the fitted rows."""
    state = {} if _state is None else _state
    if "knots" not in state:
        state["knots"] = np.sort(knots) if len(knots) else np.quantile(x, np.arange(1, df) / df)
    low, high = state.setdefault("ends", (x.min(), x.max()))
    if not (np.diff([low, *state["knots"], high]) > 0).all():
        raise ValueError("its knots must differ, and lie inside the range of the values. Lower df, or give knots.")
    whole = np.concatenate([[low] * 4, state["knots"], [high] * 4])
    spline = interpolate.BSpline(whole, np.eye(len(whole) - 4)[:, 1:], 3)
    unbent = linalg.qr(spline([low, high], 2).T)[0][:, 2:]
    return dict(enumerate((_straight_beyond(spline, x, low, high) @ unbent).T, 1))


def learn_smooth(x: np.ndarray, counts: np.ndarray, size: int) -> dict[str, Any]:
    """A spline with `size` knots, as a line and `size` − 2 *wiggles*.

    The sum of the wiggles' squared coefficients is proportional to the integral of the squared second derivative. On
    these rows they are orthogonal to the line and to each other, the smoothest first, with a mean square of 1 in all.
    """
    knots = np.quantile(np.unique(x), np.linspace(0, 1, size))
    steps = np.diff(knots) / np.ptp(knots)
    # The inner knots' second derivatives γ satisfy `differences @ values = mass @ γ`, and the penalty is γᵀ mass γ.
    differences = np.diff(np.diff(np.eye(size), axis=0) / steps[:, None], axis=0)
    mass = np.diag((steps[:-1] + steps[1:]) / 3) + np.diag(steps[1:-1] / 6, 1) + np.diag(steps[1:-1] / 6, -1)
    values = np.linalg.lstsq(differences, np.linalg.cholesky(mass), rcond=1e-15)[0]
    root, centre = np.sqrt(counts / counts.sum())[:, None], float(np.average(x, weights=counts))
    line = np.vander((knots - centre) / np.ptp(knots), 2)
    cardinal = root * wiggles(x, {"knots": knots, "values": np.eye(size)})
    values -= line @ np.linalg.lstsq(cardinal @ line, cardinal @ values)[0]
    _, lengths, axes = np.linalg.svd(np.linalg.qr(cardinal @ values, mode="r"))
    values = values @ axes.T / np.linalg.norm(lengths)
    return {"knots": knots.tolist(), "centre": centre, "values": (values * np.where(values[0] < 0, -1, 1)).tolist()}


def wiggles(x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """(row, wiggle)."""
    knots = state["knots"]
    return _straight_beyond(interpolate.CubicSpline(knots, state["values"], bc_type="natural"), x, knots[0], knots[-1])


def _straight_beyond(spline: Any, x: np.ndarray, low: float, high: float) -> np.ndarray:
    inside = x.clip(low, high)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)
