"""A target as the exact method sees it."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.exact.ladder import MANY_PARAMETERS, SOME_PARAMETERS
from efi_lightning.inference.search.newton import Function, Mode, evaluate, gradients
from efi_lightning.inference.target.base import Target

ROUGHNESS_PROBES, MOST_ROUGHNESS = 16, 1.0  # points at which a rough weight is tried, and the spread of its log's error
LOPSIDED = 0.45  # as a law is that rests on about ten events


class WeightedDensity(Density):
    """A point is a move from the mode, in its whitened coordinates.

    Where there is a noise scale, the other parameters move in units of it. That makes their heavy tails light.
    """

    smooth = whitened = True

    def __init__(self, target: Target, mode: Mode) -> None:
        if len(mode.free) >= MANY_PARAMETERS:
            mode = mode._replace(root=_one_by_one(mode.root))
        self.target, self.mode, self.rows = target, mode, target.rows
        self.covariance = torch.eye(len(mode.free), dtype=torch.float64)

    def _free(self, points: Tensor) -> tuple[Tensor, Tensor | float]:
        """The unconstrained parameters, and the log of their volume for each unit of the points'."""
        move, place = points @ self.mode.root, self.target.scale
        if place is None:
            return self.mode.free + move, 0.0
        others = torch.arange(move.shape[-1]) != place
        return self.mode.free + move * (move[..., place, None] * others).exp(), move[..., place] * others.sum()

    def parameters(self, points: Tensor) -> Tensor:
        return self.target.constrain(self._free(points)[0])

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(self.target.batch * torch.get_num_threads())

    def log_prob(self, points: Tensor) -> Tensor:
        free, volume = self._free(points)
        function = self.target.log_density if points.requires_grad else self.target.quick_density
        return (function(free) + volume).nan_to_num(-math.inf, -math.inf, -math.inf)

    def gradient(self, points: Tensor) -> Tensor:
        if self._tilt is None:
            return gradients(self.log_prob, self.rows, points).nan_to_num(0.0, 0.0, 0.0)
        slopes = self.target.rough_gradient(self._free(points)[0]) + self._tilt
        return (slopes @ self.mode.root.T).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def _tilt(self) -> Tensor | None:
        """What the rough weight lacks of the true one's slope at the mode, if with that it can guide a sampler."""
        target, mode = self.target, self.mode
        if len(mode.free) < SOME_PARAMETERS or target.scale is not None:
            return None
        if len(mode.free) < MANY_PARAMETERS and self.lopsided[1] > LOPSIDED:
            return None

        def lack(free: Tensor) -> Tensor:
            return target.log_weight(free) - target.rough_weight(free)

        tilt = gradients(lack, self.rows, mode.free[None])[0]
        moves = torch.as_tensor(np.random.default_rng(0).standard_normal((ROUGHNESS_PROBES, len(tilt)))) @ mode.root
        return tilt if (evaluate(lack, self.rows, mode.free + moves) - moves @ tilt).std() < MOST_ROUGHNESS else None

    @cached_property
    def gaps(self) -> Tensor:
        return departures(self.target.quick_density, self.rows, self.mode)

    @property
    def lopsided(self) -> tuple[str, float]:
        """The parameter with the largest of `gaps`, and that gap."""
        return self.target.names[int(self.gaps.argmax())], float(self.gaps.max())

    @property
    def steerable(self) -> bool:  # type: ignore[override]
        return self._tilt is not None


def departures(log_density: Function, rows: int, mode: Mode) -> Tensor:
    """(parameter,): how far each one's law is from normal. That is about `1.3/√k` if it rests on k events."""
    covariance = mode.root.T @ mode.root
    moves = 2 * covariance * covariance.diagonal().rsqrt()[:, None]
    found = evaluate(log_density, rows, mode.free + torch.cat([0 * moves[:1], moves, -moves]))
    return (found[0] - found[1:] - 2).abs().nan_to_num(math.inf, math.inf).view(2, -1).amax(0)


def _one_by_one(root: Tensor) -> Tensor:
    """A root of the same covariance in which each level of a factor has an axis of its own.

    It is triangular, and the parameters that are least tied to the others come first.
    """
    sizes = root.norm(dim=0)
    inverse = torch.linalg.inv(root / sizes).T
    unit = inverse / inverse.norm(dim=0)
    order = (unit.T @ unit).square().sum(0).argsort(stable=True)
    triangle = torch.linalg.inv(torch.linalg.qr(inverse[:, order], mode="r").R).T
    return triangle[:, order.argsort()] * sizes
