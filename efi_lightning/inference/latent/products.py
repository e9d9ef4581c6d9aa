"""The cross-products of a linear mixed model, which are all that its density needs of the rows."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from efi_lightning.inference.latent import blocks
from efi_lightning.inference.predictors.layout import Layout

SMALL = 2**14  # entries of a matrix that is quicker dense, however empty it is
FULL = 0.2  # the share of entries from which a larger one is


def as_tensor(matrix: sparse.sparray) -> Tensor:
    """Dense or sparse, whichever multiplies faster."""
    cells = matrix.shape[0] * matrix.shape[1]
    if cells <= SMALL or matrix.nnz > FULL * cells:
        return torch.from_numpy(matrix.toarray())
    entries = matrix.tocoo()
    places = torch.from_numpy(np.stack(entries.coords)).long()
    return torch.sparse_coo_tensor(
        places, torch.from_numpy(entries.data), matrix.shape, check_invariants=True
    ).coalesce()


class Products:
    """Of `y = Xβ + Σ Z_j u_j + noise`, where the rows have been scaled to have noise of one size.

    Args:
        columns: For each effect, its entry of Z in each row. A likelihood may need several rows for each of the
            table's: they then follow as further copies of the table.
        fixed: (row, column), X and then y. It may end with more rows, which hold no effects.

    Attributes:
        within: For each pair of effects of one grouping, the later first, the diagonal of `Z_aᵀ Z_b`.
        between: For each other pair, and for a smooth with itself, that matrix.
        border: For each effect, `Z_jᵀ [X, y]`.
        corner: `[X, y]ᵀ [X, y]`.
        units: (effect,), the standard error of a typical group's effect, taken alone.
    """

    def __init__(self, layout: Layout, columns: Sequence[Tensor], fixed: Tensor) -> None:
        self.layout, self.columns, effects = layout, columns, layout.effects
        self.within: dict[tuple[int, int], Tensor] = {}
        self.between: dict[tuple[int, int], sparse.csr_array] = {}
        for a, one in enumerate(effects):
            for b, other in enumerate(effects[: a + 1]):
                values = (columns[a] * columns[b]).view(-1, len(one.index)).sum(0)
                if other.basis is not None:
                    self.between[a, b] = sparse.csr_array(one.in_groups(other.basis.T * values).T.numpy())
                elif one.basis is not None:
                    self.between[a, b] = sparse.csr_array(other.in_groups(one.basis.T * values).numpy())
                elif torch.equal(one.index, other.index):
                    self.within[a, b] = one.in_groups(values)
                else:
                    places, shape = (one.index.numpy(), other.index.numpy()), (one.groups, other.groups)
                    self.between[a, b] = sparse.csr_array((values.numpy(), places), shape)
                if one.group is other.group and one.basis is not None:
                    self.within[a, b] = torch.from_numpy(self.between[a, b].diagonal())
        self._between = {pair: as_tensor(matrix) for pair, matrix in self.between.items()}
        self.border = [self.totals(at, fixed[: len(columns[0])]) for at in range(len(columns))]
        self.corner = fixed.T @ fixed
        self.units = fixed.new_tensor([float(self.within[at, at].mean()) for at in range(len(columns))]).rsqrt()

    def totals(self, effect: int, values: Tensor) -> Tensor:
        """`Z_jᵀ values`, for values (row, column)."""
        own = self.layout.effects[effect]
        return own.in_groups((self.columns[effect] * values.T).unflatten(1, (-1, len(own.index))).sum(1)).T.contiguous()

    def block(self, a: int, b: int) -> sparse.csr_array:
        """`Z_aᵀ Z_b`."""
        if a < b:
            return self.block(b, a).T.tocsr()
        return self.between[a, b] if (a, b) in self.between else sparse.diags_array(self.within[a, b].numpy()).tocsr()

    def log_volume(self, noise: Sequence[Tensor], columns: int) -> Tensor | float:
        """The log volume of the vectors `Z_j w_j` beyond the first `columns` of [X, y], which must be orthonormal.

        It is the fiducial Jacobian, up to a constant. Each w is (point, group).
        """
        along = [values @ border[:, :columns] for values, border in zip(noise, self.border, strict=True)]

        def inner(a: int, b: int) -> Tensor:
            if (a, b) not in self.between:
                return (noise[a] * noise[b]) @ self.within[a, b]
            return torch.linalg.vecdot(noise[a], (self._between[a, b] @ noise[b].T).T)

        places = range(len(noise))
        gram = [[inner(a, b) - torch.linalg.vecdot(along[a], along[b]) for b in places[: a + 1]] for a in places]
        return blocks.log_root(blocks.cholesky(gram)) if gram else 0.0
