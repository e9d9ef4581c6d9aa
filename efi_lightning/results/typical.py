"""One value of θ that stands for the whole law, at which residuals are taken."""

import re

import numpy as np
import torch

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.models.base import Model
from efi_lightning.results.law import Law, Theta
from efi_lightning.results.prediction import predicted

_DRAWS = 400
_ROWS = 40
# In standard errors of the fitted values. Their medians over so few draws are themselves about 0.06 off.
_CLOSE = 0.15
_SPREAD = re.compile(r"(.*:)?(sigma(\[.*\])?|shape|precision)|zero|(sd|cor)_.+__.+|sd_(.*:)?s\(.+")


def typical_draw(law: Law, model: Model, design: Design) -> Theta:
    """The point whose fitted values are nearest to the medians of the draws' own.

    The mean of the draws is right for a linear predictor. Where the draws follow a curved ridge it may lie far off
    it, and so may their median, so a few points are tried, and then the draws themselves.
    """
    if not model.identified:  # No one point stands for such a law, so the model averages its fit over many.
        return law.sample(_DRAWS).theta
    draws = np.stack([values.ravel() for values in law.near.values()])
    low, median, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=1)
    symmetric = (np.abs(low + high - 2 * median) < 0.08 * (high - low)) & ~law.at_edge.any()
    vectors = {
        name: torch.from_numpy(vector.draws.mean(axis=(0, 1), dtype=np.float64))
        for name, vector in law.unlisted.items()
    }

    def theta(points: np.ndarray) -> Theta:
        listed = dict(zip(law.near, torch.tensor(points.T), strict=True))
        return listed | {name: vector.expand(len(points), -1) for name, vector in vectors.items()}

    with np.errstate(all="ignore"):
        if design[0].mean is None and model.reading.right != "columns":
            spreads = [_SPREAD.fullmatch(name) is not None for name in law.near]
            return theta(np.where(spreads, median, _central_mean(draws, median, high - low))[None])
        centre = np.where(symmetric, draws.mean(axis=1), median)
        if vectors:
            return theta(centre[None])
        one_sign = (draws > 0).all(axis=1) | (draws < 0).all(axis=1)
        geometric = np.where(one_sign & ~symmetric, np.sign(median) * np.exp(np.log(np.abs(draws)).mean(1)), centre)
        points = np.vstack([centre, geometric, median, draws[:, np.arange(_DRAWS) * law.size // _DRAWS].T])
        rows = design[0].take(slice(None, None, max(1, len(design[0].x) // _ROWS)))
        try:
            fitted = predicted(model, rows, theta(points)).reshape(len(points), -1)
        except InputError:
            return theta(centre[None])
        first, middle, third = np.quantile(fitted[3:], [0.16, 0.5, 0.84], axis=0)
        errors = np.where(third > first, 2 * (fitted - middle) / (third - first), 0)
        distance = np.nan_to_num(np.sqrt(np.mean(errors**2, axis=1)), nan=np.inf)
        best = int(np.argmin(np.maximum(distance, _CLOSE)))
        if best < 3:
            return theta(points[[best]])
        # A draw is chosen for its fitted values, and its other parameters, such as the noise's scale, may be far out.
        swapped = np.where(np.eye(len(median), dtype=bool), median, points[best])
        idle = np.isclose(predicted(model, rows, theta(swapped)).reshape(len(median), -1), fitted[best], 1e-12, 0)
        return theta(np.where(idle.all(axis=1), median, points[best])[None])


def _central_mean(draws: np.ndarray, median: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The mean of (parameter, draw) without the farthest draws. Unlike the medians, it keeps to any straight ridge."""
    distances = sum(
        np.square((each - at) / (width or 1)) for each, at, width in zip(draws, median, widths, strict=True)
    )
    kept = distances <= np.quantile(distances, 0.95)
    return draws @ (kept / kept.sum())
