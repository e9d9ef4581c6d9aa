"""What the estimator sees of a table: standard statistics of the whole, and a few channels for each row.

Each response is looked at twice: as it is, and compressed, as by a logarithm. Each view is standardised by its own
table's least-squares fit, so that the per-row network need not learn locations and scales.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_LAGS, _SIZE_LAGS = 8, 4  # of the residuals' autocorrelations, and of their sizes'
_LEVELS = (0.0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1.0)
_WAVES = 4  # cosines along the rows, which describe a trajectory
_MOST_COLUMNS = 32  # of the design's basis
_LARGEST = 1e12  # in the observed table's spreads. Its square is finite in single precision.
_TINY = 1e-6  # the spread of a table whose rows are all alike
_CELLS = 2**17  # worked on at once, to stay in the processor's cache


class Seen(NamedTuple):
    """`statistics` is (table, statistic) and `channels` is (table, row, channel), in single precision."""

    statistics: Tensor
    channels: Tensor


@dataclass(frozen=True)
class Layout:
    """The observed table, which sets the scales, and the design that all tables share.

    Attributes:
        y: (row, response).
        x: (row, column).
        groups: (grouping, row), each row's group.
    """

    y: np.ndarray
    x: np.ndarray
    groups: np.ndarray


class Features:
    """Attributes:
    basis: (row, column): orthogonal columns of mean square 1 that span the design, the intercept first.
    context: (row, column): what the per-row network knows of each row besides its response.
    """

    def __init__(self, layout: Layout) -> None:
        y, rows = torch.tensor(layout.y).T, len(layout.y)
        self._middle = y.median(1, keepdim=True).values
        self._spread = _or_one((y - self._middle).abs().mean(1, keepdim=True))
        # A response that is never negative is compressed from 0, and any other from its middle.
        positive = (y >= 0).all(1, keepdim=True)
        small = torch.where(y > 0, y, torch.nan).nanquantile(0.1, 1, keepdim=True).nan_to_num(1.0)
        self._origin, self._unit = torch.where(positive, 0, self._middle), torch.where(positive, small, self._spread)
        compressed = torch.asinh((y - self._origin) / self._unit)
        self._level, self._scale = compressed.mean(1, keepdim=True), _or_one(compressed.std(1, True, keepdim=True))
        self._basis = _basis(torch.tensor(layout.x))
        self.basis, place = self._basis.float(), (torch.arange(rows) + 0.5) / rows
        self._waves = torch.cos(torch.pi * place[:, None] * torch.arange(1, _WAVES + 1)) / rows
        self._groups = [torch.tensor(index) for index in layout.groups]
        # Where a series begins, its window holds no earlier rows of its own.
        first = [torch.arange(rows) == 0, *(index != index.roll(1) for index in self._groups)]
        self.context = torch.column_stack([self.basis[:, 1:], (place - 0.5) * 12**0.5, *first])

    def __call__(self, y: np.ndarray, own: np.ndarray) -> Seen:
        """From finite tables, (table, row, response), and the user's own statistics of them, (table, statistic)."""
        parts = [self._see(part) for part in torch.tensor(y).split(max(1, _CELLS // y[0].size))]
        statistics, channels = (torch.cat(part) for part in zip(*parts, strict=True))
        return Seen(torch.cat([statistics, torch.tensor(own).clamp(-_LARGEST, _LARGEST).float()], 1), channels)

    def labels(self, y: np.ndarray) -> list[str]:
        """What each standard statistic measures, in words."""
        found = self._statistics(*self._fitted(torch.tensor(y[None])))
        return [label for label, values in found for _ in range(values[0].numel())]

    def _see(self, y: Tensor) -> tuple[Tensor, Tensor]:
        views, coefficients, spread, residuals = fitted = self._fitted(y)
        statistics = torch.cat([values.flatten(1) for _, values in self._statistics(*fitted)], 1)
        level, compressed = views.chunk(2, 1)[1], residuals.chunk(2, 1)[1]
        means = [_group_means(compressed, index)[..., index] for index in self._groups]
        return statistics, soften(torch.cat([residuals, level, *means], 1)).mT.contiguous()

    def _fitted(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The views, (table, view, row), and their coefficients, residual spreads and standardised residuals."""
        plain = ((y.mT - self._middle) / self._spread).clamp(-_LARGEST, _LARGEST)
        compressed = (asinh(((y.mT - self._origin) / self._unit).clamp(-1e100, 1e100)) - self._level) / self._scale
        views = torch.cat([plain, compressed], 1).contiguous()
        coefficients = views @ self._basis / len(self._basis)
        residuals = (views - coefficients @ self._basis.T).float()
        spread = residuals.square().mean(-1, keepdim=True).sqrt() + _TINY
        return views.float(), coefficients.float(), spread, residuals / spread

    def _statistics(
        self, views: Tensor, coefficients: Tensor, spread: Tensor, residuals: Tensor
    ) -> Iterator[tuple[str, Tensor]]:
        rows, sizes = views.shape[-1], residuals.abs()
        size = sizes.mean(-1, keepdim=True)
        yield "level", coefficients[..., :1]
        yield "dependence on the predictors", coefficients[..., 1:]
        yield "spread", spread.log()
        yield "skewness", asinh((residuals.square() * residuals).mean(-1))
        yield "tail weight", size
        yield "quantiles", _quantiles(views.chunk(2, 1)[1])
        yield "residuals' quantiles", _quantiles(residuals.chunk(2, 1)[0])
        yield "dependence of the spread on the predictors", sizes @ self.basis[:, 1:] / rows
        yield "trend along the rows", residuals @ self._waves
        for lag in range(1, min(_LAGS, rows // 3) + 1):
            yield "autocorrelation", _lagged(residuals, residuals, lag)
        for lag in range(1, min(_SIZE_LAGS, rows // 3) + 1):
            yield "autocorrelation of the spread", _lagged(sizes - size, sizes - size, lag)
        yield "roughness", (residuals.diff().square().sum(-1) / rows + _TINY).log()
        for index in self._groups:
            means = _group_means(residuals, index)
            yield "spread between groups", (means.square().mean(-1) + _TINY).log()
            yield "spread within groups", ((residuals - means[..., index]).square().mean(-1) + _TINY).log()
        for one, other in combinations(residuals.unflatten(1, (2, -1)).unbind(2), 2):
            pairs = [_lagged(one, other, 0), _lagged(one, other, 1), _lagged(other, one, 1)]
            yield "correlation between the responses", torch.cat(pairs, 1)


def asinh(values: Tensor) -> Tensor:
    """Several times quicker on a CPU than torch's own, which is not vectorised."""
    sign = torch.where(values < 0, -1.0, 1.0)  # Unlike abs, this keeps the slope at 0.
    return sign * (sign * values + (values.square() + 1).sqrt()).log()


def soften(values: Tensor) -> Tensor:
    """Nearly the same within ±3, and logarithmic beyond, so that no wild table swamps a network."""
    return 3 * asinh(values / 3)


def _or_one(spread: Tensor) -> Tensor:
    return torch.where(spread > 0, spread, 1.0)


def _basis(x: Tensor) -> Tensor:
    rows = len(x)
    varying = x[:, (x != x[0]).any(0)]
    ones = torch.ones(rows, 1, dtype=x.dtype)
    if not varying.numel():
        return ones
    vectors, sizes, turn = torch.linalg.svd((varying - varying.mean(0)) / varying.std(0), full_matrices=False)
    kept = min(int((sizes > 1e-8 * sizes[0]).sum()), _MOST_COLUMNS, rows // 2)
    # Where all are kept, the basis that is nearest to the columns themselves.
    vectors = vectors @ turn if kept == varying.shape[1] else vectors[:, :kept]
    return torch.cat([ones, vectors * rows**0.5], 1)


def _quantiles(values: Tensor) -> Tensor:
    places = [round(level * (values.shape[-1] - 1)) for level in _LEVELS]
    return torch.from_numpy(np.sort(values.numpy())[..., places])  # NumPy sorts ten times as fast.


def _lagged(later: Tensor, earlier: Tensor, lag: int) -> Tensor:
    rows = later.shape[-1]
    return (later[..., lag:] * earlier[..., : rows - lag]).sum(-1) / rows


def _group_means(values: Tensor, index: Tensor) -> Tensor:
    counts = torch.bincount(index)
    return values.new_zeros(*values.shape[:-1], len(counts)).index_add_(-1, index, values) / counts.clamp(min=1)
