"""An iteration after warm-up as one compiled function, which fuses its element-wise work.

The module's own `impute`, `update` and `collect` are traced, with the noise as an input. So a compiled iteration
follows an eager one from the same random numbers, and differs only by rounding and by where Newton's method stops.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from efi_lightning.core import newton
from efi_lightning.inverse.updates import Update


class Iterating(Protocol):
    """The module. An iteration changes its tensors in place, and the trace holds them by reference."""

    streams: Any
    networks: Any
    latent: Tensor
    force: Tensor
    memory: Tensor
    estimate: Tensor
    drift: Tensor | None

    def impute(self) -> Tensor | None: ...
    def update(self, last: bool) -> Update: ...
    def collect(self, update: Update) -> Tensor: ...


class _Drawn(NamedTuple):
    """Streams whose noise has been drawn already."""

    step: Tensor
    draw: Tensor

    def for_step(self, _: Tensor) -> Tensor:
        return self.step.clone()

    def for_draw(self, _: Tensor) -> Tensor:
        return self.draw


@contextmanager
def _drawing(module: Iterating, noise: _Drawn) -> Iterator[None]:
    streams, module.streams = module.streams, noise
    try:
        yield
    finally:
        module.streams = streams


class CompiledIteration:
    """Making one compiles it, or loads it from PyTorch's cache, and leaves the chains as they were.

    Args:
        evaluations: How many each Newton solve makes. On a CPU, a solve that needs more is done again eagerly.
    """

    def __init__(self, module: Iterating, evaluations: int) -> None:
        from torch.fx.experimental.proxy_tensor import make_fx

        self._module, self._bias = module, module.networks.bias.detach()
        self._checks = evaluations > 0 and module.latent.device.type == "cpu"
        self._noise = _Drawn(*(torch.zeros_like(like, dtype=torch.float32) for like in (module.latent, self._bias)))
        state = [module.latent, module.force, module.memory, self._bias]
        kept = [tensor.clone() for tensor in state]
        try:
            with newton.watched(unrolled=evaluations), warnings.catch_warnings(action="ignore"):
                traced = make_fx(lambda step, draw: self._traced(step, draw))(*self._noise)
                # A code object may be compiled only so often. All modules share that of `__call__`, but not this one.
                self._function = torch.compile(traced.forward, fullgraph=True, dynamic=False)
                self._function(*self._noise)
        finally:
            module.drift = None
            for tensor, old in zip(state, kept, strict=True):
                tensor.copy_(old)

    def _traced(self, step: Tensor, draw: Tensor) -> tuple[Tensor, ...]:
        module = self._module
        with _drawing(module, _Drawn(step, draw)):
            module.impute()
            start = self._bias.clone() if module.drift is None else self._bias - module.drift
            update = module.update(last=False)
            self._scatters = update.curvature is not None
            results = module.collect(update), update.discrepancy
        return (*results, update.discrepancy.isfinite().all(), start) if self._checks else results

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The draw and the discrepancy."""
        module = self._module
        step = module.streams.for_step(self._noise.step)
        noise = _Drawn(step, module.streams.for_draw(self._bias) if self._scatters else self._noise.draw)
        draw, discrepancy, *check = self._function(*noise)
        if not check or check[0]:
            return draw, discrepancy
        self._bias.copy_(check[1])
        module.drift = None
        with _drawing(module, noise):
            update = module.update(last=False)
            return module.collect(update), update.discrepancy
