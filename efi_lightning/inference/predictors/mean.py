"""The predictor about which a response has its law: a sum of terms, or an expression.

Columns are (column, row), or in the engine (table, 1, column, row). Coefficients are (..., 1 or row, coefficient).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.noise import Noise

Shifts = Mapping[str, Tensor]
"""What random effects add in each row, (..., row), by the parameter that they belong to."""
WHOLE = ""  # in `Shifts`: the predictor itself
CONSTANT = "__constant__"  # no formula has a parameter of this name


class Linearised(NamedTuple):
    """A predictor's value (point, row), its Jacobian (1 or point, coefficient, row), and its slope in each shift."""

    value: Tensor
    jacobian: Tensor
    slopes: dict[str, Tensor]


def combine(coefficients: Tensor, columns: Tensor) -> Tensor:
    """(..., row): the sum of the columns, each times its coefficient."""
    if coefficients.shape[-2] > 1:
        return (coefficients.mT * columns).sum(-2)
    return coefficients[..., 0, :] @ (columns if columns.dim() == 2 else columns[:, 0])


class Line:
    """`xᵀβ`, with `size` coefficients."""

    linear = True

    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, x: Tensor, coefficients: Tensor, shifts: Shifts) -> Tensor:
        return combine(coefficients, x) + shifts[WHOLE] if WHOLE in shifts else combine(coefficients, x)

    def linearise(self, x: Tensor, coefficients: Tensor, shifts: Shifts) -> Linearised:
        """At coefficients (point, coefficient). It is as differentiable as they and the shifts are."""
        return Linearised(self(x, coefficients[:, None], shifts), x[None], {WHOLE: x.new_ones(())})


class Curve:
    """Any function of the columns and of the `unknowns`, by name, which works element by element."""

    linear = False

    def __init__(
        self, function: Callable[[Mapping[str, Tensor]], Tensor], columns: Sequence[str], unknowns: Sequence[str]
    ) -> None:
        self.function, self.columns, self.unknowns, self.size = function, tuple(columns), tuple(unknowns), len(unknowns)

    def __call__(self, x: Tensor, coefficients: Tensor, shifts: Shifts) -> Tensor:
        return self._at(x, coefficients.unbind(-1), shifts)

    def _at(self, x: Tensor, coefficients: Sequence[Tensor], shifts: Shifts) -> Tensor:
        values = dict(zip((*self.columns, *self.unknowns), (*x.unbind(-2), *coefficients), strict=True))
        value = self.function({**shifts, **values})
        return value + (shifts[WHOLE] if WHOLE in shifts else x.new_zeros(x.shape[-1]))

    def linearise(self, x: Tensor, coefficients: Tensor, shifts: Shifts) -> Linearised:
        """At coefficients (point, coefficient). It is as differentiable as they and the shifts are."""
        deep = any(value.requires_grad for value in (coefficients, *shifts.values()))
        shape = (len(coefficients), x.shape[-1])
        if not deep and not shifts and self.size:
            return Linearised(*self.equation.linearise(x, x.new_zeros(shape), coefficients[:, None])[:2], {})
        with torch.enable_grad():
            # Rows are independent, so a copy of each value for each row gives the whole Jacobian in one backward pass.
            copies = [value.expand(shape) for value in (*coefficients.T[..., None], *shifts.values())]
            copies = [copy if copy.requires_grad else copy.detach().requires_grad_() for copy in copies]
            value = self._at(x, copies[: self.size], dict(zip(shifts, copies[self.size :], strict=True)))
            slopes = torch.autograd.grad(value.sum(), copies, create_graph=deep, materialize_grads=True)
        jacobian = torch.stack(slopes, dim=1)[:, : self.size]
        return Linearised(
            value if deep else value.detach(), jacobian, dict(zip(shifts, slopes[self.size :], strict=True))
        )

    def with_constant(self) -> "Curve":
        """The curve plus one more unknown, which comes last."""
        return Curve(lambda values: self.function(values) + values[CONSTANT], self.columns, (*self.unknowns, CONSTANT))

    @cached_property
    def equation(self) -> GeneratingEquation:
        """The curve plus a noise of known size."""
        return self.with_noise(lambda columns, z, theta: z)

    def with_noise(
        self,
        noise: Callable[[Mapping[str, Tensor], Tensor, Mapping[str, Tensor]], Tensor],
        scales: Sequence[str] = (),
        columns: Sequence[str] = (),
    ) -> GeneratingEquation:
        """The curve plus a function of normal noise, which may use more positive parameters and more columns."""
        space = dict.fromkeys(self.unknowns, constraints.real) | dict.fromkeys(scales, constraints.positive)
        return GeneratingEquation(
            lambda x, z, theta: self.function({**x, **theta}) + noise(x, z, theta),
            space,
            Noise(Normal(0.0, 1.0)),
            (*self.columns, *columns),
        )
