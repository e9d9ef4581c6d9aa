"""The networks themselves, batched over chains or folds, with their derivatives in the weights."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.design import Rows

DEEP_UNITS = 4  # of the second layer. Each adds a weight for every unit of the first, and a step costs their cube
# The prior sd of the output, for a response of unit variance. A generous one favours smooth functions.
OUTPUT_SD = 4.0
_JACOBIAN_VALUES = 4_000_000  # entries of the Jacobian that are held at once: 16 MB in float32


@dataclass(frozen=True)
class Tangent:
    """A batch of networks to first order in their weights.

    Attributes:
        value: The outputs, (network, row).
        factors: For each layer, its inputs and the output's slopes in its units, both (network, unit, row). The
            Jacobian J is their outer products, which would take far more memory.
    """

    value: Tensor
    factors: list[tuple[Tensor, Tensor]]

    @property
    def _sizes(self) -> list[int]:
        return [inputs.shape[1] * slopes.shape[1] for inputs, slopes in self.factors]

    def pull(self, vector: Tensor) -> Tensor:
        """`Jᵀv`: (network, weight) from (network, row)."""
        parts = [torch.bmm(inputs, (slopes * vector[:, None]).mT) for inputs, slopes in self.factors]
        return torch.cat([part.flatten(1) for part in parts], 1)

    def push(self, step: Tensor) -> Tensor:
        """`J step`: (network, row) from (network, weight)."""
        change = torch.zeros_like(self.value)
        for (inputs, slopes), part in zip(self.factors, step.split(self._sizes, 1), strict=True):
            change += torch.bmm(part.unflatten(1, (inputs.shape[1], -1)).mT, inputs).mul_(slopes).sum(1)
        return change

    def take(self, rows: Rows) -> "Tangent":
        return Tangent(self.value[:, rows], [(inputs[..., rows], slopes[..., rows]) for inputs, slopes in self.factors])

    def jacobians(self) -> Iterator[tuple[slice, Tensor]]:
        """`Jᵀ`, (network, weight, row), for one run of rows after another."""
        step = max(64, _JACOBIAN_VALUES // (len(self.value) * sum(self._sizes)))
        for first in range(0, self.value.shape[1], step):
            rows = slice(first, first + step)
            parts = [inputs[:, :, None, rows] * slopes[:, None, :, rows] for inputs, slopes in self.factors]
            yield rows, torch.cat([part.flatten(1, 2) for part in parts], 1)

    def curvature(self, weight: Tensor) -> Tensor:
        """`JᵀWJ`, (network, weight, weight), in the precision of the rows' `weight`, (network, row)."""
        size = sum(self._sizes)
        total = weight.new_zeros(len(self.value), size, size)
        for rows, jacobian in self.jacobians():
            scaled = jacobian.to(weight.dtype).mul_(weight[:, None, rows].sqrt())
            total.baddbmm_(scaled, scaled.mT)
        return total


class Architecture:
    """A function of standardised inputs, (input, row), and a normal prior on its weights, which come in groups.

    Attributes:
        width: What the user is told, and what a saved run needs to make this again.
        groups: (weight,), the group of each.
        variances: (group,), the prior's variance before the data have had their say.
        floors: (group,), the least variance that the evidence may choose. It is NaN where it has no say, and 0 where
            the data's own precision sets the floor.
        last: (weight,), whether it multiplies a unit that feeds the output.
    """

    width: int
    groups: Tensor
    variances: Tensor
    floors: Tensor
    last: Tensor

    @property
    def size(self) -> int:
        return len(self.groups)

    def value(self, weights: Tensor, x: Tensor) -> Tensor:
        """The outputs, (network, row), from weights (network, weight)."""
        raise NotImplementedError

    def tangent(self, weights: Tensor, x: Tensor) -> Tangent:
        raise NotImplementedError


class Layers(Architecture):
    """A hidden layer of `width` units and a second of four, both of which feed the output.

    Half of the units are tanh, which makes steps and plateaus, and half are SiLU, which makes kinks and products.

    Args:
        terms: For each input, the term that it belongs to. The columns of one factor share their prior.
    """

    def __init__(self, terms: Sequence[int], width: int) -> None:
        self.width, count = width, max(terms) + 1
        self._shapes = [(len(terms) + 1, width), (width + 1, DEEP_UNITS), (width + 1, 1), (DEEP_UNITS, 1)]
        # After the inputs: the first layer's offsets, the second's weights and offsets, and the output's three parts.
        sizes = torch.tensor([width, width * DEEP_UNITS, DEEP_UNITS, width, 1, DEEP_UNITS])
        later = [1, 1 / width, 1, OUTPUT_SD**2 / (2 * width), 4, OUTPUT_SD**2 / (2 * DEEP_UNITS)]
        self.groups = torch.cat([torch.tensor(terms).repeat_interleave(width), count + torch.repeat_interleave(sizes)])
        self.variances = torch.tensor([1 / count] * count + later)
        self.floors = torch.tensor([0.0] * count + [1.0] + [math.nan] * 5)
        self.last = self.groups >= count + 3

    def value(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._run(weights, x, False).value

    def tangent(self, weights: Tensor, x: Tensor) -> Tangent:
        return self._run(weights, x, True)

    def _run(self, weights: Tensor, x: Tensor, slopes: bool) -> Tangent:
        parts = weights.split([math.prod(shape) for shape in self._shapes], 1)
        first, second, direct, last = (
            part.unflatten(1, shape) for part, shape in zip(parts, self._shapes, strict=True)
        )
        ones = x.new_ones(len(weights), 1, x.shape[1])
        inputs = torch.cat([x, ones[0]]).expand(len(weights), -1, -1)
        units, steepness = _activate(torch.bmm(first.mT, inputs), slopes)
        hidden = torch.cat([*units, ones], 1)
        units, deep_steepness = _activate(torch.bmm(second.mT, hidden), slopes)
        deep = torch.cat(units, 1)
        value = torch.bmm(direct.mT, hidden).baddbmm_(last.mT, deep)[:, 0]
        if not slopes:
            return Tangent(value, [])
        to_second = torch.cat(deep_steepness, 1).mul_(last)
        to_first = torch.baddbmm(direct[:, :-1], second[:, :-1], to_second).mul_(torch.cat(steepness, 1))
        return Tangent(value, [(inputs, to_first), (hidden, to_second), (hidden, ones), (deep, ones)])


def _activate(sums: Tensor, slopes: bool) -> tuple[list[Tensor], list[Tensor]]:
    """Both kinds of unit from one sigmoid, and their derivatives if `slopes`."""
    half = sums.shape[1] // 2
    # The bound keeps denormal numbers, which are slow, out of the products.
    gate = sums.clamp(-8, 8).mul_(2).sigmoid_()
    step, ramp = gate[:, :half].mul(2).sub_(1), sums[:, half:] * gate[:, half:]
    if not slopes:
        return [step, ramp], []
    bend = gate * (1 - gate)
    return [step, ramp], [4 * bend[:, :half], torch.addcmul(gate[:, half:], sums[:, half:], bend[:, half:], value=2)]
