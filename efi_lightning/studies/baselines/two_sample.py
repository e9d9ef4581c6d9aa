"""Intervals for the difference of two normal means with unequal variances."""

import numpy as np

from efi_lightning.studies.answers import Answer, Case
from efi_lightning.studies.baselines.laws import location

BEHRENS_FISHER_DRAWS = 100_000


def _moments(case: Case) -> tuple[float, np.ndarray, np.ndarray]:
    """The difference of the means, and each mean's variance and degrees of freedom."""
    (data,) = case.design
    groups = [data.y[member > 0, 0].numpy() for member in data.x.T]
    variances = np.array([group.var(ddof=1) / len(group) for group in groups])
    return groups[1].mean() - groups[0].mean(), variances, np.array([len(group) - 1 for group in groups])


def behrens_fisher(case: Case) -> Answer:
    """The difference of two scaled t variables, by simulation."""
    difference, variances, freedom = _moments(case)
    pivots = case.rng.standard_t(freedom, (BEHRENS_FISHER_DRAWS, 2))
    return Answer({"difference": difference + pivots @ np.sqrt(variances)})


def welch(case: Case) -> Answer:
    difference, variances, freedom = _moments(case)
    pooled = variances.sum() ** 2 / (variances**2 / freedom).sum()
    return Answer({"difference": location(difference, np.sqrt(variances.sum()), pooled)})


def hsu_scheffe(case: Case) -> Answer:
    """Welch's statistic with the degrees of freedom of the smaller group."""
    difference, variances, freedom = _moments(case)
    return Answer({"difference": location(difference, np.sqrt(variances.sum()), freedom.min())})
