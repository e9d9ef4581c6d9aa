"""A network's draws as a run stores them, and the functions that they stand for."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.inference.networks.architecture import Architecture, Layers
from efi_lightning.inference.networks.inputs import terms_of
from efi_lightning.inference.networks.pilot import Own

_OUTPUT_VALUES = 20_000  # networks × rows
_KEY = 8  # this many weights tell one network from another
_BEYOND = 0.1  # of an input's range
_GAP_RATIO = 2.0  # a band this many times the widest at any fitted row marks a gap in the data
_sorted = WeakTensorKeyDictionary()  # rows are predicted in many runs, all from the same draws


class Frame(NamedTuple):
    """What turns standardised units into the user's. The fields are (draw,), and the last four (draw, input).

    Attributes:
        centre, scale: Of the output.
        noise: The noise's sd about this network, over `sigma`.
        arm: The treatment's value, for a network of one arm.
        widest: The largest sd of the output on the fitted rows, in standardised units.
        low, high: The range of the fitted rows.
    """

    width: Tensor
    centre: Tensor
    scale: Tensor
    noise: Tensor
    arm: Tensor
    widest: Tensor
    input_centre: Tensor
    input_scale: Tensor
    low: Tensor
    high: Tensor

    def packed(self, draws: int) -> Tensor:
        return torch.cat(
            [*(part.expand(draws)[:, None] for part in self[:6]), *(part.expand(draws, -1) for part in self[6:])], 1
        )

    @classmethod
    def unpacked(cls, packed: Tensor) -> "Frame":
        return cls(*packed[:, :6].T, *packed[:, 6:].chunk(4, 1))


def keys(part: str) -> tuple[str, str]:
    """The names of a network's two unlisted vectors: its weights and its frame."""
    return f"net({part})", f"net({part}) frame"


def outputs(architecture: Architecture, weights: Tensor, x: Tensor) -> Tensor:
    """`f(x; w) + J(x; w) δ`, as (draw, row), from `weights` (draw, w then δ) and x (input, row).

    Many draws share one w, so that each w is run once and its draws cost one matrix product.
    """
    if weights not in _sorted:
        points, steps = weights.float().chunk(2, 1)
        _, which, counts = torch.unique(points[:, :_KEY], dim=0, return_inverse=True, return_counts=True)
        order, first = which.argsort(stable=True), counts.cumsum(0) - counts
        place = torch.empty_like(order).scatter_(0, order, torch.arange(len(order)) - first[which[order]])
        padded = steps.new_zeros(len(counts), int(counts.max()), steps.shape[1]).index_put_((which, place), steps)
        _sorted[weights] = points[order[first]], padded, which, place
    points, padded, which, place = _sorted[weights]
    parts = [torch.zeros(len(which), 0)]
    for some in x.split(max(1, _OUTPUT_VALUES // len(points)), 1) if x.shape[1] else ():
        tangent = architecture.tangent(points, some)
        parts += [
            torch.baddbmm(tangent.value[:, None, rows], padded, jacobian)[which, place]
            for rows, jacobian in tangent.jacobians()
        ]
    return torch.cat(parts, 1)


class Drawn:
    """One network of a fit, from `theta` as `Model.predict` gets it."""

    def __init__(self, theta: Mapping[str, Tensor], part: str, own: Own | None = None) -> None:
        weights, frame = keys(part)
        self.weights, self.frame, self.own = theta[weights], Frame.unpacked(theta[frame]), own

    def __call__(self, net: Equation) -> Tensor:
        """The networks' values, (draw, row), in the user's units."""
        return self._standard(net).double().mul_(self.frame.scale[:, None]).add_(self.frame.centre[:, None])

    def far(self, net: Equation) -> Tensor:
        """(row,): well outside an input's range, or in a gap where the band is far wider than at any fitted row."""
        low, high = self.frame.low[0], self.frame.high[0]
        outside = ((net.x < low - _BEYOND * (high - low)) | (net.x > high + _BEYOND * (high - low))).any(1)
        runs = (net.take(slice(first, first + 2000)) for first in range(0, len(net.x), 2000))
        sd = torch.cat([torch.zeros(0), *(self._standard(rows).std(0) for rows in runs)])
        return outside | (sd > _GAP_RATIO * self.frame.widest[0])

    def _standard(self, net: Equation) -> Tensor:
        terms = terms_of(net)
        architecture = self.own(terms) if self.own else Layers(terms, int(self.frame.width[0]))
        if 2 * architecture.size != self.weights.shape[1]:
            raise InputError("This run was fitted with another network. Name the one that was fitted, or fit again.")
        x = (net.x - self.frame.input_centre[0]) / self.frame.input_scale[0]
        return outputs(architecture, self.weights, x.T.float())
