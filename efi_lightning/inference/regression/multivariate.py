"""Several responses on the same columns, with correlated normal errors: `y = Bᵀx + Lz` with lower-triangular L.

Solved for z, that is a regression of each response on the columns and on the responses before it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.inference.regression.pilot import LinearModel


def one_by_one(x: Tensor, y: Tensor, responses: Sequence[str], data: Equation) -> list[LinearModel]:
    """Each response's regression on x and the responses before it. `data` has the rows' weights and frequencies."""
    return [
        LinearModel(torch.cat([x, y[:, :index]], dim=1), y[:, index], name, data.weights, data.frequencies)
        for index, name in enumerate(responses)
    ]


def moments(regressions: Sequence[Tensor], scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From those regressions' coefficients and scales: B response by response, the sds, and the correlations."""
    size, columns = len(regressions), regressions[0].shape[-1]
    # Row k of `loadings` writes response k in terms of (x, z): its coefficients, then its row of L.
    loadings = scales.new_zeros(*scales.shape[:-1], size, columns + size)
    for index, coefficients in enumerate(regressions):
        loadings[..., index, :] = (coefficients[..., columns:, None] * loadings[..., :index, :]).sum(-2)
        loadings[..., index, :columns] += coefficients[..., :columns]
        loadings[..., index, columns + index] = scales[..., index]
    sigma = loadings[..., columns:].norm(dim=-1)
    unit = loadings[..., columns:] / sigma[..., None]
    first, second = torch.triu_indices(size, size, 1)
    return loadings[..., :columns].flatten(-2), sigma, (unit @ unit.mT)[..., first, second]


def correlated_noise(correlations: Sequence[float], shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
    """Standard normal noise, (row, response), with the correlation of each pair."""
    size = shape[1]
    matrix = np.eye(size)
    matrix[np.triu_indices(size, 1)] = matrix.T[np.triu_indices(size, 1)] = correlations
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError("No multivariate normal law has these correlations.")
    return torch.as_tensor(rng.standard_normal(shape) @ np.linalg.cholesky(matrix).T)
