"""Draws of the baseline's cumulative hazard, which go with those of the coefficients.

Given the coefficients, the hazard that all at risk gather between two events is standard exponential. Each gap's is
split evenly between its two ends, so the law at any time lies midway between the least and the most that the events
allow. That is Jeffreys' rule for a Poisson count, and it leaves a band before the first event too.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK
from efi_lightning.inference.hazards.risk_sets import RiskSets

MOST_KNOTS, MOST_VALUES = 200, 600  # of a draw: for one stratum, and for them all
MOST_STRATA = 50


class Steps:
    """The knots at which the baseline is kept. Each is a time of events, and takes in those since the knot before.

    Attributes:
        starts, knots: (knot,), the first and the last of those times.
    """

    def __init__(self, sets: RiskSets) -> None:
        self.sets, self.strata = sets, int(sets.strata.max()) + 1
        times, own = sets.stop[sets.events.numpy()], sets.strata[sets.events.numpy()]
        distinct, ties = np.unique(times, return_counts=True)
        most = min(MOST_KNOTS, MOST_VALUES // self.strata)
        ends = np.arange(len(distinct))
        if len(distinct) > most:
            # Even in the events, with more at both ends, where a curve is least sure. A large tie stands alone.
            shares = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
            large = np.flatnonzero(ties > len(times) / most)
            ends = np.searchsorted(ties.cumsum(), shares * len(times)).clip(max=len(distinct) - 1)
            ends = np.unique(np.r_[ends, large, (large - 1).clip(min=0)])
        self.knots, self.starts = distinct[ends], distinct[np.r_[0, ends[:-1] + 1]]
        width = len(self.knots) + 1
        places = own * width + np.searchsorted(self.knots, times) + 1
        before = np.where(np.r_[False, own[1:] == own[:-1]], np.roll(places, 1), own * width)
        last = np.flatnonzero(np.r_[own[1:] != own[:-1], True])
        self._empty = np.setdiff1d(np.arange(self.strata), own)
        # Each half of a gap: where it is added, and which event's risk set it has.
        self._places = torch.as_tensor(np.r_[places, before, places[last], self._empty * width])
        self._sources = torch.as_tensor(
            np.r_[np.arange(len(own)), np.arange(len(own)), last, len(own) + np.arange(len(self._empty))]
        )

    def moments(self, predictor: Tensor) -> Tensor:
        """(point, 2, stratum × place): the log mean of each step, and the log shape of the gamma law that matches it.

        `predictor` is (point, row), in the table's order. A stratum with no event has all its rows at risk.
        """
        predictor, size = predictor[:, self.sets.order], self.strata * (len(self.knots) + 1)
        whole = [predictor[:, self.sets.strata == at].logsumexp(-1, keepdim=True) for at in self._empty]
        logs = -torch.cat([self.sets.log_totals(predictor), *whole], dim=-1)[:, self._sources]
        zeros = logs.new_zeros(len(logs), size)
        top = zeros.scatter_reduce(1, self._places.expand_as(logs), logs, "amax", include_self=False)
        ratios = (logs - top[:, self._places]).exp()
        first, second = (zeros.index_add(1, self._places, values / 2) for values in (ratios, ratios.square()))
        return torch.stack([top + first.log(), 2 * first.log() - second.log()], dim=1)

    def draw(self, predictor: Callable[[Tensor], Tensor], count: int, straight: Tensor | None) -> Tensor:
        """(draw, stratum, 1 + knot): the log cumulative hazard before the first knot, and from each one on.

        Args:
            predictor: From some of the draws' places to their predictors.
            straight: (draw, coefficient), where the moments are as good as linear in these.
        """
        rng, chosen = np.random.default_rng(0), torch.arange(count)
        if straight is not None:
            chosen = chosen[:: max(1, count // (8 * (straight.shape[1] + 1)))]
        step = max(1, CHUNK // len(self.sets.stop))
        moments = torch.cat([self.moments(predictor(part)) for part in chosen.split(step)])
        used = moments[0, 0].isfinite()
        moments = moments[..., used]
        if straight is not None:
            basis = torch.nn.functional.pad((straight - straight.mean(0)) / straight.std(0), (1, 0), value=1.0)
            moments = (basis @ torch.linalg.pinv(basis[chosen]) @ moments.flatten(1)).unflatten(1, (2, -1))
        mean, shape = moments.unbind(1)
        steps = mean.new_full((count, len(used)), -torch.inf)
        steps[:, used] = mean - shape + torch.as_tensor(rng.gamma(shape.exp().numpy())).log()
        return steps.unflatten(1, (self.strata, -1)).logcumsumexp(-1)
