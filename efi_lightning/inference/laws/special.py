"""Differences of gamma functions that keep their precision where a shape is huge and the terms would cancel."""

import math

import torch
from torch import Tensor

LARGE = 20.0  # from here, three terms of an asymptotic series are right to 1e-12


def stirling_error(x: Tensor) -> Tensor:
    """`log Γ(x) − (x − ½) log x + x − ½ log 2π`."""
    small, inverse = x.clamp(max=LARGE), 1 / x.clamp(min=LARGE)
    direct = torch.lgamma(small) - (small - 0.5) * small.log() + small - math.log(2 * math.pi) / 2
    return torch.where(x < LARGE, direct, inverse * (1 / 12 - inverse.square() * (1 / 360 - inverse.square() / 1260)))


def log_rising(x: Tensor, steps: Tensor) -> Tensor:
    """`log Γ(x + steps) − log Γ(x) − steps · log x`, which goes to 0 as x grows."""
    return (x + steps - 0.5) * (steps / x).log1p() - steps + stirling_error(x + steps) - stirling_error(x)


def trigamma_excess(x: Tensor) -> Tensor:
    """`x² ψ′(x) − x`, which falls from 1 to ½. It is the information of a gamma law about the log of its shape."""
    small, inverse = x.clamp(max=LARGE), 1 / x.clamp(min=LARGE)
    direct = 1 + small.square() * torch.polygamma(1, small + 1) - small
    return torch.where(x < LARGE, direct, 0.5 + inverse * (1 / 6 - inverse.square() * (1 / 30 - inverse.square() / 42)))
