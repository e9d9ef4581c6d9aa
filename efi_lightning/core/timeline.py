"""When each row was seen, and in which series."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

OFF_GRID = 0.03  # of a step: as far as rounding moves a time, such as a month that is written as 0.083 years


@dataclass(frozen=True)
class Timeline:
    """Attributes:
    name: What the time is called.
    time: (row,), in steps, or a visit's place in `visits`. NaN in a row to predict that has no time or no series.
    index: (row,), each row's place in `series`.
    series: The labels of the series in these rows. A single series has the empty label.
    visits: The labels of the times, where they are categories.
    origin, step: The time that is 0, and the length of a step, in the units of `name`.
    """

    name: str
    time: Tensor
    index: Tensor
    series: tuple[str, ...] = ("",)
    visits: tuple[str, ...] = ()
    origin: float = 0.0
    step: float = 1.0

    def take(self, rows: slice | Tensor) -> "Timeline":
        return replace(self, time=self.time[rows], index=self.index[rows])

    def order(self) -> np.ndarray:
        """The rows by series, and within each by time."""
        return np.lexsort([self.time.numpy(), self.index.numpy()])

    def gaps(self) -> np.ndarray:
        """In `order`, the time since the row before. NaN at the start of a series."""
        order = self.order()
        gaps = np.diff(self.time.numpy()[order], prepend=np.nan)
        return np.where(np.diff(self.index.numpy()[order], prepend=-1) == 0, gaps, np.nan)

    def elapsed(self) -> np.ndarray:
        """(row,): the time since its series began."""
        time, index = self.time.numpy(), self.index.numpy()
        first = np.full(len(self.series), np.inf)
        np.fmin.at(first, index, time)
        return time - first[index]

    def earlier(self, steps: int) -> np.ndarray:
        """(row,): the first row of the same series that lies so many whole steps before, or −1."""
        elapsed = self.elapsed().round()
        known = np.flatnonzero(np.isfinite(elapsed))
        found = np.full(len(elapsed), -1)
        if len(known):
            keys = self.index.numpy()[known] * (elapsed[known].max() + steps + 1) + elapsed[known]
            distinct, first = np.unique(keys, return_index=True)
            at = distinct.searchsorted(keys - steps)
            found[known] = np.where(distinct[at] == keys - steps, known[first[at]], -1)
        return found

    def followed_by(self, other: "Timeline") -> "Timeline":
        """These rows and then the other's, where series of one label are one series."""
        places = {label: place for place, label in enumerate(dict.fromkeys([*self.series, *other.series]))}
        moved = torch.tensor([places[label] for label in other.series], dtype=torch.long)[other.index]
        time, index = torch.cat([self.time, other.time]), torch.cat([self.index, moved])
        return replace(self, time=time, index=index, series=tuple(places))
