"""A target whose rows are independent, and the rows that it is of."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.design import Rows
from efi_lightning.inference.laws.base import Kind, Observed
from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.target.base import Target

Embedding = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From parameters (point, parameter) to a place (point, axis) and its Jacobian (point, parameter, axis)."""


class Table(NamedTuple):
    """The rows. In the engine each tensor has (table, 1) in front, so that it broadcasts over chains.

    Attributes:
        offset: (row,).
        x: (column, row), for the predictor.
        others: (column, row), for the formulas of the law's extras. It may have none.
        known: (extra, row), the offset of each extra. It may have none.
        guess: (end, row), where to look for the noise of each end of the range, if that takes a search.
    """

    seen: Observed
    offset: Tensor
    x: Tensor
    others: Tensor
    known: Tensor
    guess: Tensor

    @classmethod
    def of(cls, seen: Observed, x: Tensor, offset: Tensor | None = None) -> "Table":
        """From columns that are laid out as an `Equation` has them, (row, column)."""
        none = x.T[:0]
        return cls(seen, torch.zeros_like(seen.low) if offset is None else offset, x.T.contiguous(), none, none, none)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Table":
        return Table(self.seen.map(change), *map(change, self[1:]))

    def take(self, rows: Rows) -> "Table":
        return self.map(lambda part: part[..., rows])

    def tensors(self) -> list[Tensor]:
        """The table's tensors, in the order in which `map` meets them."""
        return [part for part in (*self.seen, *self[1:]) if isinstance(part, Tensor)]


class Likelihood(Target):
    """Its methods that take a table use none of its own rows, so the engine can give them others.

    There the parameters are (..., 1 or row, parameter).

    Attributes:
        columns: The number of parameters that come before those of the law.
        jumps: The change points among those, which have no column in the weight's Jacobian.
    """

    jumps: Sequence[int] = ()

    def __init__(self, names: Sequence[str], table: Table) -> None:
        self.names, self.table, self.rows, self.columns = tuple(names), table, len(table.offset), len(names)
        # Rows of one kind need only that kind's formula.
        self.parts = [
            (kind, table if rows.all() else table.take(rows)) for kind, rows in table.seen.kinds().items() if rows.any()
        ]

    def terms(self, table: Table, free: Tensor, kind: Kind | None = None) -> Tensor:
        """Each row's log likelihood, (..., row)."""
        raise NotImplementedError

    def scores(self, table: Table, free: Tensor) -> tuple[Tensor, Tensor]:
        """The range of each row's normal score."""
        raise NotImplementedError

    def embedding(self, mode: Mode) -> Embedding:
        """The fitted values in units of their noise. Only a nonlinear equation is asked."""
        raise NotImplementedError

    def events(self) -> float:
        seen = self.table.seen
        return float(seen.total(seen.low.isfinite() & seen.high.isfinite()))

    def freedom(self) -> float | None:
        return max(self.events() - len(self.names), 0.0) + 1

    def log_likelihood(self, free: Tensor) -> Tensor:
        totals = [table.seen.total(self.terms(table, free[:, None], kind)) for kind, table in self.parts]
        return torch.stack(totals).sum(0)

    def smooth_part(self, jacobian: Tensor) -> Tensor:
        """A Jacobian (point, parameter, row), less the change points."""
        return jacobian[:, [at for at in range(jacobian.shape[1]) if at not in self.jumps]] if self.jumps else jacobian
