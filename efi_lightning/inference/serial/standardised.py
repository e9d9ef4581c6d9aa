"""Correlated errors about a curve, or with a formula for σ, where there are no random effects.

Near a unit root the errors' sd grows without end, and so does the spread of the mean's level. So the points hold the sd
of the innovations, and the mean's parameters are standardised by generalised least squares at each point's own errors.
"""

import torch
from torch import Tensor

from efi_lightning.core.density import Weighed
from efi_lightning.inference.latent.target import LatentTarget
from efi_lightning.inference.search.newton import inverse_root
from efi_lightning.inference.serial.rows import CorrelatedRows


class StandardisedTarget(LatentTarget):
    """Its parameters are those of `rows`, and `free` is near their mode. Its weights are not random."""

    hidden = 0

    def __init__(self, rows: CorrelatedRows, free: Tensor) -> None:
        self.rows, self.layout, self.free, size = rows, rows.layout, free, rows.size
        regression, root = rows.regression, inverse_root(rows.curvature(free[None], [], [])[0][:, size:].T)
        self._jacobian = regression.mean.linearise(rows.table.x, free[None, :size], {})[1][0]
        # How σ's own parameters move when log σ grows by 1 in every row.
        self._growth = torch.zeros_like(free)
        columns = rows.table.others.sum(-1) if regression.varying else free.new_ones(len(rows.names) - size)
        self._growth[size : len(rows.names)] = columns
        self._first = self._inflation(free[None])
        self.centre = torch.zeros_like(free)
        self.covariance = torch.block_diag(torch.eye(size, dtype=free.dtype), root.T @ root)
        self.cells = rows.length * (1 + size)

    def _inflation(self, free: Tensor) -> Tensor:
        """(point, 1), the log of the errors' sd over that of the innovations."""
        return self.rows.windows.log_scales(self.rows.taps(free)).mean(-1, keepdim=True)

    def evaluate(self, points: Tensor, noise: Tensor) -> Weighed:
        rows, size = self.rows, self.rows.size
        free = self.free + torch.cat([0 * points[:, :size], points[:, size:]], dim=1)
        free = free + (self._inflation(free) - self._first) * self._growth
        taps, (errors, log_slopes) = rows.taps(free), rows.scaled_errors(free, [])
        columns = rows.windows.whiten(taps, self._jacobian[:, None] * log_slopes.exp()).transpose(0, 1)
        root, failed = torch.linalg.cholesky_ex(columns @ columns.mT)
        scores = torch.linalg.solve_triangular(
            root, columns @ rows.windows.whiten(taps, errors)[..., None], upper=False
        )
        move = torch.linalg.solve_triangular(root.mT, scores + points[:, :size, None], upper=True)[..., 0]
        free = torch.cat([free[:, :size] + move, free[:, size:]], dim=1)
        log_prob = rows.log_prob(free, [], []).sum(-1) + rows.log_jacobian(free, [], [])
        log_prob = log_prob - root.diagonal(dim1=1, dim2=2).log().sum(-1)
        return Weighed(log_prob.masked_fill(failed > 0, torch.nan), rows.parameters(free, []))
