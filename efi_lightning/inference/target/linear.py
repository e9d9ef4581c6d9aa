"""A law about a predictor that is linear in its coefficients."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK
from efi_lightning.inference.laws.base import Observed
from efi_lightning.inference.laws.standard import TINY
from efi_lightning.inference.predictors.columns import Columns, Levels, columns_of
from efi_lightning.inference.target.kernels import Canonical, Kernel, kernel_of
from efi_lightning.inference.target.likelihood import Regression, Table

BLOCK = 1024  # rows


class Part(NamedTuple):
    """Rows whose ranges are of one kind. Counts and classes have only one part."""

    table: Table
    seen: Observed
    columns: Columns
    shifted: bool

    def predictor(self, coefficients: Tensor, rows: slice = slice(None)) -> Tensor:
        value = self.columns.times(coefficients, rows)
        return value.add_(self.table.offset[rows]) if self.shifted else value


class LinearRegression(Regression):
    """The weight is Jeffreys' for counts and classes, and flat for numbers.

    Attributes:
        penalty: (coefficient,), the precisions of a ridge, which then takes the place of Jeffreys' weight.
    """

    penalty: Tensor | None = None

    @cached_property
    def _laid_out(self) -> list[Part]:
        return [
            Part(table, table.seen._replace(kind=kind), columns_of(table.x), bool(table.offset.any()))
            for kind, table in self._parts
        ]

    @cached_property
    def _blocks(self) -> list[tuple[Part, slice, Kernel]]:
        return [
            (part, rows, kernel_of(self.law, part.seen.take(rows)))
            for part in self._laid_out
            for rows in part.columns.blocks(BLOCK)
        ]

    @property
    def _jeffreys(self) -> bool:
        return self.discrete and self.penalty is None

    @property
    def light_weight(self) -> bool:
        return not self._jeffreys or super().light_weight

    @cached_property
    def batch(self) -> int:
        return max(1, CHUNK // max(len(kernel.seen.low) for _, _, kernel in self._blocks))

    def log_likelihood(self, free: Tensor) -> Tensor:
        coefficients, by_row = free[:, : self.columns], free[:, None]
        terms = (
            self.law.log_likelihood(part.seen, part.predictor(coefficients), self.extras(part.table, by_row))
            for part in self._laid_out
        )
        return torch.stack([part.sum(-1) for part in terms]).sum(0)

    def log_weight(self, free: Tensor) -> Tensor:
        if not self._jeffreys:
            return free.new_zeros(len(free)) if self.penalty is None else free.square() @ self.penalty / -2
        (part,) = self._laid_out
        of_rows = self._information(part.predictor(free[:, : self.columns]), free)
        return part.columns.half_log_det(part.columns.information(of_rows))

    def quick_density(self, free: Tensor) -> Tensor:
        if self._unlinked:
            return self.log_density(free)
        total, information = free.new_zeros(len(free)), free.new_zeros(())
        for part, rows, kernel in self._blocks:
            extras = self.extras(part.table.take(rows) if self._varying else part.table, free[:, None])
            own, of_rows = kernel.evaluate(part.predictor(free[:, : self.columns], rows), extras, self._jeffreys)
            total += own
            if self._jeffreys and of_rows is not None:
                information = information + part.columns.information(of_rows, rows)
        return total + (part.columns.half_log_det(information) if self._jeffreys else self.log_weight(free))

    def rough_weight(self, free: Tensor) -> Tensor:
        """Jeffreys' weight of a factor's levels, as if there were no other terms."""
        part = self._laid_out[0]
        if not self._jeffreys:
            return self.log_weight(free)
        if isinstance(part.columns, Levels):
            weights = self._information(part.predictor(free[:, : self.columns]), free).predictor
            if (by_level := part.columns.of_levels(weights)) is not None:
                return by_level.clamp(min=TINY).log().sum(-1) / 2
        return super().rough_weight(free)

    @cached_property
    def _whole(self) -> Kernel:
        return kernel_of(self.law, self.table.seen)

    def rough_gradient(self, free: Tensor) -> Tensor:
        if not isinstance(self._whole, Canonical):
            return super().rough_gradient(free)
        (part,) = self._laid_out
        score, weights, slopes = self._whole.slopes(part.predictor(free))
        if self.penalty is not None:
            return part.columns.back(score) - free * self.penalty
        if isinstance(part.columns, Levels) and (by_level := part.columns.of_levels(weights)) is not None:
            score.addcmul_(slopes, part.columns.spread(0.5 / by_level.clamp(min=TINY)))
        return part.columns.back(score)
