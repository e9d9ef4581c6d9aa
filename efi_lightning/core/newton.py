"""A batch of damped Newton solves, one for each chain."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

Extra = TypeVar("Extra")
_watch: ContextVar[tuple[list[int], int | None] | None] = ContextVar("newton", default=None)


@contextmanager
def watched(unrolled: int | None = None) -> Iterator[list[int]]:
    """Lists the evaluations of each solve in the block. With `unrolled`, every open-ended solve makes that many."""
    counts: list[int] = []
    token = _watch.set((counts, unrolled))
    try:
        yield counts
    finally:
        _watch.reset(token)


def may_look(values: Tensor) -> bool:
    """Whether a loop may read these values to stop early. On a GPU, or in a trace, it may not."""
    return values.device.type == "cpu" and not (_watch.get() or ([], None))[1]


class Trial(NamedTuple, Generic[Extra]):
    """What a solver finds at one point.

    Attributes:
        step: Newton's step from there, as (..., coordinate).
        error: The size of that step, in units of the tolerance: at most 1 means converged.
        extra: Whatever the caller wants back from the last point.
        loss: If given, a step that raises it is halved. A step to a point that is not finite always is.
    """

    step: Tensor
    error: Tensor
    extra: Extra
    loss: Tensor | None = None


def newton(
    evaluate: Callable[[Tensor], Trial[Extra]], start: Tensor, most: int, fixed: bool = False
) -> tuple[Tensor, Trial[Extra]]:
    """Iterate until every chain has converged, or `most` times. Gives the last point tried and its trial.

    With `fixed` there are always `most` evaluations. So there are on a GPU, where the host would have to wait for the
    device to learn that it could stop.
    """
    counts, unrolled = _watch.get() or ([], None)
    if unrolled and not fixed:
        most, fixed = unrolled, True
    fixed = fixed or start.device.type != "cpu"
    counts.append(1)
    point, trial = start, evaluate(start)
    base, step, loss = start, trial.step, trial.loss
    alive = trial.error.isfinite()
    for _ in range(most - 1):
        if not fixed and bool(((trial.error <= 1) | ~alive).all()):
            break
        point = base + step
        counts[-1] += 1
        trial = evaluate(point)
        good = trial.error.isfinite()
        if loss is not None and trial.loss is not None:
            good &= (trial.loss <= loss) | (trial.error <= 1)
            loss = torch.where(good, trial.loss, loss)
        base = torch.where(good[..., None], point, base)
        step = torch.where(good[..., None], trial.step, step / 2)
    return point, trial
