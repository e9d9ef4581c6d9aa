"""The predictor about which a response has its law: a sum of terms, or an expression."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.inference.predictors.layout import Layout


class Predictor:
    """A function of coefficients, (point, coefficient), and of each effect's value in each row.

    Attributes:
        table: The fixed terms' columns, (column, row).
        columns: The effects', (effect, row).
    """

    def __init__(self, layout: Layout, table: Tensor, offset: Tensor | None) -> None:
        self.table, self.offset = table.contiguous(), table.new_zeros(table.shape[1]) if offset is None else offset
        self.columns = torch.cat([table[:0], *(effect.x[None] for effect in layout.effects)])

    def on(self, table: Tensor, columns: Tensor, offset: Tensor) -> Self:
        """The same function on some of the rows, or on another device."""
        other = copy.copy(self)
        other.table, other.columns, other.offset = table, columns, offset
        return other

    def coefficients(self, free: Tensor) -> Tensor:
        """As they are reported."""
        return free

    def free(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def __call__(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        raise NotImplementedError

    def slopes(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """In the coefficients, (point, coefficient, row), and in each effect."""
        raise NotImplementedError


class Line(Predictor):
    """`xᵀβ + offset + Σ x_j u_j`, with β on orthonormal columns."""

    def __init__(self, layout: Layout, x: Tensor, offset: Tensor | None) -> None:
        basis, self._triangle = torch.linalg.qr(x)
        super().__init__(layout, basis.T, offset)

    def coefficients(self, free: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._triangle.T, free, upper=False, left=False)

    def free(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self._triangle.T

    def closest(self, values: Tensor) -> Tensor:
        """Least squares, with no effects."""
        return self.table @ (values - self.offset)

    def __call__(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        value = torch.addmm(self.offset, free, self.table)
        for column, effect in zip(self.columns, effects, strict=True):
            value = value.addcmul(column, effect)
        return value

    def slopes(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        return self.table.expand(len(free), -1, -1), self.columns.unbind()


class Curve(Predictor):
    """An expression, with the effects added to its parameters. An effect of no parameter is added to its value."""

    def __init__(self, layout: Layout, data: Equation) -> None:
        assert data.mean is not None
        super().__init__(layout, data.x.T, data.offset)
        self.mean, self._names = data.mean, (*data.names, *data.unknowns)
        self._parameters = [effect.group.parameter or "" for effect in layout.effects]

    def __call__(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        return self.at(free.split(1, dim=-1), effects)

    def at(self, values: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        shifts: dict[str, Tensor] = {}
        for parameter, column, effect in zip(self._parameters, self.columns, effects, strict=True):
            shifts[parameter] = shifts.get(parameter, 0.0) + column * effect
        outside = self.offset + shifts.pop("", 0.0)
        return outside + self.mean(dict(zip(self._names, (*self.table, *values), strict=True)) | shifts)

    def slopes(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        with torch.enable_grad():
            # Rows are independent, so a copy of each value for each row gives the whole Jacobian in one backward pass.
            copies = [value.detach().expand_as(effects[0]).requires_grad_() for value in (*free.split(1, -1), *effects)]
            size = free.shape[1]
            slopes = torch.autograd.grad(self.at(copies[:size], copies[size:]).sum(), copies, materialize_grads=True)
        return torch.stack(slopes[:size], dim=1), slopes[size:]
