"""A data-generating equation as a function of tensors: its value, its derivatives and its root in the noise."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform, constraints, identity_transform

from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise, bijection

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
        return other

    def natural(self) -> Self:
        """The same equation in terms of the parameters themselves."""
        return self.through([identity_transform] * len(self.names))

    def unconstrain(self, theta: Tensor) -> Tensor:
        return torch.stack([t.inv(value) for t, value in zip(self.transforms, theta.unbind(-1), strict=True)], dim=-1)

    def constrain(self, free: Tensor) -> Tensor:
        return torch.stack([t(value) for t, value in zip(self.transforms, free.unbind(-1), strict=True)], dim=-1)

    def __call__(self, x: Tensor, latent: Tensor, free: Tensor | Sequence[Tensor]) -> Tensor:
        values = free.unbind(-1) if isinstance(free, Tensor) else free
        theta = [transform(value) for transform, value in zip(self.transforms, values, strict=True)]
        return self.generate(
            Named("the column", self.columns, x.unbind(-2)),
            self.noise.value(latent),
            Named("the parameter", self.names, theta),
        )

    def linearise(self, x: Tensor, latent: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, its Jacobian in the parameters as (..., parameter, row), and its slope in each row's latent value."""
        with torch.enable_grad():
            # Rows are independent, so a copy of θ for each row gives the whole Jacobian in one backward pass.
            copies = [value.expand_as(latent).requires_grad_() for value in free.detach().unbind(-1)]
            leaf = latent.detach().requires_grad_()
            value = self(x, leaf, copies)
            *columns, slope = torch.autograd.grad(value.sum(), [*copies, leaf], materialize_grads=True)
        return value.detach(), torch.stack(columns).movedim(0, -2), slope

    def slope(self, x: Tensor, latent: Tensor, free: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor]:
        """f and its slope in each row's latent value."""
        with torch.enable_grad():
            leaf = latent if differentiable else latent.detach().requires_grad_()
            value = self(x, leaf, free if differentiable else free.detach())
            (slope,) = torch.autograd.grad(value.sum(), leaf, create_graph=differentiable)
        return value.detach(), slope

    def invert(self, x: Tensor, y: Tensor, free: Tensor, guess: Tensor, affine: bool = False) -> Tensor:
        """The latent values that give `y`, as (point, row), and NaN where none does.

        A root that is missed would silently cut the fiducial density's tails. So the points that plain Newton steps
        from `guess` leave unsettled are searched again, with safeguards.
        """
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
