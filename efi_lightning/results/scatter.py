"""The points of the residual plots, few enough to keep with a run of any size."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from efi_lightning.core.residuals import Residuals

_MOST_POINTS = 500
_EXTREMES = 10


@dataclass
class Scatter:
    """A sample of the rows, with the most extreme ones and every doubtful one.

    Attributes:
        x: The fitted values, or the rows' numbers where the model has none.
        scores: The residuals as normal scores.
        expected: The normal quantile of each score's rank among all the rows.
        names: The names of the doubtful rows, which come first.
    """

    x_label: str
    x: list[float]
    scores: list[float]
    expected: list[float]
    names: list[str]

    @classmethod
    def of(
        cls, residuals: Residuals, doubtful: Mapping[int, str], frequencies: np.ndarray | None = None
    ) -> "Scatter | None":
        known = np.flatnonzero(np.isfinite(residuals.score))
        if not len(known):
            return None
        order = known[np.argsort(residuals.score[known])]
        expected = np.full(len(residuals.score), np.nan)
        counts = np.ones(len(order)) if frequencies is None else frequencies[order]
        expected[order] = special.ndtri((counts.cumsum() - counts / 2) / counts.sum())
        # Even steps through the ranks are a fair sample, and leave no gaps in the quantile plot.
        steps = np.linspace(0, len(order) - 1, min(len(order), _MOST_POINTS)).round().astype(int)
        named = [row for row in doubtful if row in known]
        rows = [*named, *np.setdiff1d([*order[steps], *order[:_EXTREMES], *order[-_EXTREMES:]], named).astype(int)]
        fitted = bool(np.isfinite(residuals.fitted[rows]).all() and np.ptp(residuals.fitted[rows]) > 0)
        x = residuals.fitted[rows] if fitted else np.array(rows) + 1.0
        label = "fitted value" if fitted else "place among the rows"
        names = [doubtful[row] for row in named]
        return cls(label, x.tolist(), residuals.score[rows].tolist(), expected[rows].tolist(), names)
