"""The best fit at each place of a change point.

No noise pins a change point down between two neighbouring rows, so it has no column in the fiducial Jacobian and is
weighed by length alone. Within each cell between rows the other parameters are regular, so a proposal that picks a
cell, and then a t law about that cell's best fit, is close to the whole density.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.search.profile import Surface
from efi_lightning.inference.search.thresholds import Threshold

SCAN_CELLS, PROPOSAL_CELLS = 128, 2048  # that are fitted at once: in one zoom, and for the proposal
NEGLIGIBLE_FALL = 14.0  # a fall in log likelihood
FREEDOM = 5.0  # of the t law in each cell, whose tails must outlast the density's


class Cells:
    """A grid over the change points, with a best fit in each cell that matters, and the proposal made from them.

    Points are free values, but for the change points, which are in their own units.
    """

    def __init__(
        self,
        surface: Surface,
        coordinates: Any,
        best: Tensor,
        thresholds: list[Threshold],
        curvature: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        """`coordinates` can `unconstrain` the surface's points to the proposal's, and `constrain` them back.

        `curvature` gives a better `gram` and `unit` at some points than the surface's objective does.
        """
        self.surface, self.coordinates, self.thresholds, self._curvature = surface, coordinates, thresholds, curvature
        self.indices, self.smooth = [threshold.index for threshold in thresholds], ~surface.held
        self.best, self.loss = best, math.inf
        self._fit(best[None, self.indices])
        region = self.surface.region
        self.breaks = [one.breaks.clamp(region.low[one.index], region.high[one.index]).unique() for one in thresholds]
        for _ in range(4):
            before = self.loss
            spans = [self._zoom(axis) for axis in range(len(thresholds))]
            if len(spans) == 1 or self.loss > before - 0.01:
                break
        self.edges = [_thinned(span, int(PROPOSAL_CELLS ** (1 / len(spans)))) for span in spans]
        self._fit_all()

    def _fit(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        starts = self.best.repeat(len(positions), 1)
        starts[:, self.indices] = positions
        points, local = self.surface.minimise(starts, sweeps=25)
        if local.loss.min() < self.loss:
            self.best, self.loss = points[int(local.loss.argmin())], float(local.loss.min())
        return points, local.loss, local.gram, local.unit

    def _zoom(self, axis: int) -> Tensor:
        """The breaks of one change point that span all its plausible values, with the others at their best."""
        span = self.breaks[axis]
        while True:
            edges = _thinned(span, SCAN_CELLS)
            positions = self.best[self.indices].repeat(len(edges) - 1, 1)
            positions[:, axis] = (edges[1:] + edges[:-1]) / 2
            losses = self._fit(positions)[1]
            kept = (losses <= losses.min() + NEGLIGIBLE_FALL * len(self.indices)).nonzero()[:, 0]
            low, high = edges[max(int(kept[0]) - 1, 0)], edges[min(int(kept[-1]) + 2, len(edges) - 1)]
            narrower = span[(span >= low) & (span <= high)]
            if len(edges) == len(span) or len(narrower) > len(span) / 2:
                return narrower
            span = narrower

    def _fit_all(self) -> None:
        self.shape = [len(edges) - 1 for edges in self.edges]
        grid = torch.tensor(list(itertools.product(*map(range, self.shape))))
        self.low, self.high = (
            torch.stack([edges[grid[:, axis] + side] for axis, edges in enumerate(self.edges)], -1) for side in (0, 1)
        )
        points, losses, gram, unit = self._fit((self.low + self.high) / 2)
        if self._curvature is not None:
            gram, unit = self._curvature(points)
        with torch.enable_grad():
            free = self.coordinates.unconstrain(points).requires_grad_()
            (rate,) = torch.autograd.grad(self.coordinates.constrain(free).sum(), free)
        gram, unit = gram[:, self.smooth][:, :, self.smooth], (unit / rate)[:, self.smooth]
        values, vectors = torch.linalg.eigh(gram.nan_to_num(0.0))
        # A cell that leaves too few rows on one side to fit them has no fiducial mass.
        self.usable = (values[:, 0] > 1e-13) & losses.isfinite()
        values = values.clamp(min=1e-13)
        self.means, self.roots = free.detach(), unit[..., None] * vectors / values.sqrt()[:, None]
        self.inverses = (vectors * values.sqrt()[:, None]).mT / unit[:, None]
        self.log_sizes = unit.abs().log().sum(-1) - values.log().sum(-1) / 2
        self.log_widths = (self.high - self.low).log().sum(-1)
        log_masses = (self.log_widths - losses).masked_fill(~self.usable, -math.inf)
        self.shares = 0.9 * log_masses.softmax(0) + 0.1 * (log_masses / 2).softmax(0)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        cells, size = torch.as_tensor(rng.choice(len(self.shares), count, p=self.shares.numpy())), len(self.roots[0])
        noise = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        points = self.means[cells]
        points[:, self.smooth] += (self.roots[cells] @ torch.as_tensor(noise)[..., None])[..., 0]
        along = torch.as_tensor(rng.random((count, len(self.indices))))
        points[:, self.indices] = torch.lerp(self.low[cells], self.high[cells], along)
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        """The proposal's log density, (point,), up to a constant."""
        cells = torch.zeros(len(points), dtype=torch.long)
        for index, edges, count in zip(self.indices, self.edges, self.shape, strict=True):
            cells = cells * count + (torch.searchsorted(edges, points[:, index].contiguous()) - 1).clamp(0, count - 1)
        distance = (self.inverses[cells] @ (points - self.means[cells])[:, self.smooth, None]).square().sum((1, 2))
        tail = (FREEDOM + len(self.roots[0])) / 2 * torch.log1p(distance / FREEDOM)
        return (self.shares.log() - self.log_widths - self.log_sizes)[cells] - tail


def _thinned(breaks: Tensor, most: int) -> Tensor:
    return breaks[torch.linspace(0, len(breaks) - 1, min(most + 1, len(breaks)), dtype=torch.float64).round().long()]
