"""The origin of a correlated random slope's column.

A flat weight on the correlation of a slope with its intercept means something else at every origin. Far from the rows,
as with calendar years, it all but rules out a spread of slopes. So the density is that of the same model with its
origin at the middle of the rows, and each draw is then carried back to the user's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.predictors.layout import Effect, Layout, correlation_name


def _means(group: Grouping, data: Equation) -> Tensor:
    """(effect, effect): in the row of each parameter's intercept, the mean of each of its other columns."""
    effects, size = [Effect(group, at) for at in range(len(group.names))], len(group.names)
    times = group.x.new_ones(len(group.x)) if data.frequencies is None else data.frequencies
    means, middle = group.x.new_zeros(size, size), times @ group.x / times.sum()
    if Layout([group], known=data.fixed).known:  # A known value is at the user's origin.
        return means
    intercepts = {e.parameter: e.column for e in effects if (e.x == 1).all()}
    for effect in effects:
        if intercepts.get(effect.parameter, effect.column) != effect.column:
            means[intercepts[effect.parameter], effect.column] = middle[effect.column]
    return means


def centred(groups: Sequence[Grouping], data: Equation) -> tuple[Grouping, ...]:
    return tuple(replace(group, x=group.x - _means(group, data).sum(0)) for group in groups)


def carry_back(groups: Sequence[Grouping], data: Equation, outcome: Outcome) -> None:
    """From the effects of `centred(groups)` to those of `groups`, in place."""
    for group, means in ((group, _means(group, data).numpy()) for group in groups):
        if not means.any():
            continue
        effects = [Effect(group, at) for at in range(len(means))]
        spreads = [outcome.names.index(effect.spread) for effect in effects]
        later, earlier = torch.tril_indices(len(means), len(means), -1).tolist()
        pairs = [outcome.names.index(correlation_name(group, b, a)) for a, b in zip(later, earlier, strict=True)]
        matrix = np.tile(np.eye(len(means)), (*outcome.draws.shape[:2], 1, 1))
        matrix[..., later, earlier] = matrix[..., earlier, later] = outcome.draws[..., pairs]
        change = (np.eye(len(means)) - means) * outcome.draws[..., None, spreads]
        covariance = change @ matrix @ change.swapaxes(-1, -2)
        outcome.draws[..., spreads] = scales = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
        outcome.draws[..., pairs] = covariance[..., later, earlier] / (scales[..., later] * scales[..., earlier])
        for a, b in zip(*means.nonzero(), strict=True):
            outcome.unlisted[effects[a].vector].draws[:] -= means[a, b] * outcome.unlisted[effects[b].vector].draws
