"""The fast path for a predictor that is linear in its coefficients."""

from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK
from efi_lightning.inference.laws.base import Information, Observed
from efi_lightning.inference.laws.categorical import Categorical
from efi_lightning.inference.laws.standard import TINY
from efi_lightning.inference.predictors.columns import Columns, Levels, columns_of
from efi_lightning.inference.target.kernels import Canonical, Kernel, kernel_of
from efi_lightning.inference.target.likelihood import Table
from efi_lightning.inference.target.regression import Regression
from efi_lightning.inference.target.weight import Gram, half_log_det

BLOCK = 1024  # rows that are worked on together, so that a batch of points stays in the cache


class Part(NamedTuple):
    """Rows whose ranges are of one kind."""

    table: Table
    seen: Observed
    columns: Columns
    shifted: bool

    @classmethod
    def of(cls, table: Table, seen: Observed) -> "Part":
        return cls(table, seen, columns_of(table.x), bool(table.offset.any()))

    def predictor(self, coefficients: Tensor, rows: slice = slice(None)) -> Tensor:
        value = self.columns.times(coefficients, rows)
        return value.add_(self.table.offset[rows]) if self.shifted else value


class LinearRegression(Regression):
    """The same target as `Regression`, with a factor's levels and the canonical links made use of.

    Attributes:
        penalty: (parameter,), the precisions of a ridge, which then takes the place of the weight.
    """

    penalty: Tensor | None = None

    def on(self, table: Table) -> Self:
        other = super().on(table)
        other.penalty = self.penalty
        return other

    @cached_property
    def _laid_out(self) -> list[Part]:
        return [Part.of(table, table.seen._replace(kind=kind)) for kind, table in self.parts]

    @cached_property
    def _whole(self) -> Part:
        return self._laid_out[0] if len(self.parts) == 1 else Part.of(self.table, self.table.seen)

    @cached_property
    def _blocks(self) -> list[tuple[Part, slice, Kernel]]:
        return [
            (part, rows, kernel_of(self.law, part.seen.take(rows)))
            for part in self._laid_out
            for rows in part.columns.blocks(BLOCK)
        ]

    @property
    def flat(self) -> bool:
        """Whether the determinant is the same everywhere, or is not used."""
        return self.penalty is not None or self.law.flat(self.table.seen)

    @property
    def light_weight(self) -> bool:
        return self.flat or super().light_weight

    @cached_property
    def batch(self) -> int:
        return max(1, CHUNK // max(len(kernel.seen.low) for _, _, kernel in self._blocks))

    def log_likelihood(self, free: Tensor) -> Tensor:
        coefficients, by_row = free[:, : self.columns], free[:, None]
        totals = [
            part.seen.total(self.law.log_prob(part.seen, part.predictor(coefficients), self.extras(part.table, by_row)))
            for part in self._laid_out
        ]
        return torch.stack(totals).sum(0)

    def log_weight(self, free: Tensor) -> Tensor:
        if self.flat:
            return free.new_zeros(len(free)) if self.penalty is None else free.square() @ self.penalty / -2
        part = self._whole
        of_rows = self.row_weights(part.predictor(free[:, : self.columns]), self.extras(part.table, free[:, None]))
        if not self.varying:
            return self._weight(part.columns.information(of_rows), free)
        if of_rows.cross is not None or of_rows.extras is None:
            return self._raised(self.weight_given(self.table, free), free)
        # Each predictor then has a determinant of its own.
        blocks = [gram(of_rows.extras[:, at, at]) for at, gram in enumerate(self._own_grams)]
        own = part.columns.half_log_det(part.columns.information(Information(of_rows.predictor)))
        return self._raised(sum(map(half_log_det, blocks), start=own), free)

    @cached_property
    def _own_grams(self) -> list[Gram]:
        return [Gram(columns[0]) for columns in self.own_columns() or ()]

    def _weight(self, information: Tensor, free: Tensor) -> Tensor:
        return self._raised(self._whole.columns.half_log_det(information), free)

    def _raised(self, weight: Tensor, free: Tensor) -> Tensor:
        """From half the log determinant."""
        if (twice := 2 * self.law.power) != 1:  # Only the root of a determinant is the same in all coordinates.
            weight = twice * weight + (1 - twice) * self.law.log_volume(free[:, self.columns :])
        return weight + self.log_cut(free)

    def quick_density(self, free: Tensor) -> Tensor:
        if self.unlinked:
            return self.log_density(free)
        # The weight can share the pass over the rows, if they are laid out as it needs them.
        shared = not self.flat and not self.varying and len(self.parts) == 1
        total, information = free.new_zeros(len(free)), free.new_zeros(())
        for part, rows, kernel in self._blocks:
            extras = self.extras(part.table.take(rows) if self.varying else part.table, free[:, None])
            own, of_rows = kernel.evaluate(part.predictor(free[:, : self.columns], rows), extras, shared)
            total += own
            if shared and of_rows is not None:
                information = information + part.columns.information(of_rows, rows)
        return total + (self._weight(information, free) if shared else self.log_weight(free))

    def rough_weight(self, free: Tensor) -> Tensor:
        """The weight of a factor's levels, as if there were no other terms."""
        if self.flat:
            return self.log_weight(free)
        part, total = self._whole, free.new_zeros(len(free)) + self.log_cut(free)
        if isinstance(part.columns, Levels):
            of_rows = self.row_weights(part.predictor(free[:, : self.columns]), self.extras(part.table, free[:, None]))
            if (by_level := part.columns.of_levels(of_rows.predictor)) is not None:
                return total + self.law.power * by_level.clamp(min=TINY).log().sum(-1)
        return total

    @cached_property
    def _kernel(self) -> Kernel:
        return kernel_of(self.law, self.table.seen)

    def rough_gradient(self, free: Tensor) -> Tensor:
        if not isinstance(self._kernel, Canonical) or self.cut is not None:
            return super().rough_gradient(free)
        part = self._whole
        score, weights, slopes = self._kernel.slopes(part.predictor(free))
        if self.penalty is not None:
            return part.columns.back(score) - free * self.penalty
        if isinstance(part.columns, Levels) and (by_level := part.columns.of_levels(weights)) is not None:
            score.addcmul_(slopes, part.columns.spread(0.5 / by_level.clamp(min=TINY)))
        return part.columns.back(score)


class Classes(LinearRegression):
    """The multinomial logit with the same columns for every class, whose products are then worked out once."""

    law: Categorical

    @property
    def linear_coefficients(self) -> int:
        return len(self.names)

    @cached_property
    def _gram(self) -> Gram:
        return Gram(self.orthonormal.table.x)

    def _information(self, free: Tensor) -> Tensor:
        """(point, parameter, parameter), about the coefficients of the orthonormal columns."""
        table, by_row = self.table, free[:, None]
        blocks = table.seen.counted(self.law.blocks(self.predictor(table, by_row), self.extras(table, by_row)))
        return self._gram(blocks).transpose(2, 3).reshape(len(free), free.shape[1], -1)

    def log_weight(self, free: Tensor) -> Tensor:
        return super().log_weight(free) if self.flat else half_log_det(self._information(free)) + self.log_cut(free)

    def rough_weight(self, free: Tensor) -> Tensor:
        return super().rough_weight(free) if self.flat else free.new_zeros(len(free)) + self.log_cut(free)

    def curvature(self, free: Tensor, root: Tensor) -> Tensor:
        along = root @ self.orthonormal.triangle.T
        return along @ self._information(free[None])[0] @ along.T
