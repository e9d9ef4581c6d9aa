"""Step 3: for each u, the θ within the limits that solves `h(θ, u) = T`, or else comes nearest."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.simulators.equation import Equation
from efi_lightning.simulators.frame import Frame

_MOST_STEPS = 40
_SETTLED = 0.004  # a step this short, in the region's sds, is a hundredth of a draw's sd
_LONGEST = 1.5  # step, in the region's sds
_LEAST_SLOPE = 0.03  # of T in θ. Along a flatter direction the steps are as if it were this.
_GROWTH, _CUT, _MOST_GAIN = 1.3, 0.5, 8.0  # A step grows while it keeps its direction, as in Rprop.
_SWEEPS = 2
_AT_ONCE = 2**13


class Solver:
    """Projected fixed-point steps along the axes of T's mean slope in θ.

    T estimates θ, so it grows with θ wherever the data say anything. Steps that rely on that, unlike Newton's, carry
    a draw across a flat stretch to the limit, and are not caught by a wrinkle in the learnt equation.
    """

    def __init__(self, equation: Equation, frame: Frame, box: np.ndarray) -> None:
        self._equation, self._frame, self._box = equation, frame, box
        self._low, self._high = frame.standard(box)
        root = torch.tensor(frame.root)
        slope = equation.slopes.double() @ root.inverse().T
        slopes, axes = torch.linalg.eigh((slope + slope.T) / 2)
        slopes = slopes.clamp(min=_LEAST_SLOPE)
        debias = root.inverse().T @ axes / slopes
        noise = (equation.spread[:, None] * equation.root).double().T @ debias
        self._axes, self._debias, self._to_standard = axes.float(), debias.float(), (root @ axes).float()
        self._variance = noise.square().sum(0).float()

    @torch.no_grad()
    def __call__(self, estimates: Tensor, u: Tensor) -> np.ndarray:
        """Coordinates, (table, draw, parameter), from T, (table, parameter), and u, (table, draw, parameter)."""
        targets = estimates[:, None].expand_as(u).flatten(0, 1)
        pairs = zip(targets.split(_AT_ONCE), u.flatten(0, 1).split(_AT_ONCE), strict=True)
        standard = torch.cat([self._solve(*pair) for pair in pairs]).view_as(u)
        points = self._frame.centre + self._frame.sd * standard.double().numpy()
        points = np.where((standard <= self._low + _SETTLED).numpy(), self._box[0], points)
        return np.where((standard >= self._high - _SETTLED).numpy(), self._box[1], points)

    def _solve(self, targets: Tensor, u: Tensor) -> Tensor:
        solved, going = torch.empty_like(u), torch.arange(len(u))
        point, last, gain = torch.zeros_like(u), torch.zeros_like(u), torch.ones_like(u)
        for _ in range(_MOST_STEPS):
            step = gain * ((targets - self._equation(point @ self._axes.T, u)) @ self._debias).nan_to_num(0.0)
            step *= (_LONGEST / step.abs().amax(1, keepdim=True)).clamp(max=1)
            moved = self._project(point + step, gain * self._variance) - point
            point = point + moved
            agreement = moved * last
            gain = (gain * torch.where(agreement < 0, _CUT, torch.where(agreement > 0, _GROWTH, 1.0))).clamp(
                max=_MOST_GAIN
            )
            solved[going], last = point, moved
            kept = (moved.abs().amax(1) > _SETTLED).nonzero()[:, 0]
            if not len(kept):
                break
            going, point, last, gain, targets, u = (part[kept] for part in (going, point, last, gain, targets, u))
        return solved @ self._to_standard.T

    def _project(self, point: Tensor, variance: Tensor) -> Tensor:
        """The nearest point within the limits, in units of the noise, by Hildreth's method.

        Cutting each parameter off by itself would leave a ridge, and so spoil the functions that the data do fix.
        """
        standard = point @ self._to_standard.T
        crossed = ((standard < self._low) | (standard > self._high)).any(0).nonzero()[:, 0].tolist()
        pushes = dict.fromkeys(crossed, torch.zeros(()))
        for index in crossed * (_SWEEPS if len(crossed) > 1 else 1):
            normal = self._to_standard[index]
            way = variance * normal
            free = point @ normal - pushes[index]
            push = free.clamp(self._low[index], self._high[index]) - free
            point = point + way * ((push - pushes[index]) / (way @ normal))[:, None]
            pushes[index] = push
        return point
