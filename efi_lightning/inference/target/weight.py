"""The fiducial weight, `det(Jᵀ W J)`: J is the Jacobian of the predictors, and each row's W is what its law states."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from efi_lightning.core.design import Rows
from efi_lightning.inference.laws.base import Information, Law, Observed


def half_log_det(matrix: Tensor, least: float = 0.0) -> Tensor:
    """Of a batch of symmetric matrices. It is −∞ where a pivot is not above the share `least` of its diagonal."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    pivots = root.diagonal(dim1=-2, dim2=-1)
    if least:
        failed = failed + (pivots.square() < least * matrix.diagonal(dim1=-2, dim2=-1)).any(-1)
    return pivots.log().sum(-1).masked_fill(failed > 0, -math.inf)


def weigh_rows(law: Law, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
    """Each row's W. Where censoring is known of, a row counts by its chance of escaping it."""
    of_rows = law.weight(seen, predictor, extras).times(seen.frequency)
    if seen.floor is None or seen.ceiling is None:
        return of_rows
    return of_rows.times(law.log_prob(seen.within(seen.floor, seen.ceiling), predictor, extras).exp())


def information_matrix(of_rows: Information, jacobian: Tensor, own: Sequence[Tensor] | None = None) -> Tensor:
    """(point, parameter, parameter): `Jᵀ W J`.

    Args:
        jacobian: The predictor's, (1 or point, coefficient, row).
        own: Likewise for each extra, unless they are all the same in every row.
    """
    gram = (jacobian * of_rows.predictor[:, None]) @ jacobian.mT
    if own is None:
        return joined(gram, jacobian, of_rows)
    weights, parts = by_row(of_rows, len(own)), [jacobian, *own]
    blocks = [
        [(one * weights[:, a, b, None]) @ other.mT for b, other in enumerate(parts)] for a, one in enumerate(parts)
    ]
    return torch.cat([torch.cat(row, dim=-1) for row in blocks], dim=-2)


def by_row(of_rows: Information, extras: int) -> Tensor:
    """(point, 1 + extra, 1 + extra, row): each row's whole W."""
    predictor = of_rows.predictor[:, None, None]
    assert of_rows.extras is not None
    cross = predictor.new_zeros(len(predictor), extras, predictor.shape[-1]) if of_rows.cross is None else of_rows.cross
    below = torch.cat([cross[:, :, None], of_rows.extras.expand(len(cross), -1, -1, -1)], dim=2)
    return torch.cat([torch.cat([predictor, cross[:, None]], dim=2), below], dim=1)


def joined(gram: Tensor, jacobian: Tensor, of_rows: Information) -> Tensor:
    """The whole matrix, from the block of the coefficients, where the extras are the same in every row."""
    if (extras := of_rows.summed()) is None:
        return gram
    extras = extras.expand(len(gram), -1, -1)
    cross = gram.new_zeros(*extras.shape[:2], gram.shape[-1]) if of_rows.cross is None else of_rows.cross @ jacobian.mT
    return torch.cat([torch.cat([gram, cross.mT], -1), torch.cat([cross, extras], -1)], -2)


class Gram:
    """`basis · diag(weights) · basisᵀ` for many weights at once. `basis` is (column, row)."""

    MOST_PAIRS = 2**24  # products of columns that are kept: 128 MB

    def __init__(self, basis: Tensor) -> None:
        self.basis, self._pairs = basis, None
        if basis.numel() * (len(basis) + 1) <= 2 * self.MOST_PAIRS:
            first, second = torch.tril_indices(len(basis), len(basis))
            self._pairs = basis[first].mul_(basis[second])
            self._places = first.new_empty(len(basis), len(basis))
            self._places[first, second] = self._places[second, first] = torch.arange(len(first))

    def __call__(self, weights: Tensor, rows: Rows = slice(None)) -> Tensor:
        """(..., column, column), from the weights of those rows, (..., row)."""
        flat = weights.flatten(0, -2)
        if self._pairs is None:
            basis = self.basis[:, rows]
            grams = torch.stack([(basis * one) @ basis.T for one in flat])
        else:
            grams = (self._pairs[:, rows] @ flat.T)[self._places].permute(2, 0, 1)
        return grams.reshape(*weights.shape[:-1], len(self.basis), len(self.basis))
