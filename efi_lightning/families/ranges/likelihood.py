"""The chance of each row's range as a function of the parameters, and the weight that makes it a fiducial density."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.design import Rows
from efi_lightning.families.ranges.laws import Information, Kind, Law, Observed
from efi_lightning.families.weighted import Gram, Peak, Target, climb, half_log_det

FLOOR = 1e-5  # how near to its edge the pilot lets a mean go that is written with no link


class Table(NamedTuple):
    """The rows. In the engine each tensor has (table, 1) in front, so that it broadcasts over chains.

    Attributes:
        low, high, size: See `Observed`.
        offset: (row,).
        x: (column, row).
        spread: (column, row), the columns of the log noise scale's own formula. It may have none.
        guess: (end, row), where to look for the noise of each end of the range, if that takes a search.
    """

    low: Tensor
    high: Tensor
    size: Tensor
    offset: Tensor
    x: Tensor
    spread: Tensor
    guess: Tensor

    @classmethod
    def of(cls, seen: Observed, x: Tensor, offset: Tensor | None = None, spread: Tensor | None = None) -> "Table":
        """From columns that are laid out as an `Equation` has them, (row, column)."""
        offset = torch.zeros_like(seen.low) if offset is None else offset
        none = x.T[:0]
        return cls(*seen[:3], offset, x.T.contiguous(), none if spread is None else spread.T.contiguous(), none)

    @property
    def seen(self) -> Observed:
        return Observed(self.low, self.high, self.size)

    def take(self, rows: Rows) -> "Table":
        return Table(*(part[..., rows] for part in self))


class Likelihood(Target):
    """Its methods that take a table use none of its own rows, so the engine can give them others.

    There the parameters are (..., 1 or row, parameter).
    """

    discrete = False

    def __init__(self, names: Sequence[str], table: Table) -> None:
        self.names, self.table, self.rows = tuple(names), table, len(table.low)
        # Rows of one kind need only that kind's formula.
        kinds: Mapping[Kind, Tensor | None] = {"exact": None} if self.discrete else table.seen.kinds()
        self._parts = [
            (kind, table if rows is None else table.take(rows))
            for kind, rows in kinds.items()
            if rows is None or rows.any()
        ]

    def terms(self, table: Table, free: Tensor, kind: Kind | None = None) -> Tensor:
        """Each row's log likelihood, (..., row)."""
        raise NotImplementedError

    def scores(self, table: Table, free: Tensor) -> tuple[Tensor, Tensor]:
        """The range of each row's normal score."""
        raise NotImplementedError

    def events(self) -> float:
        return float((self.table.low.isfinite() & self.table.high.isfinite()).sum())

    def log_likelihood(self, free: Tensor) -> Tensor:
        return torch.stack([self.terms(table, free[:, None], kind).sum(-1) for kind, table in self._parts]).sum(0)


def combine(coefficients: Tensor, columns: Tensor) -> Tensor:
    """(..., row), from coefficients (..., 1 or row, column) and columns (column, row) or (table, 1, column, row)."""
    if coefficients.shape[-2] > 1:
        return (coefficients.mT * columns).sum(-2)
    return coefficients[..., 0, :] @ (columns if columns.dim() == 2 else columns[:, 0])


class Regression(Likelihood):
    """A law about a linear predictor. The parameters are its coefficients, and then the law's extras.

    Attributes:
        columns: The number of coefficients.
        penalty: (coefficient,), the precisions of a ridge, which then takes the place of Jeffreys' weight.
    """

    penalty: Tensor | None = None

    def __init__(self, names: Sequence[str], table: Table, law: Law) -> None:
        self.law, self.discrete = law, law.discrete
        super().__init__(names, table)
        self._varying = bool(len(table.spread))
        self.columns = len(names) - (len(table.spread) or len(law.names))
        if law.names and not law.discrete and not self._varying:
            self.scale = self.columns

    def predictor(self, table: Table, free: Tensor) -> Tensor:
        return combine(free[..., : self.columns], table.x) + table.offset

    def jacobian(self, coefficients: Tensor) -> Tensor:
        """Of the predictor at one point: (coefficient, row)."""
        return self.table.x

    def events(self) -> float:
        return self.law.events(self.table.seen)

    @property
    def light_weight(self) -> bool:
        return self.penalty is not None or super().light_weight

    def extras(self, table: Table, free: Tensor) -> Tensor:
        own = free[..., self.columns :]
        return combine(own, table.spread)[..., None, :] if self._varying else own.mT

    def terms(self, table: Table, free: Tensor, kind: Kind | None = None) -> Tensor:
        seen = table.seen._replace(kind=kind)
        return self.law.log_likelihood(seen, self.predictor(table, free), self.extras(table, free))

    def scores(self, table: Table, free: Tensor) -> tuple[Tensor, Tensor]:
        return self.law.scores(table.seen, self.predictor(table, free), self.extras(table, free))

    def constrain(self, free: Tensor) -> Tensor:
        if self._varying:
            return free
        return torch.cat([free[..., : self.columns], self.law.constrain(free[..., self.columns :])], dim=-1)

    def unconstrain(self, values: Tensor) -> Tensor:
        if self._varying:
            return values
        return torch.cat([values[..., : self.columns], self.law.unconstrain(values[..., self.columns :])], dim=-1)

    @cached_property
    def _gram(self) -> Gram:
        return Gram(torch.linalg.qr(self.table.x.T).Q.T.contiguous())

    def _information(self, predictor: Tensor, free: Tensor) -> Information:
        return self.law.information(self.table.seen, predictor, self.extras(self.table, free[:, None]))

    def log_weight(self, free: Tensor) -> Tensor:
        if self.penalty is not None:
            return free.square() @ self.penalty / -2
        if not self.discrete:
            return free.new_zeros(len(free))
        information = self._information(self.predictor(self.table, free[:, None]), free)
        return _jeffreys(self._gram(information.predictor), self._gram.basis, information)

    def climb(self, free: Tensor, root: Tensor) -> Peak:
        if getattr(self.law, "link", None) != "identity":
            return super().climb(free, root)
        return climb(self._kept_inside, self.rows, free, root)

    def _kept_inside(self, free: Tensor) -> Tensor:
        """For a mean with no link, whose density may rise without limit at its edge. A few more events stand in for
        Jeffreys' weight and keep the peak off that edge, and a penalty brings a start back from beyond it."""
        table, more = self.table, len(self.names) / self.rows / 2
        predictor, ceiling = self.predictor(table, free[:, None]), self.law.largest_mean
        excess = (predictor - predictor.clamp(2 * FLOOR, ceiling - 2 * FLOOR)) / FLOOR
        seen = Observed(table.low + more, table.low + more, table.size + 2 * more)
        terms = self.law.log_likelihood(
            seen, predictor.clamp(FLOOR, ceiling - FLOOR), self.extras(table, free[:, None])
        )
        return (terms - excess.square() * more).sum(-1)


class Curve(Regression):
    """A law about a predictor that is any function of the columns and the coefficients, by name."""

    def __init__(
        self,
        names: Sequence[str],
        table: Table,
        law: Law,
        mean: Callable[[Mapping[str, Tensor]], Tensor],
        column_names: Sequence[str],
    ) -> None:
        super().__init__(names, table, law)
        self.mean, self.column_names, self.scale = mean, tuple(column_names), None

    def _at(self, table: Table, coefficients: Sequence[Tensor]) -> Tensor:
        columns = dict(zip(self.column_names, table.x.unbind(-2), strict=True))
        return self.mean(columns | dict(zip(self.names, coefficients, strict=False))) + table.offset

    def predictor(self, table: Table, free: Tensor) -> Tensor:
        return self._at(table, free[..., : self.columns].unbind(-1))

    def jacobian(self, coefficients: Tensor) -> Tensor:
        return self.linearise(coefficients[None])[1][0]

    def linearise(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The predictor, (point, row), and its Jacobian, (point, coefficient, row). Both are as differentiable as θ."""
        deep = free.requires_grad
        with torch.enable_grad():
            # Rows are independent, so a copy of θ for each row gives the whole Jacobian in one backward pass.
            source = free if deep else free.detach().requires_grad_()
            copies = source[:, : self.columns, None].expand(-1, -1, self.rows)
            value = self._at(self.table, copies.unbind(1))
            (jacobian,) = torch.autograd.grad(value.sum(), copies, create_graph=deep)
        return value if deep else value.detach(), jacobian

    def log_weight(self, free: Tensor) -> Tensor:
        predictor, jacobian = self.linearise(free)
        if not self.discrete:
            return half_log_det(jacobian * self.table.size @ jacobian.mT)
        information = self._information(predictor, free)
        return _jeffreys(jacobian * information.predictor[:, None] @ jacobian.mT, jacobian, information)


def _jeffreys(gram: Tensor, jacobian: Tensor, information: Information) -> Tensor:
    """`½ log det I`, from the block of the coefficients and the predictor's Jacobian in them."""
    if information.extras is None:
        return half_log_det(gram)
    if information.cross is None:
        return half_log_det(gram) + half_log_det(information.extras)
    cross = information.cross @ jacobian.mT
    return half_log_det(torch.cat([torch.cat([gram, cross.mT], -1), torch.cat([cross, information.extras], -1)], -2))
