"""The inverse network, which gives each row an estimate of θ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_choice, check_number

ACTIVATIONS = {"relu": torch.relu, "softplus": nn.functional.softplus, "tanh": torch.tanh, "sigmoid": torch.sigmoid}
PUBLISHED_SPREAD = 0.02


@dataclass
class Network:
    """The architecture: hidden `widths` and their activation. With no width, only the output bias is left."""

    widths: Sequence[int]
    activation: str

    def __post_init__(self) -> None:
        if not isinstance(self.widths, list | tuple):
            raise InputError(f"inverse.widths must be a list such as [300,100], not {self.widths!r}.")
        for width in self.widths:
            check_number("each of inverse.widths", width, least=1, most=10_000, whole=True)
        check_choice("inverse.activation", self.activation, ACTIVATIONS)


class InverseNetworks(nn.Module):
    """One network `g(y, x, z; w)` for each chain of each table.

    Attributes:
        bias: The output bias, (table, chain, coordinate).
        weights: Every other weight, flattened to (table, chain, weight) so that a step is one operation.
        curvature: A bound on that of one row's squared deviation in the weights, which sets their step.
        row_values: The activations that one row needs.
    """

    def __init__(self, network: Network, batch: tuple[int, int], inputs: int, outputs: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.activation = ACTIVATIONS[network.activation]
        self.last_width = network.widths[-1] if network.widths else 0
        self.curvature, self.row_values = float(self.last_width), sum(network.widths)
        hidden = list(pairwise([inputs, *network.widths]))
        self.shapes = [shape for into, out in hidden for shape in ((into, out), (1, out))]
        self.shapes += [(self.last_width, outputs)] * bool(hidden)
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.bias = nn.Parameter(torch.zeros(*batch, outputs, dtype=dtype))
        self.weights = nn.Parameter(torch.zeros(*batch, sum(self.sizes)))

    @torch.no_grad()
    def initialise(self, generator: torch.Generator, output_spread: float | None) -> None:
        """Start with outputs of about `output_spread`, or as the paper does when that is None."""
        if not self.sizes:
            return
        for index, (part, (into, _)) in enumerate(zip(self.weights.split(self.sizes, -1), self.shapes, strict=True)):
            if index % 2 == 0:
                scale = (output_spread or 1.0) if index == len(self.sizes) - 1 else 1.0
                spread = PUBLISHED_SPREAD if output_spread is None else scale / math.sqrt(into)
                part.copy_(spread * torch.randn(part.shape, generator=generator))

    def forward(self, inputs: Tensor) -> Tensor:
        """Each row's output before the bias: (table, chain, row, coordinate) from (table, chain, row, input)."""
        if not self.sizes:
            return inputs.new_zeros(*inputs.shape[:-1], self.bias.shape[-1])
        parts = self.weights.flatten(0, 1).split(self.sizes, -1)
        *hidden, output = (part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes, strict=True))
        values = inputs.flatten(0, 1)
        for matrix, offset in zip(hidden[::2], hidden[1::2], strict=True):
            values = self.activation(torch.baddbmm(offset, values, matrix))
        return torch.bmm(values, output).unflatten(0, inputs.shape[:2])
