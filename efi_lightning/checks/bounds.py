"""The user's bounds, which truncate the fiducial law: draws outside them are dropped."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem
from efi_lightning.core.suggest import listing
from efi_lightning.exact.truncated import Truncated

LEAST_SHARE_INSIDE = 0.1  # of the law within the bounds, below which dropping draws is too wasteful
CONFLICT = 0.025  # with less than this within them, the data speak against the bounds


class Box:
    """A problem's bounds, as functions of draws (..., parameter)."""

    def __init__(self, problem: Problem) -> None:
        self.names = list(problem.bounds)
        self.columns = [problem.names.index(name) for name in self.names]
        self.low, self.high = np.array(list(problem.bounds.values()), dtype=float).T

    def holds(self, draws: np.ndarray) -> np.ndarray:
        values = draws[..., self.columns]
        return ((values >= self.low) & (values <= self.high)).all(-1)

    def within(self, density: Density, draws: np.ndarray) -> Density | None:
        """The truncated density, if the whole one can be evaluated. Its `draws` give the units of distance."""
        if type(density).log_prob is Density.log_prob or not hasattr(density, "covariance"):
            return None
        quartiles = np.quantile(draws[..., self.columns], [0.25, 0.75], axis=(0, 1))
        low, high, unit = map(torch.as_tensor, (self.low, self.high, np.ptp(quartiles, axis=0)))

        def excess(parameters: Tensor) -> Tensor:
            values = parameters[..., self.columns]
            return (torch.maximum(low - values, values - high).clamp(min=0) / unit).sum(-1)

        return Truncated(density, excess)

    def cut(self, outcome: Outcome) -> None:
        """Keep the draws within the bounds. What is left of a Markov chain is one for the truncated law.

        All chains are left as long as the shortest, so a chain that seldom comes inside shortens them all.
        """
        inside = self.holds(outcome.draws)
        kept = np.argsort(~inside, axis=1, kind="stable")[:, : inside.sum(1).min(), None]
        outcome.draws = np.take_along_axis(outcome.draws, kept, 1)
        if outcome.farther is not None:
            outcome.farther = np.take_along_axis(outcome.farther, kept, 1)
        for name, vector in outcome.unlisted.items():
            outcome.unlisted[name] = replace(vector, draws=np.take_along_axis(vector.draws, kept, 1))

    def conflict(self, share: float) -> list[str]:
        if not share < CONFLICT:
            return []
        amount = f"{math.floor(1000 * (1 - share)) / 10:g}%" if share else "all"
        return [
            f"The data speak against the bounds on {listing(self.names)}: without them, {amount} of the draws lie "
            "outside. The intervals are pressed against the bounds, and hold only if the bounds are certain."
        ]
