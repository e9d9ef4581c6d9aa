"""The columns of a linear predictor, laid out so that a factor with many levels costs no more than one column."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.design import Rows
from efi_lightning.core.problem import ALL
from efi_lightning.inference.laws.base import Information
from efi_lightning.inference.target.weight import Gram, half_log_det, joined

FEWEST_LEVELS = 12  # with fewer, dense products are as quick


class Columns:
    """Dense columns, (column, row). Coefficients are (point, column), and values of the rows are (point, row)."""

    def __init__(self, x: Tensor) -> None:
        self.x = x

    @cached_property
    def gram(self) -> Gram:
        """An orthonormal basis changes a determinant by a constant only, and keeps its precision."""
        return Gram(torch.linalg.qr(self.x.T).Q.T.contiguous())

    def blocks(self, length: int) -> list[slice]:
        """Ranges of rows to work on one after the other, so that their values stay in the cache."""
        rows = self.x.shape[1]
        step = math.ceil(rows / math.ceil(rows / length))
        return [slice(first, first + step) for first in range(0, rows, step)]

    def times(self, coefficients: Tensor, rows: Rows = ALL) -> Tensor:
        return coefficients @ self.x[:, rows]

    def back(self, values: Tensor) -> Tensor:
        """The transpose of `times`."""
        return values @ self.x.T

    def information(self, of_rows: Information, rows: Rows = ALL) -> Tensor:
        """The matrix of the coefficients and any extras, as `half_log_det` takes it. Blocks of rows add up."""
        return joined(self.gram(of_rows.predictor, rows), self.gram.basis[:, rows], of_rows)

    def half_log_det(self, information: Tensor) -> Tensor:
        return half_log_det(information)

    def of_levels(self, weights: Tensor) -> Tensor | None:
        """(point, level): the information about each level's own coefficient, if there are levels."""
        return None


class Levels(Columns):
    """The columns `span` have no row in common, as those of a factor do. `x` holds the others.

    Their block of the information is diagonal, so only the Schur complement of the others needs a factorisation.
    """

    def __init__(self, x: Tensor, span: slice) -> None:
        super().__init__(torch.cat([x[: span.start], x[span.stop :]]))
        self.span, self.count = span, span.stop - span.start
        values, place = x[span].sum(0), x[span].abs().argmax(0)
        self.index = place.masked_fill(values == 0, self.count)  # the rows in no column are a last level
        self.values = None if ((values == 0) | (values == 1)).all() else values

    def blocks(self, length: int) -> list[slice]:
        return [ALL]

    def spread(self, by_level: Tensor) -> Tensor:
        """Each row's value of its level."""
        return by_level.gather(-1, self.index.expand(len(by_level), -1))

    def _totals(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], self.count + 1).index_add_(-1, self.index, values)

    def _scaled(self, values: Tensor) -> Tensor:
        return values if self.values is None else values * self.values

    def times(self, coefficients: Tensor, rows: Rows = ALL) -> Tensor:
        others = torch.cat([coefficients[:, : self.span.start], coefficients[:, self.span.stop :]], dim=1)
        return torch.addmm(self._scaled(self.spread(pad(coefficients[:, self.span], (0, 1)))), others, self.x)

    def back(self, values: Tensor) -> Tensor:
        others, own = values @ self.x.T, self._totals(self._scaled(values))[:, :-1]
        return torch.cat([others[:, : self.span.start], own, others[:, self.span.start :]], dim=1)

    def information(self, of_rows: Information, rows: Rows = ALL) -> Tensor:
        """The rows of the other parameters, with the levels' columns last, and below them the levels' diagonal."""
        others, weights = super().information(of_rows), self._scaled(of_rows.predictor)
        beside = [self._totals(weights * column) for column in self.gram.basis]
        if of_rows.cross is not None:
            beside += self._totals(self._scaled(of_rows.cross)).unbind(1)
        beside += [weights.new_zeros(len(weights), self.count + 1)] * (others.shape[-1] - len(beside))
        beside.append(self._totals(self._scaled(weights)))
        return torch.cat([pad(others, (0, 0, 0, 1)), torch.stack(beside, dim=1)[..., :-1]], dim=-1)

    def half_log_det(self, information: Tensor) -> Tensor:
        others, beside = information[:, :-1, : -self.count], information[:, :-1, -self.count :]
        diagonal = information[:, -1, -self.count :]
        return diagonal.log().sum(-1) / 2 + half_log_det(others - beside / diagonal[:, None] @ beside.mT)

    def of_levels(self, weights: Tensor) -> Tensor | None:
        return self._totals(weights) if self.values is None else None


def columns_of(x: Tensor) -> Columns:
    """The layout that suits columns (column, row)."""
    best, first = slice(0, 0), 0
    if len(x) >= FEWEST_LEVELS:
        taken = np.zeros(x.shape[1], dtype=bool)
        for place, used in enumerate(x.numpy() != 0):
            if (taken & used).any():
                first, taken = place, np.zeros_like(taken)
            taken |= used
            best = max(best, slice(first, place + 1), key=lambda span: span.stop - span.start)
    return Levels(x, best) if best.stop - best.start >= FEWEST_LEVELS else Columns(x)
