"""Whether the noise that the pilot imputes looks like the noise law, and is free of the predictors."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from efi_lightning.core.noise import Noise

MOST_POINTS = 400
ANDERSON_DARLING = 2.0  # exceeded by fewer than 1 in 200 well-specified fits that estimate a location
VISIBLE_GAP = 0.02  # between the distribution functions: a large table is not flagged for a trifle
OUTLIER_CHANCE = 0.002
PATTERN_SCORE = 4.0  # standard errors, which chance exceeds in 1 of 30,000 columns
VISIBLE_PATTERN = 0.1  # the correlation between neighbours


def rank_positions(values: Tensor) -> Tensor:
    """Each value's place among them all, as a probability."""
    return (values.argsort(stable=True).argsort().double() + 0.5) / len(values)


def noise_quantiles(quantile: Callable[[np.ndarray], ArrayLike], z: Tensor) -> np.ndarray:
    """(point, 2): quantiles of the noise law and of the imputed noise, both extremes included."""
    imputed = np.sort(z.numpy())
    ranks = np.unique(np.linspace(0, len(imputed) - 1, MOST_POINTS).round().astype(int))
    return np.column_stack([quantile((ranks + 0.5) / len(imputed)), imputed[ranks]])


def noise_warnings(noise: Noise, latent: Tensor) -> list[str]:
    ordered = torch.as_tensor(np.sort(noise.value(latent).numpy()))
    below, rows = noise.probability(ordered), len(latent)
    positions, tame = (np.arange(rows) + 0.5) / rows, below.clip(0.1 / rows, 1 - 0.1 / rows)
    statistic = -rows - 2 * positions @ (np.log(tame) + np.log1p(-tame[::-1]))
    misshapen = statistic > ANDERSON_DARLING and np.abs(below - positions).max() > VISIBLE_GAP
    # Where the support ends, the best fit may put a row right at that end.
    tails = {"lower_bound": below, "upper_bound": 1 - below}
    open_tails = [tail for bound, tail in tails.items() if not hasattr(noise.law.support, bound)]
    outliers = sum(int((2 * rows * tail < OUTLIER_CHANCE).sum()) for tail in open_tails)
    if not misshapen and not outliers:
        return []
    finding = "has the wrong shape or spread" if misshapen else f"is far out in the tail in {outliers} of {rows} rows"
    return [
        f"The data fit the model's noise law ({type(noise.law).__name__}) badly: the imputed noise {finding}. "
        "The intervals assume that law. Look at the Q-Q plot, check for wrong rows, and consider a transformed "
        "response or heavier tails (for a linear model, model=robust)."
    ]


def pattern_warnings(columns: Sequence[str], x: Tensor, latent: Tensor) -> list[str]:
    """Whether neighbours along a column have like noise, as they do under a wrong mean or at a poor local fit."""
    rows = len(latent)
    scores = torch.special.ndtri(rank_positions(latent))
    # Ties are shuffled, since a table may well be sorted by its response.
    shuffled = torch.randperm(rows, generator=torch.Generator().manual_seed(0))
    ordered = scores[shuffled[x[:, shuffled].argsort(dim=-1, stable=True)]]
    likeness = (ordered[:, 1:] * ordered[:, :-1]).sum(-1) / scores.square().sum()
    if not (likeness > max(PATTERN_SCORE / rows**0.5, VISIBLE_PATTERN)).any():
        return []
    return [
        f"The fit misses a pattern along '{columns[int(likeness.argmax())]}': neighbouring rows err the same way. "
        "The equation may be wrong, the rows may depend on each other, or the search may have stopped at a poor fit. "
        "Look at the fitted curve before using the intervals, and try a `start`."
    ]
