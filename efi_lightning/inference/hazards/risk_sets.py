"""Who was at risk at each event, and sums over them that take one pass over the rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.design import Equation
from efi_lightning.inference.laws.standard import LOG2_E

# Of the largest hazard. A smaller sum is worked out again on a scale of its own: it may have underflowed, or where rows
# are also taken away from a running sum, be mostly rounding.
LEAST_SUM, LEAST_DIFFERENCE = 1e-100, 1e-6


class Layer(NamedTuple):
    """Some of the events, on a scale of the hazards that suits them.

    Attributes:
        hazards: (point, row), each divided by the exponential of `shift`, (point, 1).
        totals: (point, event), the sums of those at risk. They are 1 where the event is not `own`.
    """

    hazards: Tensor
    shift: Tensor
    totals: Tensor
    own: Tensor


class RiskSets:
    """A *time* is a distinct time of an event within a stratum. Tied events are handled by Efron's rule.

    Values of rows, (..., row), come in the order `order`, which is by stratum and by exit, the latest first.

    Attributes:
        first, after: (row,). Each row is at risk at the times from `first`, and before `after`.
        events: (event,), their rows, by stratum and time.
        slots: (event,), their times' places.
        stop, strata: (row,).
    """

    def __init__(self, stop: np.ndarray, event: np.ndarray, entry: np.ndarray, strata: np.ndarray) -> None:
        distinct, rank = np.unique(stop, return_inverse=True)
        base = strata * (len(distinct) + 1)
        exits, entries = base + rank + 1, base + np.searchsorted(distinct, entry, side="right")
        order, times = np.argsort(-exits, kind="stable"), np.unique(exits[event])
        first, after = (np.searchsorted(times, keys[order], side="right") for keys in (entries, exits))
        events = np.flatnonzero(event[order])[::-1].copy()
        slots = after[events] - 1
        ties = np.bincount(slots)
        self.stop, self.strata, self.times = stop[order], strata[order], len(times)
        self.order, self.first, self.after, self.events, self.slots = map(
            torch.as_tensor, (order, first, after, events, slots)
        )
        self._last = torch.as_tensor(np.bincount(after, minlength=self.times + 1)[::-1].cumsum()[::-1][slots + 1] - 1)
        self._late = torch.as_tensor(np.flatnonzero(first)[np.argsort(-first[first > 0], kind="stable")])
        self._yet_to_enter = torch.as_tensor(
            np.bincount(first, minlength=self.times + 1)[::-1].cumsum()[::-1][slots + 1]
        )
        gone = (np.arange(len(slots)) - (ties.cumsum() - ties)[slots]) / ties[slots]
        self._gone = torch.as_tensor(gone) if gone.any() else None
        self._most_tied = ties.max(initial=1)

    @classmethod
    def of(cls, data: Equation, strata: np.ndarray | None = None) -> "RiskSets":
        """`strata` replace the equation's own."""
        stop = data.y[:, 0].numpy()
        event = np.ones(len(stop), bool) if data.limits is None else data.limits.high.isfinite().numpy()
        entry = np.full(len(stop), -np.inf) if data.window is None else data.window[:, 0].numpy()
        own = np.zeros(len(stop), int) if data.strata is None else data.strata.index.numpy()
        return cls(stop, event, entry, own if strata is None else strata)

    def _by_time(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], self.times).index_add(-1, self.slots, values)

    def at_risk(self, values: Tensor) -> Tensor:
        """(..., event): the sum over the rows at risk, less the share of its tied rows that Efron takes to be gone."""
        totals = _taken(values.cumsum(-1), self._last)
        if len(self._late):
            totals = totals - _taken(pad(_taken(values, self._late).cumsum(-1), (1, 0)), self._yet_to_enter)
        if self._gone is None:
            return totals
        return totals - self._gone * _taken(self._by_time(_taken(values, self.events)), self.slots)

    def while_at_risk(self, values: Tensor) -> Tensor:
        """(..., row), from (..., event): the transpose of `at_risk`."""
        running = pad(self._by_time(values).cumsum(-1), (1, 0))
        totals = _taken(running, self.after) - _taken(running, self.first)
        if self._gone is None:
            return totals
        return totals.index_add(-1, self.events, -_taken(self._by_time(self._gone * values), self.slots))

    def layers(self, predictor: Tensor) -> Iterator[Layer]:
        """Each event is in one. There is one layer, unless the hazards differ by many orders of magnitude."""
        least = (LEAST_DIFFERENCE if len(self._late) else LEAST_SUM) / self._most_tied
        kept, left = predictor, None
        while True:
            shift = kept.detach().amax(-1, keepdim=True).nan_to_num(math.nan, math.nan, 0.0)
            hazards = torch.add(-LOG2_E * shift, kept, alpha=LOG2_E).exp2_()
            totals = self.at_risk(hazards)
            if left is None and not totals.amin() < least:
                yield Layer(hazards, shift, totals, totals.new_ones((), dtype=torch.bool))
                return
            own = ~(totals < least) if left is None else left & ~(totals < least)
            yield Layer(hazards, shift, totals.where(own, 1.0), own)
            stuck, left = left is not None and not own.any(), ~own if left is None else left & ~own
            if stuck or not left.any():
                return
            kept = predictor.masked_fill(self.while_at_risk(left.double()) <= 0, -math.inf)

    def log_totals(self, predictor: Tensor) -> Tensor:
        """(point, event): the log of the hazard of all who were at risk."""
        parts = [(totals.log() + shift, own) for _, shift, totals, own in self.layers(predictor)]
        return torch.stack([logs * own for logs, own in parts]).sum(0) if len(parts) > 1 else parts[0][0]

    def moments(self, predictor: Tensor, x: Tensor, factors: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """Of the columns (column, row) among those at risk, weighted by their hazards.

        Gives their means, (point, column, event), and the sum of their covariances, each times its event's factor.
        """
        means, squares = x.new_zeros(()), x.new_zeros(())
        for hazards, _, totals, own in self.layers(predictor):
            inverse = own.double() / totals
            means = means + self.at_risk(hazards[:, None] * x) * inverse[:, None]
            squares = squares + (x * (hazards * self.while_at_risk(inverse * factors))[:, None]) @ x.T
        return means, squares - (means * factors) @ means.mT


def _taken(values: Tensor, places: Tensor) -> Tensor:
    return values.gather(-1, places.expand(*values.shape[:-1], -1))
