"""A user's `torch.nn.Module` as the inverse network."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from efi_lightning.core.errors import InputError

PROBE_ROWS, PROBES = 64, 4


@dataclass
class OwnNetwork:
    """The architecture, which is made once the problem has given its sizes.

    Attributes:
        make: Gives the module, from the arguments that it may take its sizes from.
        source: The class, the function or the module that the user named.
        node: What stands for it in a config.
    """

    make: Callable[[Mapping[str, int]], Any]
    source: Any
    node: Mapping[str, Any]

    def __post_init__(self) -> None:
        if isinstance(self.source, type):
            _refuse_other_kind(self.source)

    @classmethod
    def of(cls, module: Any) -> "OwnNetwork":
        _refuse_other_kind(type(module))
        return cls(lambda _: copy.deepcopy(module), module, {"object": type(module).__name__})


def _refuse_other_kind(kind: type) -> None:
    if not issubclass(kind, nn.Module) or kind.forward is nn.Module.forward:
        raise InputError(f"The inverse {kind.__name__} must be a torch.nn.Module with a method `forward`.")


class OwnNetworks(nn.Module):
    """A copy of the module's weights for each chain of each table, with the attributes of `InverseNetworks`.

    The module runs in evaluation mode, so that a row's estimate is a function of that row alone.
    """

    def __init__(
        self, network: OwnNetwork, batch: tuple[int, int], inputs: int, outputs: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        module = network.make({"inputs": inputs, "outputs": outputs, "in_features": inputs, "out_features": outputs})
        _refuse_other_kind(type(module))
        module = module.cpu().float().eval()
        _check(module, inputs, outputs)  # This also gives lazy layers their sizes.
        free = {name: tensor.detach() for name, tensor in module.named_parameters() if tensor.requires_grad}
        if not free:
            raise InputError(f"The inverse {type(module).__name__} has no weights to train. Use inverse=constant.")
        self._forward, self._inputs = _Functional(module), inputs
        self._shapes = {name: tensor.shape for name, tensor in free.items()}
        self.sizes = [tensor.numel() for tensor in free.values()]
        self.row_values = sum(shape[0] for shape in self._shapes.values() if len(shape) > 1)
        fixed = dict(module.named_parameters()) | dict(module.named_buffers())
        self._fixed = [name for name in fixed if name not in free]
        for place, name in enumerate(self._fixed):
            self.register_buffer(f"fixed_{place}", fixed[name].detach().clone())
        self.bias = nn.Parameter(torch.zeros(*batch, outputs, dtype=dtype))
        self.weights = nn.Parameter(torch.cat([tensor.flatten() for tensor in free.values()]).repeat(*batch, 1))
        self.curvature, self._batched = 1.0, True

    def initialise(self, generator: torch.Generator, output_spread: float | None) -> None:
        """Keep the module's own first weights. With `output_spread`, shrink the last until it is not exceeded."""
        probe = torch.randn(PROBE_ROWS, self._inputs, generator=generator)
        weights = self.weights.detach()[0, 0].clone()
        if output_spread is not None:
            for part in reversed(weights.split(self.sizes)):
                if (spread := float(self._deviations(weights, probe).square().mean().sqrt())) <= 1.01 * output_spread:
                    break
                part.mul_(output_spread / spread)
            self.weights.detach().copy_(weights)
        with torch.enable_grad():
            deviations = self._deviations(weights.requires_grad_(), probe)
            if not deviations.requires_grad:
                raise InputError("The inverse network's output has no gradient in its weights.")
            signs = 2.0 * torch.randint(2, (PROBES, *deviations.shape), generator=generator) - 1
            pulls = [torch.autograd.grad(deviations, weights, sign, retain_graph=True)[0] for sign in signs]
            try:
                torch.autograd.grad(vmap(self._run)(weights[None], probe[None]).sum(), weights)
            except RuntimeError:  # Such as a branch on a value, or a recurrent layer.
                self._batched = False
        # Hutchinson's estimate of the trace of 2JᵀJ for one row, which bounds its largest eigenvalue.
        self.curvature = max(1.0, 2 * float(torch.stack(pulls).square().sum()) / (PROBES * PROBE_ROWS))

    def _deviations(self, weights: Tensor, rows: Tensor) -> Tensor:
        outputs = self._run(weights, rows)
        return outputs - outputs.mean(0)

    def _run(self, weights: Tensor, rows: Tensor) -> Tensor:
        parts = zip(self._shapes.items(), weights.split(self.sizes), strict=True)
        named = {name: part.view(shape) for (name, shape), part in parts}
        named |= {name: self.get_buffer(f"fixed_{place}") for place, name in enumerate(self._fixed)}
        return self._forward(named, rows)

    def forward(self, inputs: Tensor) -> Tensor:
        """Each row's output before the bias: (table, chain, row, coordinate) from (table, chain, row, input)."""
        weights, rows = self.weights.flatten(0, 1), inputs.flatten(0, 1).contiguous()
        if self._batched:
            outputs = vmap(self._run)(weights, rows)
        else:
            outputs = torch.stack([self._run(*pair) for pair in zip(weights, rows, strict=True)])
        return outputs.unflatten(0, inputs.shape[:2])


@dataclass
class _Functional:
    """Keeps the module from being registered, since its own weights are only the first values of the chains'."""

    module: nn.Module

    def __call__(self, tensors: dict[str, Tensor], rows: Tensor) -> Tensor:
        return functional_call(self.module, tensors, (rows,))


def _check(module: nn.Module, inputs: int, outputs: int) -> None:
    expected = (
        f"For this model and table, the inverse {type(module).__name__} must take (rows, {inputs}) and give "
        f"(rows, {outputs}). A class gets those sizes if it has arguments called inputs and outputs."
    )
    try:
        with torch.no_grad():
            output = module(torch.zeros(PROBE_ROWS, inputs))
    except Exception as error:
        raise InputError(f"{expected} It failed with {type(error).__name__}: {error}") from error
    if (shape := tuple(getattr(output, "shape", ()))) != (PROBE_ROWS, outputs):
        raise InputError(f"{expected} For {PROBE_ROWS} rows it gave the shape {shape}.")
