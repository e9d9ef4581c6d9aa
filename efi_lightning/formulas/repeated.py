"""What formulaic's transforms would learn from a column if its rows were repeated, without repeating them."""

from typing import Any

import numpy as np


def learned_state(name: str, x: np.ndarray, counts: np.ndarray, settings: dict[str, Any]) -> dict[str, Any]:
    """The state of the transform `name` under its `settings`, defaults included. Other parts it learns as usual."""
    if name == "poly":
        return {} if settings["raw"] else _recurrence(x, counts, settings["degree"])
    if name == "bs":
        return _knots(x, counts, settings)
    if name == "ns":
        places = np.arange(1, settings["df"]) / settings["df"]
        return {} if len(settings["knots"]) else {"knots": _quantiles(x, counts, places)}
    state: dict[str, Any] = {}
    centre = settings.get("center", True)
    if centre is True:
        centre = state["center"] = np.average(x, weights=counts)
    if settings.get("scale", settings.get("rescale")) is True:
        state["scale"] = np.sqrt(counts @ (x - centre) ** 2 / (counts.sum() - settings["ddof"]))
    return state


def _recurrence(x: np.ndarray, counts: np.ndarray, degree: int) -> dict[str, Any]:
    """The three-term recurrence of the polynomials that are orthogonal under these counts."""
    alpha, norms = {}, {}
    older, polynomial = np.zeros_like(x), np.ones_like(x)
    for order in range(degree + 1):
        norms[order] = counts @ polynomial**2
        alpha[order] = counts @ (x * polynomial**2) / norms[order]
        beta = norms[order] / norms[order - 1] if order else 0.0
        older, polynomial = polynomial, (x - alpha[order]) * polynomial - beta * older
    return {"alpha": alpha, "norms2": norms}


def _knots(x: np.ndarray, counts: np.ndarray, settings: dict[str, Any]) -> dict[str, Any]:
    inner = (settings["df"] or 0) - settings["degree"] - bool(settings["include_intercept"])
    low = x.min() if settings["lower_bound"] is None else settings["lower_bound"]
    high = x.max() if settings["upper_bound"] is None else settings["upper_bound"]
    within = ((x >= low) & (x <= high)) | (settings["extrapolation"] == "extend")
    if inner <= 0 or not within.any():
        return {}
    knots = [low, *_quantiles(x[within], counts[within], np.linspace(0, 1, inner + 2)[1:-1]), high]
    return {"knots": np.pad(knots, settings["degree"], mode="edge").tolist()}


def _quantiles(x: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """NumPy's, which interpolate between the two rows on either side of each place."""
    order = np.argsort(x)
    values, ends = x[order], np.cumsum(counts[order])
    places = shares * (ends[-1] - 1)
    below, above = (values[np.searchsorted(ends, row, side="right")] for row in (np.floor(places), np.ceil(places)))
    return below + places % 1 * (above - below)
