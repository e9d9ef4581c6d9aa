"""The normal law of the coefficients and effects of a linear mixed model, given its spreads.

The largest grouping is eliminated group by group. That leaves a Schur complement on the *outer* unknowns, which are
the other groupings' effects and then the coefficients. Its entries are linear in the inverses of the groups' small
blocks and in the effects' precisions, so one product with a fixed matrix gives them for a whole batch of proposals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.blocks import Lower
from efi_lightning.inference.latent.products import FULL, Products, as_tensor
from efi_lightning.inference.predictors.layout import Spread

MOST_BATCHED = 120  # outer effects
MOST_PAIRS = 2**24
SPARSE_FACTOR = 0.03  # the share of entries below which a sparse factor is the quicker
Precisions = dict[tuple[int, int], Tensor]


@dataclass
class Outer:
    """The outer unknowns' law at each point of a batch.

    Attributes:
        log_root: (point,), half the log determinant of their precision.
        squares: (point,), the penalised sum of squares at their mean.
        draw: From noise (point, outer), their values.
        excess: Where the law is only close to the right one: from the noise and the values, how much the penalised
            sum of squares there exceeds `squares` plus that of the noise.
    """

    log_root: Tensor
    squares: Tensor
    draw: Callable[[Tensor], Tensor]
    excess: Callable[[Tensor, Tensor], Tensor] | None = None


class Elimination:
    """Batched and differentiable, for few outer unknowns.

    Attributes:
        size: The number of outer unknowns.
        cells: About how many values one point needs in memory.
    """

    differentiable = True

    def __init__(self, products: Products) -> None:
        self.products, self.layout, self.within = products, products.layout, products.within
        layout = self.layout
        self.sizes = [*(layout.groups[at] for at in layout.rest), len(products.corner) - 1]
        self.size = sum(self.sizes)
        self.cells = sum(layout.groups[at] for at in layout.lead) + self.size**2 // 8 + 1
        self._first = dict(zip(layout.rest, np.cumsum([0, *self.sizes]).tolist(), strict=False))
        # For each leading effect, its products with the outer unknowns and with y: (group, outer + 1).
        self._crossed = [self._beside(at) if layout.rest else products.border[at] for at in layout.lead]

    def _beside(self, effect: int) -> Tensor:
        return as_tensor(self._sparse_beside(effect))

    def _sparse_beside(self, effect: int) -> sparse.csr_array:
        parts = [self.products.block(effect, other) for other in self.layout.rest]
        return sparse.hstack([*parts, sparse.csr_array(self.products.border[effect].numpy())], format="csr")

    def _outer_products(self) -> sparse.csr_array:
        """Of the outer unknowns' columns and y. The last entry has 1 added, so that a perfect fit can be factored."""
        products, rest = self.products, self.layout.rest
        corner = products.corner.clone()
        corner[-1, -1] += 1
        last = sparse.csr_array(torch.cat([*(products.border[at] for at in rest), corner]).T.numpy())
        return sparse.vstack([*(self._sparse_beside(at) for at in rest), last], format="csr") if rest else last

    def _diagonal(self, a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the outer matrix at which two effects of one group meet."""
        groups = np.arange(self.layout.groups[a])
        return self._first[a] + groups, self._first[b] + groups

    def lead_root(self, precisions: Precisions) -> Lower:
        """The Cholesky factor of each leading group's precision, with entries (point, group)."""
        lead, within = self.layout.lead, self.within
        rows = [[within[a, b] + precisions.get((a, b), 0.0) for b in lead if b <= a] for a in lead]
        return blocks.cholesky(rows)

    def solve(self, spread: Spread) -> tuple[Lower, Outer]:
        precisions = spread.precisions()
        root = self.lead_root(precisions)
        return root, self._outer(blocks.inverse(root), self._of_rest(precisions), len(spread.log_weight))

    def _of_rest(self, precisions: Precisions) -> Precisions:
        return {pair: value for pair, value in precisions.items() if pair[0] in self._first}

    def log_root(self, spread: Spread, root: Lower, outer: Outer) -> Tensor:
        """What integrating out the effects and coefficients takes from the log density."""
        lead = blocks.log_root(root).sum(-1) if root else 0.0
        return spread.log_root(self.layout.groups) + lead + outer.log_root

    def lead_scores(self, root: Lower, outer: Tensor) -> list[Tensor]:
        """`Lᵀ` times the leading effects' mean, given the outer unknowns."""
        weights = torch.nn.functional.pad(-outer, (0, 1), value=1.0)
        totals = [(crossed @ weights.T).T if crossed.is_sparse else weights @ crossed.T for crossed in self._crossed]
        return blocks.forward(root, totals)

    def noise_for(self, outer: Outer, coefficients: Tensor) -> Tensor:
        """The last of the noise, which alone decides the coefficients, such that they come out as given."""
        size, zero = self.sizes[-1], coefficients.new_zeros(len(coefficients), self.size)
        ways = [zero, *(zero.index_fill(1, at, 1.0) for at in torch.arange(self.size - size, self.size))]
        drawn = torch.stack([outer.draw(way)[:, self.size - size :] for way in ways], dim=-1)
        return solve(drawn[..., 1:] - drawn[..., :1], coefficients - drawn[..., 0])

    def arrange(self, lead: Sequence[Tensor], outer: Tensor) -> tuple[list[Tensor], Tensor]:
        """The effects in the layout's order, and the coefficients."""
        *rest, coefficients = outer.split(self.sizes, dim=-1)
        found = dict(zip([*self.layout.lead, *self.layout.rest], [*lead, *rest], strict=True))
        return [found[at] for at in sorted(found)], coefficients

    @cached_property
    def _dense(self) -> tuple[Tensor, list[Tensor], Tensor]:
        """The matrix's lower triangle, what each leading block takes from it, and each entry's place in it."""
        rows, columns = torch.tril_indices(self.size + 1, self.size + 1)
        crossed = [matrix.to_dense() for matrix in self._crossed]
        pairs = [
            one[:, rows] * other[:, columns] + (one[:, columns] * other[:, rows] if b < a else 0)
            for a, one in enumerate(crossed)
            for b, other in enumerate(crossed[: a + 1])
        ]
        places = torch.empty(self.size + 1, self.size + 1, dtype=torch.long)
        places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
        return torch.from_numpy(self._outer_products().toarray())[rows, columns], pairs, places

    def _outer(self, inverse: Lower, precisions: Precisions, points: int) -> Outer:
        entries, pairs, places = self._dense
        entries = entries.expand(points, -1)
        for weights, pair in zip((entry for row in inverse for entry in row), pairs, strict=True):
            entries = torch.addmm(entries, weights, pair, alpha=-1)
        for (a, b), precision in precisions.items():
            at = places[self._diagonal(a, b)]
            entries = entries.index_add(1, at.to(entries.device), precision.expand(-1, len(at)))
        return _unrolled(entries, self.size) if self.size <= 3 else factored(entries[:, places])


def factored(matrix: Tensor) -> Outer:
    """From the lower triangle of the outer unknowns' products with each other and with y, whose own has 1 added."""
    whole, failed = torch.linalg.cholesky_ex(matrix)
    root, scores = whole[:, :-1, :-1], whole[:, -1, :-1]
    return Outer(
        root.diagonal(dim1=1, dim2=2).log().sum(-1).masked_fill(failed > 0, math.nan),
        whole[:, -1, -1].square() - 1,
        lambda noise: torch.linalg.solve_triangular(root.mT, (scores + noise)[..., None], upper=True)[..., 0],
    )


def _unrolled(entries: Tensor, size: int) -> Outer:
    values = iter(entries.T.contiguous())
    *root, last = blocks.cholesky([[next(values) for _ in range(row + 1)] for row in range(size + 1)])
    if not size:
        return Outer(torch.zeros_like(last[0]), last[0].square() - 1, lambda noise: noise)

    def draw(noise: Tensor) -> Tensor:
        return torch.stack(blocks.backward(root, [score + noise[:, at] for at, score in enumerate(last[:-1])]), dim=-1)

    return Outer(blocks.log_root(root), last[-1].square() - 1, draw)


class SparseElimination(Elimination):
    """One factor for each point, for many outer unknowns: dense if the groupings are crossed, sparse if nested."""

    differentiable = False

    def __init__(self, products: Products) -> None:
        super().__init__(products)
        width = self.size + 1
        crossed = [self._sparse_beside(at) for at in self.layout.lead]
        pairs = sparse.vstack(
            [
                _row_products(one, other) + _row_products(other, one) if b < a else _row_products(one, one)
                for a, one in enumerate(crossed)
                for b, other in enumerate(crossed[: a + 1])
            ],
            format="csr",
        )
        start = sparse.tril(self._outer_products()).tocoo()
        places = start.coords[0].astype(np.int64) * width + start.coords[1]
        terms = [(a, b) for a, b in products.within if a in self._first]
        meetings = [np.ravel_multi_index(self._diagonal(a, b), (width, width)) for a, b in terms]
        self._places = np.unique(np.concatenate([pairs.indices, places, *meetings]))
        self._meetings = {pair: self._places.searchsorted(at) for pair, at in zip(terms, meetings, strict=True)}
        self._start = np.zeros(len(self._places))
        self._start[self._places.searchsorted(places)] = start.data
        compact = (pairs.data, self._places.searchsorted(pairs.indices), pairs.indptr)
        self._pairs = sparse.csr_array(compact, (pairs.shape[0], len(self._places))).T
        self.crossing = len(self._places) > SPARSE_FACTOR * width**2
        if not self.crossing:
            self.cells += len(self._places) - self.size**2 // 8

    def entries(self, inverse: Lower, precisions: Precisions) -> np.ndarray:
        """(point, entry), of the Schur complement's lower triangle."""
        weights = torch.cat([entry for row in inverse for entry in row], dim=-1).numpy()
        entries = self._start - np.stack([self._pairs @ row for row in weights])
        for pair, precision in precisions.items():
            entries[:, self._meetings[pair]] += precision.numpy()
        return entries

    def _outer(self, inverse: Lower, precisions: Precisions, points: int) -> Outer:
        factors = [self.factor(entries) for entries in self.entries(inverse, precisions)]
        log_root, squares = torch.tensor([factor[:2] for factor in factors], dtype=torch.float64).T

        def draw(noise: Tensor) -> Tensor:
            return torch.from_numpy(np.stack([f[2](row) for f, row in zip(factors, noise.numpy(), strict=True)]))

        return Outer(log_root, squares, draw)

    def dense_root(self, entries: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the whole matrix, y included."""
        matrix = np.zeros((self.size + 1, self.size + 1))
        matrix.ravel()[self._places] = entries
        return linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T

    def factor(self, entries: np.ndarray) -> tuple[float, float, Callable[[np.ndarray], np.ndarray]]:
        """The fields of `Outer`, for one point."""
        try:
            if np.isfinite(entries).all():
                return (self._dense_factor if self.crossing else self._sparse_factor)(entries)
        except (linalg.LinAlgError, RuntimeError):  # rounding, at spreads that have no weight
            pass
        return math.nan, math.nan, lambda noise: noise

    def _dense_factor(self, entries: np.ndarray) -> tuple[float, float, Callable[[np.ndarray], np.ndarray]]:
        whole = self.dense_root(entries)

        def draw(noise: np.ndarray) -> np.ndarray:
            # With −1 for y, the whole factor serves, and no part of it has to be copied.
            vector = np.append(noise, -whole[-1, -1])
            return linalg.solve_triangular(whole.T, vector, check_finite=False)[:-1]

        return np.log(whole.diagonal()[:-1]).sum(), whole[-1, -1] ** 2 - 1, draw

    def _sparse_factor(self, entries: np.ndarray) -> tuple[float, float, Callable[[np.ndarray], np.ndarray]]:
        lower = sparse.csc_array((entries, np.divmod(self._places, self.size + 1)))
        whole = lower + sparse.tril(lower, -1).T
        right = whole[:-1, [-1]].toarray()[:, 0]
        factor = splu(whole[:-1, :-1].tocsc(), "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        pivots = factor.U.diagonal()
        if not (pivots > 0).all() or not np.array_equal(factor.perm_r, factor.perm_c):
            raise linalg.LinAlgError
        return (
            np.log(pivots).sum() / 2,
            whole[-1, -1] - 1 - right @ factor.solve(right),
            lambda noise: factor.solve(right + (factor.L @ (np.sqrt(pivots) * noise))[factor.perm_r]),
        )


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """For each row, the lower triangle of the outer product of its two versions, laid out as one long row."""
    (rows, width), counts = left.shape, np.diff(right.indptr)
    row = np.repeat(np.arange(rows), np.diff(left.indptr))
    repeats = counts[row]
    first = np.repeat(np.arange(left.nnz), repeats)
    second = np.arange(len(first)) - np.repeat(repeats.cumsum() - repeats - right.indptr[row], repeats)
    lower = left.indices[first] >= right.indices[second]
    first, second = first[lower], second[lower]
    places = left.indices[first].astype(np.int64) * width + right.indices[second]
    return sparse.csr_array((left.data[first] * right.data[second], (row[first], places)), (rows, width**2))


class FrozenElimination(Elimination):
    """The factor at one point serves them all, with one Newton step for the mean and `Outer.excess` for the error.

    Where the outer groups are many, their spreads hardly vary, and a proposal then costs no factorisation.
    """

    def __init__(self, exact: SparseElimination, spread: Spread) -> None:
        super().__init__(exact.products)
        self.cells -= self.size**2 // 8 - self.size
        precisions = spread.precisions()
        inverse = blocks.inverse(self.lead_root(precisions))
        (entries,) = exact.entries(inverse, self._of_rest(precisions))
        whole = torch.from_numpy(exact.dense_root(entries))
        self._root = whole[:-1, :-1].contiguous()
        self._mean = self._backward(whole[-1:, :-1])
        self._products = as_tensor(self._outer_products())
        self._turned = [matrix.T.coalesce() if matrix.is_sparse else matrix.T for matrix in self._crossed]

    def _backward(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, values, upper=False, left=False)

    def _outer(self, inverse: Lower, precisions: Precisions, points: int) -> Outer:
        def slopes(outer: Tensor) -> tuple[Tensor, Tensor]:
            """The penalised sum of squares, and half its gradient."""
            point = torch.nn.functional.pad(outer, (0, 1), value=-1.0).T.contiguous()
            totals, pull = [matrix @ point for matrix in self._crossed], self._products @ point
            for a, turned in enumerate(self._turned):
                pull = pull - turned @ sum(inverse[max(a, b)][min(a, b)].T * total for b, total in enumerate(totals))
            for (a, b), precision in precisions.items():
                rows, columns = (torch.from_numpy(at) for at in self._diagonal(a, b))
                for one, other in [(rows, columns), (columns, rows)][: 1 + (a != b)]:
                    pull = pull.index_add(0, one, precision.T * point[other])
            return torch.linalg.vecdot(point, pull, dim=0) - 1, pull[:-1].T

        squares, gradient = slopes(self._mean.expand(points, -1))
        step = torch.linalg.solve_triangular(self._root.T, gradient, upper=True, left=False)
        squares = squares - step.square().sum(-1)
        return Outer(
            self._root.diagonal().log().sum().expand(len(step)),
            squares,
            lambda noise: self._mean + self._backward(noise - step),
            lambda noise, outer: slopes(outer)[0] - squares - noise.square().sum(-1),
        )


def eliminate(products: Products) -> Elimination:
    """The form that suits the size of the design."""
    batched = Elimination(products)
    effects = batched.size - batched.sizes[-1]
    groups = sum(products.layout.groups[at] for at in products.layout.lead)
    empty = effects * FULL > batched.sizes[-1] and groups * batched.size**2 > 2 * MOST_PAIRS
    return SparseElimination(products) if groups and (effects > MOST_BATCHED or empty) else batched
