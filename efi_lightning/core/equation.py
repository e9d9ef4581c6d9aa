"""A data-generating equation as a function of tensors: its value, its derivatives and its root in the noise."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform, constraints, identity_transform

from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise, bijection
from efi_lightning.core.symbolic.graph import Program
from efi_lightning.core.symbolic.recording import Recording

Generate = Callable[[Mapping[str, Tensor], Tensor, Mapping[str, Tensor]], Tensor]

QUICK_STEPS, SEARCH_STEPS = 5, 50
LONGEST_STEP = 2.0
NARROWEST = 0.01  # a bracket this narrow, from which Newton still points far away, is at the edge of what f can reach
ROOT_TOLERANCE = 1e-3  # of the last Newton step, which leaves an error of about its square
SEARCH_TOLERANCE = 1e-4  # the search ends up in the tails, where f bends more and that error is larger


class Named(dict[str, Tensor]):
    """Values by name, where a wrong name is the model's mistake and is reported as one."""

    def __init__(self, role: str, names: Sequence[str], values: Sequence[Tensor]) -> None:
        super().__init__(zip(names, values, strict=True))
        self._role = role

    def __missing__(self, name: str) -> Tensor:
        known = ", ".join(self) or "none"
        raise InputError(f"The model asks for {self._role} '{name}', which does not exist. It can use: {known}.")


class GeneratingEquation:
    """`y = generate(x, z, θ)`, in terms of the latent variable and the unconstrained parameters.

    Columns are (..., column, row). Parameters are (..., 1 or row, parameter). Both broadcast against the latent
    variable, (..., row), once their named dimension is taken apart.
    """

    def __init__(
        self, generate: Generate, space: Mapping[str, constraints.Constraint], noise: Noise, columns: Sequence[str]
    ) -> None:
        self.generate, self.noise = generate, noise
        self.names, self.columns = tuple(space), tuple(columns)
        self.space = space
        self.transforms = [bijection(constraint) for constraint in space.values()]

    def through(self, transforms: Sequence[Transform]) -> Self:
        """The same equation, with other maps from the free values to the parameters."""
        other = copy.copy(self)
        other.transforms = list(transforms)
        vars(other).pop("_recording", None)
        return other

    def natural(self) -> Self:
        """The same equation in terms of the parameters themselves."""
        if all(transform is identity_transform for transform in self.transforms):
            return self
        return self._natural

    @cached_property
    def _natural(self) -> Self:
        return self.through([identity_transform] * len(self.names))

    def unconstrain(self, theta: Tensor) -> Tensor:
        return torch.stack([t.inv(value) for t, value in zip(self.transforms, theta.unbind(-1), strict=True)], dim=-1)

    def constrain(self, free: Tensor) -> Tensor:
        return torch.stack([t(value) for t, value in zip(self.transforms, free.unbind(-1), strict=True)], dim=-1)

    def __call__(self, x: Tensor, latent: Tensor, free: Tensor | Sequence[Tensor]) -> Tensor:
        return self._evaluate(x.unbind(-2), latent, free.unbind(-1) if isinstance(free, Tensor) else free)

    def _evaluate(self, columns: Sequence[Tensor], latent: Tensor, free: Sequence[Tensor]) -> Tensor:
        theta = [transform(value) for transform, value in zip(self.transforms, free, strict=True)]
        return self.generate(
            Named("the column", self.columns, columns),
            self.noise.value(latent),
            Named("the parameter", self.names, theta),
        )

    @cached_property
    def _recording(self) -> Recording | None:
        """The quick way to derivatives and roots. Without it they come from autograd and Newton's method."""
        if type(self).__call__ is not GeneratingEquation.__call__:
            return None
        return Recording.of(self._evaluate, len(self.columns), len(self.names))

    @property
    def has_closed_root(self) -> bool:
        return self._recording is not None and self._recording.root is not None

    def linearise(self, x: Tensor, latent: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, its Jacobian in the parameters as (..., parameter, row), and its slope in each row's latent value."""
        if self._recording is not None:
            value, slope, *columns = _run(self._recording.linear, x, latent, free)
            return value, _stacked(columns), slope
        with torch.enable_grad():
            copies, leaf = _leaves(latent, free)
            value = self(x, leaf, copies)
            *columns, slope = torch.autograd.grad(value.sum(), [*copies, leaf], materialize_grads=True)
        return value.detach(), _stacked(columns), slope

    def bends(self, x: Tensor, latent: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The Jacobian and the slope of `linearise`, and then that slope's own Jacobian and slope."""
        if self._recording is not None:
            parts = _run(self._recording.bends, x, latent, free)
            (slope, *first), (bend, *second) = parts[: len(parts) // 2], parts[len(parts) // 2 :]
            return _stacked(first), slope, _stacked(second), bend
        with torch.enable_grad():
            copies, leaf = _leaves(latent, free)
            value = self(x, leaf, copies).sum()
            (slope,) = torch.autograd.grad(value, leaf, create_graph=True)
            columns = torch.autograd.grad(value, copies, materialize_grads=True, retain_graph=True)
            # The last term keeps a graph where the slope is a constant.
            *second, bend = torch.autograd.grad(slope.sum() + 0 * leaf.sum(), [*copies, leaf], materialize_grads=True)
        return _stacked(columns), slope.detach(), _stacked(second), bend

    def slope(self, x: Tensor, latent: Tensor, free: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor]:
        """f and its slope in each row's latent value."""
        if self._recording is not None and not differentiable:
            value, slope = _run(self._recording.slope, x, latent, free)
            return value, slope
        with torch.enable_grad():
            leaf = latent if differentiable else latent.detach().requires_grad_()
            value = self(x, leaf, free if differentiable else free.detach())
            (slope,) = torch.autograd.grad(value.sum(), leaf, create_graph=differentiable)
        return value.detach(), slope

    def solve(
        self, x: Tensor, y: Tensor, free: Tensor, guess: Callable[[], Tensor], affine: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `invert`, and then the Jacobian and the slope there. `guess` is called only if one is needed."""
        if self._recording is not None and self._recording.solved is not None:
            latent, slope, *columns = _run(self._recording.solved, x, y.expand(len(free), -1), free)
            return latent, _stacked(columns), slope
        latent = self.invert(x, y, free, guess(), affine)
        return latent, *self.linearise(x, latent, free)[1:]

    def invert(self, x: Tensor, y: Tensor, free: Tensor, guess: Tensor, affine: bool = False) -> Tensor:
        """The latent values that give `y`, as (point, row), and NaN where none does.

        A root that is missed would silently cut the fiducial density's tails. So the points that plain Newton steps
        from `guess` leave unsettled are searched again, with safeguards.
        """
        if self._recording is not None and self._recording.root is not None:
            return _run(self._recording.root, x, y.expand_as(guess), free)[0].nan_to_num(math.nan, math.nan, math.nan)
        latent = guess
        for _ in range(QUICK_STEPS):
            value, slope = self.slope(x, latent, free)
            step = (y - value).div_(slope)
            if affine:
                return step.add_(latent)
            latent = latent + step.clamp(-LONGEST_STEP, LONGEST_STEP)
            unsettled = ~(step.abs_().amax(-1) <= ROOT_TOLERANCE)
            if unsettled.sum() <= len(unsettled) // 2:
                break
        if unsettled.any():
            latent[unsettled] = self._search(x, y, free[unsettled], latent[unsettled].nan_to_num_(0.0, 0.0, 0.0))
        return latent

    def _search(self, x: Tensor, y: Tensor, free: Tensor, latent: Tensor) -> Tensor:
        """Newton's method inside a bracket, which widens until it holds the root and is halved when steps are slow."""
        root, at = torch.empty_like(latent), torch.arange(len(latent))
        low, high, last = (torch.full_like(latent, bound) for bound in (-math.inf, math.inf, math.inf))
        for _ in range(SEARCH_STEPS):
            value, slope = self.slope(x, latent, free[at])
            step = ((y - value) / slope).nan_to_num_(math.nan, math.nan, math.nan)
            far = ~(step.abs() <= SEARCH_TOLERANCE)
            root[at] = (latent + step).masked_fill_(far, math.nan)
            # f overflows or goes flat only far out in a tail, so from there the way to a root is inwards.
            lost = step.isnan()
            way = torch.where(lost, -latent, step)
            low, high = torch.where(way > 0, latent, low), torch.where(way < 0, latent, high)
            hopeless = far & ((way == 0) | ((high - low < NARROWEST) & ~(step.abs() < 1)))
            going = far.any(-1) & ~hopeless.any(-1)
            if not going.any():
                break
            reach = 1 + 2 * latent.abs()
            trial = latent + way.clamp(-reach, reach)
            slow = far & (lost | (trial <= low) | (trial >= high) | (step.abs() > last / 2))
            bracketed = (high - low).isfinite()
            bold = torch.where(lost, trial, latent + (3 * way).clamp(-reach, reach))
            latent = torch.where(slow, torch.where(bracketed, (low + high) / 2, bold), trial)
            at, latent, low, high, last = (part[going] for part in (at, latent, low, high, step.abs()))
        return root


def _leaves(latent: Tensor, free: Tensor) -> tuple[list[Tensor], Tensor]:
    """Rows are independent, so a copy of θ for each row gives the whole Jacobian in one backward pass."""
    copies = [value.expand_as(latent).requires_grad_() for value in free.detach().unbind(-1)]
    return copies, latent.detach().requires_grad_()


def _run(program: Program, x: Tensor, given: Tensor, free: Tensor) -> list[Tensor]:
    """A program's outputs, each in the shape of what is `given`. They may share memory, so must not be overwritten."""
    outputs, shape = program(*x.unbind(-2), given.detach(), *free.detach().unbind(-1)), given.shape
    tensors = (one if isinstance(one, Tensor) else given.new_full((), one) for one in outputs)
    return [one if one.shape == shape else one.expand(shape) for one in tensors]


def _stacked(columns: Sequence[Tensor]) -> Tensor:
    """(..., parameter, row), stored parameter by parameter."""
    return torch.stack(tuple(columns)).movedim(0, -2)
