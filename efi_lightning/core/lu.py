"""Solves and determinants for batches of matrices.

Once a program has called `torch.set_num_threads`, MKL factorises a batch of large matrices wrongly, or hangs, if
PyTorch divides the batch among threads. So these never let it.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from efi_lightning.core import threads

LARGEST_SAFE = 100  # the fault starts at 151 rows on the machines where it has been seen


def _guard(matrix: Tensor) -> AbstractContextManager[None]:
    at_risk = matrix.ndim > 2 and matrix.shape[-1] > LARGEST_SAFE and matrix.device.type == "cpu"
    return threads.exactly(1) if at_risk else nullcontext()


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix⁻¹ vector`. A singular matrix gives values that are not finite, and no exception."""
    with _guard(matrix):
        return torch.linalg.solve_ex(matrix, vector[..., None]).result[..., 0]


def log_abs_det(matrix: Tensor) -> Tensor:
    with _guard(matrix):
        return torch.linalg.slogdet(matrix).logabsdet
