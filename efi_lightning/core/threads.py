"""How many threads a piece of work gets.

Threads wait for each other by spinning. On small tensors they gain nothing, and when several fits share a machine
they make each of them several times slower. The count depends on the work alone, so that a seed keeps its draws.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache

import psutil
import torch
from threadpoolctl import ThreadpoolController

VALUES_A_THREAD = 2**17
VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_most: ContextVar[int | None] = ContextVar("most", default=None)


@contextmanager
def ours_to_choose() -> Iterator[None]:
    """One thread within the block, until `sized` asks for more. A count that the user has set is left alone."""
    most = torch.get_num_threads()
    usual = {psutil.cpu_count(logical=False), os.cpu_count(), len(_usable_cores())}
    if _most.get() is not None or any(map(os.environ.get, VARIABLES)) or most not in usual:
        yield
        return
    token = _most.set(most)
    try:
        with sized(0):
            yield
    finally:
        _most.reset(token)


@contextmanager
def sized(values: float) -> Iterator[None]:
    """Threads for work whose typical operation passes over this many values."""
    most = _most.get()
    with nullcontext() if most is None else exactly(int(max(1, min(most, values // VALUES_A_THREAD)))):
        yield


@contextmanager
def exactly(count: int) -> Iterator[None]:
    """Not through `torch.set_num_threads`, which would leave the user's program with the fault that `lu` avoids."""
    with nullcontext() if count == torch.get_num_threads() else _libraries().limit(limits=count):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController()


def _usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
