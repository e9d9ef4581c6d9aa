"""Algebra on very many very small matrices, such as one for each group and proposal.

A matrix is a list of rows that stop at the diagonal, and each entry is a tensor over the batch. Written out entry by
entry, this is many times faster than one LAPACK call for each 2 × 2 matrix.
"""

from collections.abc import Sequence

from torch import Tensor

Lower = list[list[Tensor]]


def cholesky(matrix: Lower) -> Lower:
    """L, where `matrix = L Lᵀ`. It holds NaN where the matrix is not positive definite."""
    root: Lower = []
    for row in matrix:
        left = forward(root, row[:-1])
        root.append([*left, _less_products(row[-1], left, left).sqrt()])
    return root


def forward(root: Lower, vector: Sequence[Tensor]) -> list[Tensor]:
    """`L⁻¹ vector`."""
    solution: list[Tensor] = []
    for row, value in zip(root, vector, strict=True):
        solution.append(_less_products(value, row[:-1], solution) / row[-1])
    return solution


def backward(root: Lower, vector: Sequence[Tensor]) -> list[Tensor]:
    """`L⁻ᵀ vector`."""
    solution: list[Tensor] = []
    for at in reversed(range(len(root))):
        solution.insert(0, _less_products(vector[at], [row[at] for row in root[at + 1 :]], solution) / root[at][at])
    return solution


def times(root: Lower, vector: Sequence[Tensor]) -> list[Tensor]:
    """`L vector`."""
    return [_products(row, vector[: len(row)]) for row in root]


def transposed_times(root: Lower, vector: Sequence[Tensor]) -> list[Tensor]:
    """`Lᵀ vector`."""
    return [_products([row[at] for row in root[at:]], vector[at:]) for at in range(len(root))]


def product(root: Lower) -> Lower:
    """`L Lᵀ`."""
    return [times(root[: at + 1], row) for at, row in enumerate(root)]


def inverse(root: Lower) -> Lower:
    """`(L Lᵀ)⁻¹`."""
    columns = []
    for at in range(len(root)):
        first = root[at][at].reciprocal()
        below = root[at + 1 :]
        columns.append([first, *forward([row[at + 1 :] for row in below], [-first * row[at] for row in below])])
    return [[_products(columns[a], columns[b][a - b :]) for b in range(a + 1)] for a in range(len(root))]


def log_root(root: Lower) -> Tensor:
    """`log det L`."""
    total = root[0][0]
    for row in root[1:]:
        total = total * row[-1]
    return total.log()


def _products(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    total = left[0] * right[0]
    for one, other in zip(left[1:], right[1:], strict=True):
        total = total.addcmul(one, other)
    return total


def _less_products(value: Tensor, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    for one, other in zip(left, right, strict=True):
        value = value.addcmul(one, other, value=-1)
    return value
