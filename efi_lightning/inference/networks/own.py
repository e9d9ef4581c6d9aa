"""A user's `torch.nn.Module` as the architecture."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from efi_lightning.core.errors import InputError
from efi_lightning.inference.networks.architecture import OUTPUT_SD, Architecture, Tangent

MOST_FREE = 600  # weights that are fitted freely: a step costs their cube
_GRADIENT_VALUES = 8_000_000  # entries of the rows' gradients that are held at once: 32 MB in float32


class OwnLayers(Architecture):
    """Only the module's form is used, and the values of its frozen parameters: every other is fitted afresh.

    A step costs the cube of the free weights. So past `MOST_FREE`, the weights of each large tensor share fewer
    values, at random places and with random signs.
    """

    width = 0

    def __init__(self, module: nn.Module, terms: Sequence[int]) -> None:
        self.module = copy.deepcopy(module).cpu().float().eval()
        _check(self.module, len(terms))
        free = {name: tensor for name, tensor in self.module.named_parameters() if tensor.requires_grad}
        fixed = {**dict(self.module.named_parameters()), **dict(self.module.named_buffers())}
        self._shapes = {name: tensor.shape for name, tensor in free.items()}
        self._fixed = {name: tensor.detach() for name, tensor in fixed.items() if name not in free}
        groups, centres, priors = _priors(list(free.values()), terms)
        self.variances, self.floors = torch.tensor(priors).T

        counts = groups.bincount()
        most = next(
            (
                most
                for most in range(min(int(counts.max()), MOST_FREE), 1, -1)
                if counts.clamp(max=most).sum() <= MOST_FREE
            ),
            1,
        )
        pools, generator = counts.clamp(max=most), torch.Generator().manual_seed(0)
        self.groups, index = torch.repeat_interleave(pools), torch.empty_like(groups)
        for group, (first, pool) in enumerate(zip(pools.cumsum(0) - pools, pools, strict=True)):
            index[groups == group] = first + torch.randperm(int(counts[group]), generator=generator) % pool
        self.last = torch.zeros_like(self.groups, dtype=torch.bool)
        self._map = index, 2.0 * torch.randint(2, index.shape, generator=generator) - 1, centres

    def _spread(self, weights: Tensor) -> Tensor:
        """Every one of the module's weights, (network, all), from the free ones."""
        if self._map[0].device != weights.device:
            self._map = tuple(part.to(weights.device) for part in self._map)  # type: ignore[assignment]
            self._fixed = {name: tensor.to(weights.device) for name, tensor in self._fixed.items()}
        index, signs, centres = self._map
        return weights[:, index] * signs + centres

    def _run(self, spread: Tensor, rows: Tensor) -> Tensor:
        parts = spread.split([shape.numel() for shape in self._shapes.values()])
        named = {name: part.view(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}
        return functional_call(self.module, named | self._fixed, (rows,)).reshape(len(rows))

    def value(self, weights: Tensor, x: Tensor) -> Tensor:
        return torch.stack([self._run(spread, x.T) for spread in self._spread(weights)])

    def tangent(self, weights: Tensor, x: Tensor) -> Tangent:
        spread, (index, signs, _) = self._spread(weights), self._map
        slopes = vmap(vmap(grad(lambda spread, row: self._run(spread, row[None])[0]), (None, 0)), (0, None))
        parts = []
        for rows in x.T.split(max(1, _GRADIENT_VALUES // spread.numel())):
            try:
                full = slopes(spread, rows) * signs
            except RuntimeError as error:
                raise InputError(
                    f"The network cannot be differentiated row by row, with torch.func.vmap: {error}"
                ) from error
            parts.append(full.new_zeros(len(weights), self.size, len(rows)).index_add_(1, index, full.mT))
        value = self.value(weights, x)
        return Tangent(value, [(torch.cat(parts, 2), torch.ones_like(value)[:, None])])


def _check(module: nn.Module, inputs: int) -> None:
    expected = (
        f"The network must take (rows, {inputs}), a column for each number and each level of a factor in net(...), "
        "and give (rows,) or (rows, 1)."
    )
    try:
        with torch.no_grad():
            output = module(torch.zeros(3, inputs))
    except Exception as error:
        raise InputError(f"{expected} It failed with {type(error).__name__}: {error}") from error
    if (shape := tuple(getattr(output, "shape", ()))) not in ((3,), (3, 1)):
        raise InputError(f"{expected} For 3 rows it gave the shape {shape}.")
    if not any(tensor.requires_grad for tensor in module.parameters()):
        raise InputError("The network has no parameters to fit.")


def _priors(tensors: list[Tensor], terms: Sequence[int]) -> tuple[Tensor, Tensor, list[tuple[float, float]]]:
    """Each weight's group and prior mean, and each group's variance and floor, as the built-in network has them."""
    matrices, count = [place for place, tensor in enumerate(tensors) if tensor.dim() > 1], max(terms) + 1
    groups, centres, priors = [], [], list[tuple[float, float]]()
    for place, tensor in enumerate(tensors):
        group, gain = torch.full(tensor.shape, len(priors)), tensor.dim() == 1 and bool((tensor == 1).all())
        if matrices[:1] == [place] and tensor.shape[1:] == (len(terms),):
            group += torch.tensor(terms)
            priors += [(1 / count, 0.0)] * count
        elif tensor.dim() > 1:
            priors.append(((OUTPUT_SD**2 if place == matrices[-1] else 1) / tensor[0].numel(), math.nan))
        else:  # A gain, such as a normalising layer's, stays near 1.
            priors.append((0.1 if gain else 1.0, math.nan))
        groups.append(group.flatten())
        centres.append(torch.full((tensor.numel(),), float(gain)))
    return torch.cat(groups), torch.cat(centres), priors
