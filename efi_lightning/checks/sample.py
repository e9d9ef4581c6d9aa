"""The rows on which a fit is judged, and the directions in which it has already followed them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.residuals import Residuals, scoring_noise
from efi_lightning.models.base import Model

MOST_NAMED = 3  # rows, in a warning
_MOST_ROWS, _RUN = 4000, 10  # a larger table is judged on runs of neighbouring rows
# Each effect of each group is a dense column, so many groups are judged on some of them, in about 20 ms.
_MOST_EFFECTS, _MOST_EFFECT_CELLS, _FEWEST_GROUPS = 240, 250_000, 30
_MOST_NUDGED = 40  # parameters, each of which costs one pass over the rows
_LARGEST_RESIDUAL = 1e6  # scores are clipped to this: still a gross outlier, but with a finite square


@dataclass(frozen=True)
class Sample:
    """A row with a frequency is here as often as it would be in the repeated table.

    Attributes:
        rows: Their places in the design.
        scores: (row,).
        directions: (row, direction), the ways in which the fit can move, each group's effects among them.
        shared: How many of those come first, and belong to no group.
        random: Whether the scores are drawn within ranges.
        total: How many rows there were to choose from.
    """

    rows: np.ndarray
    scores: np.ndarray
    directions: np.ndarray
    shared: int
    random: bool
    total: int

    def without(self, place: int) -> "Sample":
        kept = np.arange(len(self.rows)) != place
        return replace(self, rows=self.rows[kept], scores=self.scores[kept], directions=self.directions[kept])


def sample_of(model: Model, whole: Equation, theta: Mapping[str, Tensor], scores: np.ndarray, chance: float) -> Sample:
    """A row whose score has less than this `chance` of being the table's largest is never left out."""
    counts = np.where(np.isfinite(scores), 1 if whole.frequencies is None else whole.frequencies.numpy(), 0)
    rows = _chosen(whole, np.nan_to_num(scores), counts.astype(np.int64), chance)
    if not len(rows):
        return Sample(rows, scores[rows], np.empty((0, 0)), 0, False, 0)
    equation = replace(whole, frequencies=None).take(torch.from_numpy(rows))

    def residuals(theta: Mapping[str, Tensor], rng: np.random.Generator | None = None) -> Residuals:
        found = model.residuals((equation,), theta, rng or scoring_noise())
        assert found is not None
        return found

    here = residuals(theta)
    random = bool(np.mean(here.score != residuals(theta, np.random.default_rng(1)).score) > 0.99)
    names = [name for name, value in theta.items() if value.dim() == 1]
    slopes = {}
    if len(names) <= _MOST_NUDGED and (equation.mean is not None or model.reading.right == "columns"):
        for name in names:
            # The step is tiny because a parameter may be known to many digits, as a frequency or a date is.
            step = theta[name] * 1e-7 + 1e-300
            change = residuals({**theta, name: theta[name] + step}).fitted - here.fitted
            slopes[name] = np.where(np.abs(change) > 1e-13 * np.abs(here.fitted), change / float(step.mean()), 0)
    fixed = np.column_stack(list(slopes.values())) if slopes else equation.x.numpy()
    directions = np.column_stack([fixed, *(_effects(group, slopes) for group in equation.groups)])
    if equation.weights is not None:
        directions = directions * equation.weights.sqrt().numpy()[:, None]
    # Equal rows share a range, but each has its own place within it.
    chosen = scores[rows] if whole.frequencies is None else here.score
    directions = np.nan_to_num(directions, posinf=0, neginf=0)
    return Sample(
        rows, chosen.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL), directions, fixed.shape[1], random, int(counts.sum())
    )


def _chosen(equation: Equation, scores: np.ndarray, counts: np.ndarray, chance: float) -> np.ndarray:
    rng, most = np.random.default_rng(0), max(_MOST_ROWS, 3 * len(equation.names))
    sizes = np.abs(scores)
    farthest = np.argpartition(-sizes, min(MOST_NAMED, len(sizes) - 1))[:MOST_NAMED]
    farthest = farthest[(2 * counts.sum() * special.ndtr(-sizes[farthest]) < chance) & (counts[farthest] > 0)]
    if finest := max(equation.groups, key=lambda group: len(group.levels), default=None):
        width = sum(max(1, len(group.names)) for group in equation.groups if group.name == finest.name)
        index = finest.index.numpy()
        affordable = np.sqrt(_MOST_EFFECT_CELLS * len(finest.levels) / (width * max(1, counts.sum())))
        wanted = min(_MOST_EFFECTS // width, max(_FEWEST_GROUPS, int(affordable)))
        groups = np.union1d(rng.permutation(len(finest.levels))[:wanted], index[farthest])
        counts = counts * np.isin(index, groups)
    ends = np.cumsum(counts)
    if ends[-1] <= most:
        return np.repeat(np.arange(len(counts)), counts)
    if equation.frequencies is None:
        places = np.sort((rng.permutation(ends[-1] // _RUN)[: most // _RUN, None] * _RUN + np.arange(_RUN)), axis=None)
    else:
        places = (np.arange(most) + 0.5) * (ends[-1] / most)
    rows = np.searchsorted(ends, places, side="right")
    return np.sort(np.concatenate([rows, np.setdiff1d(farthest, rows)]))


def _effects(group: Grouping, slopes: Mapping[str, np.ndarray]) -> np.ndarray:
    """A column for each effect of each group. What is left beside them does not depend on how far they were shrunk.

    Args:
        slopes: Of the fitted values in each parameter, for a mean that is not linear.
    """
    present, index = np.unique(group.index.numpy(), return_inverse=True)
    x = group.x.numpy() if group.names else np.ones((len(index), 1))
    if group.parameter is not None:
        own = [slope for name, slope in slopes.items() if name.startswith(f"{group.parameter}:")]
        x = x * np.reshape(slopes.get(f"{group.parameter}:Intercept", sum(own)), (-1, 1))
    # A grouping that is crossed with the one that was sampled has too few rows here for its shrinkage to show.
    if len(present) * x.shape[1] > 2 * _MOST_EFFECTS or not x.any():
        return np.empty((len(index), 0))
    return (np.eye(len(present))[index][:, :, None] * x[:, None]).reshape(len(index), -1)
