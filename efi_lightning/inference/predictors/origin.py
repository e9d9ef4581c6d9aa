"""Random slopes of a column whose zero is far from its values, such as the year.

There the intercept and the slope are all but perfectly correlated, and a flat weight on their correlation would rule
out any sizeable spread of slopes. So the density is that of the same model with its zero moved near the rows, and each
draw is then carried back. A column whose zero is already near is left as it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Grouping
from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.predictors.layout import Effect, correlation_name

NEAR = 2.0  # standard deviations from the column's mean


def _distances(group: Grouping) -> Tensor:
    """How far each column's zero must move. That needs an intercept, which comes first."""
    mean, reach = group.x.mean(0), NEAR * group.x.std(0)
    return (mean - mean.clamp(-reach, reach)) * (reach > 0) * bool((group.x[:, 0] == 1).all())


def moved(groups: Sequence[Grouping]) -> tuple[Grouping, ...]:
    return tuple(replace(group, x=group.x - _distances(group)) for group in groups)


def carry_back(groups: Sequence[Grouping], outcome: Outcome) -> None:
    """From the effects of `moved(groups)` to those of `groups`, in place."""
    for group in groups:
        if not (distances := _distances(group).numpy()).any():
            continue
        effects = [Effect(group, at) for at in range(len(distances))]
        spreads = [outcome.names.index(effect.spread) for effect in effects]
        scales, matrix = outcome.draws[..., spreads], np.tile(np.eye(len(effects)), (*outcome.draws.shape[:2], 1, 1))
        pairs = {
            (a, b): outcome.names.index(correlation_name(group, b, a))
            for a, b in torch.tril_indices(matrix.shape[2], matrix.shape[3], -1).T.tolist()
        }
        for (a, b), at in pairs.items():
            matrix[..., a, b] = matrix[..., b, a] = outcome.draws[..., at]
        parts = np.append(1.0, -distances[1:]) * scales
        together = np.einsum("...ab,...b->...a", matrix, parts)
        outcome.draws[..., spreads[0]] = own = np.sqrt((together * parts).sum(-1))
        for a in range(1, len(effects)):
            outcome.draws[..., pairs[a, 0]] = together[..., a] / own
            outcome.unlisted[effects[0].vector].draws[:] -= distances[a] * outcome.unlisted[effects[a].vector].draws
