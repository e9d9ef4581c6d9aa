"""Normal regressions on designs so large that the engine's copies of them are made only on demand."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.memory import require
from efi_lightning.core.noise import Noise
from efi_lightning.core.problem import Problem
from efi_lightning.core.progress import note
from efi_lightning.inference.regression.density import NormalRegressionDensity
from efi_lightning.inference.regression.pilot import Estimate, LinearModel, least_squares, refuse_perfect_fit
from efi_lightning.inference.regression.problem import RegressionProblem, slow_engine

LARGE_CELLS = 1e6  # rows × columns, above which the engine's copies of the design are worth putting off
BLOCK_CELLS = 2**24  # of the design, that are factored at once: 128 MB


class LargeRegression(Problem):
    """It holds the closed form, which takes one pass over the rows and no copy of them."""

    def __init__(self, names: Sequence[str], regression: LinearModel, sigma: float | None, noise: Noise) -> None:
        rows, columns = regression.x.shape
        super().__init__(names, 0, rows)
        self._arguments = regression, sigma, noise
        self.density = NormalRegressionDensity([estimate_by_blocks(regression, sigma)], lambda theta: theta)
        self.step_size = RegressionProblem.NORMAL_STEP
        self.exact_is_quicker = slow_engine(rows, columns)

    def for_engine(self) -> RegressionProblem:
        regression, sigma, noise = self._arguments
        return RegressionProblem(self.names, [least_squares(regression, sigma, "Use method=exact.")], noise)


def estimate_by_blocks(regression: LinearModel, sigma: float | None = None) -> Estimate:
    """Least squares from the triangular factor of [X y], which is updated block by block."""
    rows, columns = regression.x.shape
    step = max(4 * columns, BLOCK_CELLS // columns)
    require(8 * 4 * min(rows, step) * columns, f"Least squares on {columns:,} columns", "Use fewer columns or levels.")
    factor: Tensor = regression.x.new_zeros(0, columns + 1)
    for first in range(0, rows, step):
        note(f"row {first:,} of {rows:,}")
        x, y = regression.scaled(slice(first, first + step))
        factor = torch.linalg.qr(torch.cat([factor, torch.cat([x, y[:, None]], 1)]), mode="r").R
    inverse = torch.linalg.solve_triangular(factor[:columns, :columns], torch.eye(columns).to(factor), upper=True)
    coefficients, length = inverse @ factor[:columns, -1], factor[columns:, -1].norm()
    rows = regression.rows
    freedom = None if sigma else rows - columns
    if sigma is None:
        refuse_perfect_fit(length, factor[:, -1].abs() + factor[:, :-1].abs() @ coefficients.abs(), regression.response)
        sigma = float(length / np.sqrt(rows - columns))
    return Estimate(coefficients, sigma * inverse.T, sigma, freedom)
