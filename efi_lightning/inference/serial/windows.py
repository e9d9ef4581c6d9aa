"""Each row's *window*: the earlier rows that its error depends on.

An error less its regression on its window, over what is left of its sd, is an independent standard normal value: the
row's innovation. Its weights on the row and the window are the *taps*. Rows whose windows look alike share them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.linalg import lapack
from torch import Tensor

MOST_GAPS = 200  # distinct ones, beyond which they are interpolated
PIECE, NODES = 0.5, 7  # of the log gap, and the nodes in each such piece: the relative error is then about 1e-9


@dataclass(frozen=True)
class Windows:
    """Attributes:
    sources: (entry, 1 + widest), a row and then its window, the latest first, padded with −1. There is an entry for
        each row, in the rows' order, unless `shares` says otherwise.
    keys: Likewise, what the covariance depends on, such as how long before the row each was seen.
    shares: (entry,), where a row's taps are interpolated between those of several entries.
    """

    sources: np.ndarray
    keys: np.ndarray
    shares: np.ndarray | None = None

    @classmethod
    def of(cls, order: np.ndarray, widths: np.ndarray, keys: np.ndarray, relative: bool) -> "Windows":
        """`order` lists the rows series by series, and `widths` and `keys` are in that order.

        With `relative`, only the differences of the keys matter.
        """
        back = np.arange(widths.max(initial=0) + 1)
        inside, places = back <= widths[:, None], (np.arange(len(order))[:, None] - back).clip(0)
        own = keys[:, None] - keys[places] if relative else keys[places]
        rows = np.argsort(order)
        return cls(np.where(inside, order[places], -1)[rows], np.where(inside, own, -1.0)[rows])

    def interpolated(self) -> "Windows":
        """For windows of one row at very many distinct gaps: the same sums over the rows, from a few gaps."""
        later = self.sources[:, -1] >= 0
        if self.keys.shape[1] != 2 or len(np.unique(self.keys[:, 1])) <= MOST_GAPS:
            return self
        piece, within = np.divmod(np.log(self.keys[later, 1]) / PIECE, 1)
        nodes = (1 - np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)) / 2
        shares = np.vander(2 * within - 1, NODES) @ np.linalg.inv(np.vander(2 * nodes - 1))
        gaps = np.exp((piece[:, None] + nodes) * PIECE).ravel()
        return Windows(
            np.concatenate([self.sources[~later], self.sources[later].repeat(NODES, axis=0)]),
            np.concatenate([self.keys[~later], np.column_stack([0 * gaps, gaps])]),
            np.concatenate([np.ones((~later).sum()), shares.ravel()]),
        )

    @cached_property
    def _distinct(self) -> tuple[list[Tensor], np.ndarray]:
        widths, patterns, first = (self.sources >= 0).sum(1), [], 0
        taps = np.full(self.sources.shape, -1)
        for width in np.unique(widths):
            rows, keys = widths == width, self.keys[widths == width, :width]
            codes = pd.DataFrame(keys).groupby(list(range(width)), sort=False).ngroup().to_numpy()
            patterns.append(torch.from_numpy(keys[np.unique(codes, return_index=True)[1]]))
            taps[rows, :width] = first + codes[:, None] * width + np.arange(width)
            first += patterns[-1].numel()
        return patterns, np.where(taps < 0, first, taps)

    @property
    def patterns(self) -> list[Tensor]:
        """For each width, the distinct keys, (pattern, 1 + width)."""
        return self._distinct[0]

    @property
    def places(self) -> np.ndarray:
        """As `sources`: each tap's place among those of all the patterns, which end with a 0 for the padding."""
        return self._distinct[1]

    def take(self, rows: np.ndarray) -> "Windows":
        return replace(self, sources=self.sources[rows], keys=self.keys[rows])

    def whiten(self, taps: Tensor, errors: Tensor) -> Tensor:
        """The innovations, (..., point, row), from taps (point, tap) and errors of that shape."""
        pairs = zip(torch.from_numpy(self.places).T, torch.from_numpy(self.sources).T, strict=True)
        return sum(taps[:, places] * errors[..., sources] for places, sources in pairs)  # type: ignore[return-value]

    def log_scales(self, taps: Tensor) -> Tensor:
        """(point, row): the log of each innovation's slope in its own error."""
        return taps[:, torch.from_numpy(self.places[:, 0])].log()


def recur(band: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The u, (point, row), for which `Σ_k band[point, row, k] u[point, row − k] = values`.

    The band must be 0 where `row − k` is negative. All the points are then one banded triangular system.
    """
    flat = np.broadcast_to(band, (*values.shape, band.shape[-1])).reshape(-1, band.shape[-1])
    stored = np.zeros(flat.shape)
    for back in range(min(flat.shape)):
        stored[: len(flat) - back, back] = flat[back:, back]
    return lapack.dtbtrs(stored.T, values.reshape(-1, 1), uplo="L")[0].reshape(values.shape)
