"""The columns of `net(...)`, freed of their units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.design import Equation


def terms_of(net: Equation) -> list[int]:
    """For each column, the place of its term."""
    place = {name: index for index, names in enumerate(net.terms.values()) for name in names}
    return [place[name] for name in net.names]


@dataclass(frozen=True)
class Inputs:
    """A network's inputs on the fitted rows.

    Attributes:
        x: (input, row), standardised, in float32.
        centre, scale, low, high: (input,), in the user's units.
        width, prior: The user's choices, if any.
    """

    names: tuple[str, ...]
    terms: list[int]
    x: Tensor
    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    width: int | None = None
    prior: float | None = None

    @classmethod
    def of(cls, net: Equation) -> "Inputs":
        centre, (low, high) = net.x.mean(0), net.x.aminmax(dim=0)
        # A rare indicator would be huge in units of its sd.
        two_valued = ((net.x == low) | (net.x == high)).all(0)
        scale = torch.where(two_valued, (high - low) / 2, net.x.std(0)).masked_fill(low == high, torch.inf)
        x = ((net.x - centre) / scale).T.float().contiguous()
        width, prior = net.options.get("width"), net.options.get("prior")
        return cls(net.names, terms_of(net), x, centre, scale, low, high, int(width) if width else None, prior)
