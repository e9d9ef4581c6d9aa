"""A data-generating equation as a function of tensors: its value, its derivatives and its root in the noise."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from efi_lightning.errors import InputError
from efi_lightning.noise import Noise

Generate = Callable[[Mapping[str, Tensor], Tensor, Mapping[str, Tensor]], Tensor]

NEWTON_STEPS = 6
ROOT_TOLERANCE = 1e-4  # of the last Newton step, which leaves an error of about its square
BRACKET = 7.0  # in asinh(latent): ±548, beyond which exp overflows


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
        self.transforms = [biject_to(constraint) for constraint in space.values()]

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
        return value.detach(), torch.stack(columns, dim=-2), slope

    def slope(self, x: Tensor, latent: Tensor, free: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor]:
        """f and its slope in each row's latent value."""
        with torch.enable_grad():
            leaf = latent if differentiable else latent.detach().requires_grad_()
            value = self(x, leaf, free if differentiable else free.detach())
            (slope,) = torch.autograd.grad(value.sum(), leaf, create_graph=differentiable)
        return value.detach(), slope

    def invert(self, x: Tensor, y: Tensor, free: Tensor, guess: Tensor, affine: bool = False) -> Tensor:
        """The latent values that give `y`, as (point, row), and NaN where none does.

        Newton's method from `guess` settles most points. Bisection takes the rest.
        """
        latent = guess
        for _ in range(NEWTON_STEPS):
            value, slope = self.slope(x, latent, free)
            step = (y - value) / slope
            if affine:
                return latent + step
            latent = latent + step
            unsettled = ~(step.abs().amax(-1) < ROOT_TOLERANCE)
            if not unsettled.any():
                return latent
        latent[unsettled] = self._bisect(x, y, free[unsettled])
        return latent

    def _bisect(self, x: Tensor, y: Tensor, free: Tensor) -> Tensor:
        ones = torch.ones(len(free), len(y), dtype=y.dtype)
        direction = (self(x, ones, free) - self(x, -ones, free)).sign()
        position, stride = 0 * ones, BRACKET / 2
        for _ in range(24):
            above = (self(x, position.sinh(), free) - y) * direction
            # Where f has overflowed, the root is nearer the centre.
            position -= stride * torch.where(above.isnan(), position, above).sign()
            stride /= 2
        latent = position.sinh()
        value, slope = self.slope(x, latent, free)
        step = (y - value) / slope
        return (latent + step).masked_fill(~(step.abs() < 1e-3), math.nan)
