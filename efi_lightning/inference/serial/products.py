"""The cross-products of whitened columns, at a cost for each point that does not grow with the rows.

A whitened row is a sum of the rows in its window, so its products are sums of fixed products, each times two taps.
Near a unit root those terms all but cancel, so each window is first written in differences.
"""

import copy
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.memory import require
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.blocks import Lower
from efi_lightning.inference.latent.elimination import Elimination, Outer, Precisions, factored
from efi_lightning.inference.latent.products import Products, as_tensor
from efi_lightning.inference.serial.windows import Windows

_FEWER = "Use fewer terms or groups, or a lower order."


class WhitenedElimination(Elimination):
    """`at` gives the elimination of one batch of points. No series may be divided among the leading groups.

    Args:
        fixed: As for `Products`.
    """

    def __init__(self, products: Products, fixed: Tensor, windows: Windows) -> None:
        super().__init__(products)
        layout, width = self.layout, self.size + 1
        require(32 * len(fixed) * width, f"Correlated errors beside {self.size:,} columns", _FEWER)
        outer = [layout.effects[at].matrix(products.columns[at]).toarray() for at in layout.rest]
        self.columns = np.column_stack([*outer, fixed.numpy(), *(products.columns[at].numpy() for at in layout.lead)])
        self.windows = windows = windows.interpolated()
        self._shares = np.ones(len(windows.sources)) if windows.shares is None else windows.shares
        firsts, codes = np.unique(windows.places[:, 0], return_inverse=True)
        self._firsts, self._counts = torch.from_numpy(firsts), torch.from_numpy(np.bincount(codes, self._shares))
        self._groups = layout.groups[layout.lead[0]] if layout.lead else 0
        self._sum_up(width)
        self.cells = self._groups * len(layout.lead) * width + width**2 + self._pairs.shape[1]

    def _sum_up(self, width: int) -> None:
        """A *slot* is a pair of taps of one pattern, and holds the sum of the products that they multiply."""
        windows, lead = self.windows, self.layout.lead
        index = self.layout.effects[lead[0]].index.numpy() if lead else None
        padded = np.vstack([self.columns, np.zeros(self.columns.shape[1])])
        order = np.argsort(windows.places[:, 0], kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(windows.places[order, 0])) + 1)
        slots = sum(int((windows.sources[run[0]] >= 0).sum()) ** 2 for run in runs)
        require(16 * slots * width**2, f"These errors' {len(runs):,} patterns of gaps", _FEWER)
        pairs, corners, borders = [], [], []
        for run in runs:
            size = int((windows.sources[run[0]] >= 0).sum())
            values, shares = padded[windows.sources[run, :size].T], self._shares[run, None]
            values[:-1] -= values[1:].copy()
            if index is not None:
                places = index[windows.sources[run, 0]], np.arange(len(run))
                totals = sparse.csr_array((shares[:, 0], places), (self._groups, len(run)))
            for one, other in zip(*np.tril_indices(size), strict=True):
                pairs.append(windows.places[run[0], [one, other]])
                first, second, half = values[one], values[other], 1 + (one == other)
                corner = (first[:, :width] * shares).T @ second[:, :width]
                corners.append((corner + corner.T).ravel() / half)
                if index is not None:
                    both = first[:, width:, None] * second[:, None] + second[:, width:, None] * first[:, None]
                    borders.append(sparse.coo_array((totals @ both.reshape(len(run), -1) / half).reshape(-1, 1)))
        self._pairs, self._corners = torch.tensor(np.transpose(pairs)), torch.tensor(np.array(corners))
        self._borders = as_tensor(sparse.hstack(borders)) if borders else None

    def at(self, taps: list[Tensor]) -> tuple[Self, Tensor]:
        """From the taps of each of `windows.patterns`. Also gives the log determinant of the whitening, (point,)."""
        own = torch.cat([part.flatten(1) for part in taps], dim=1)
        log_determinant = own[:, self._firsts].log() @ self._counts
        summed = torch.cat([part.cumsum(-1).flatten(1) for part in taps], dim=1)
        weights, width, lead = summed[:, self._pairs[0]] * summed[:, self._pairs[1]], self.size + 1, self.layout.lead
        found = copy.copy(self)
        found._corner = (weights @ self._corners).view(-1, width, width)
        if self._borders is not None:
            border = (self._borders @ weights.T).T.reshape(len(weights), self._groups, len(lead), -1)
            found._crossed = list(border[..., :width].unbind(2))
            found.within = {(a, b): border[:, :, i, width + j] for i, a in enumerate(lead) for j, b in enumerate(lead)}
        return found, log_determinant

    _corner: Tensor

    def lead_scores(self, root: Lower, outer: Tensor) -> list[Tensor]:
        weights = pad(-outer, (0, 1), value=1.0)[:, None]
        return blocks.forward(root, [(crossed * weights).sum(-1) for crossed in self._crossed])

    def _outer(self, inverse: Lower, precisions: Precisions, points: int) -> Outer:
        matrix = self._corner + torch.diag(pad(self._corner.new_ones(1), (self.size, 0)))
        for a, one in enumerate(self._crossed):
            for b, other in enumerate(self._crossed):
                matrix = matrix - (one * inverse[max(a, b)][min(a, b)][..., None]).mT @ other
        flat, width = matrix.flatten(1), self.size + 1
        for (a, b), precision in precisions.items():
            rows, columns = map(torch.from_numpy, self._diagonal(a, b))
            flat = flat.index_add(1, (rows * width + columns).to(flat.device), precision.expand(-1, len(rows)))
        return factored(flat.view_as(matrix))
