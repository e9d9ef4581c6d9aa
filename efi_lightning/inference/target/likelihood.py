"""The chance of each row's range as a function of the parameters, and the weight that makes it a fiducial density."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from efi_lightning.core.design import Rows
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.noise import Noise
from efi_lightning.inference.laws.base import Information, Kind, Law, Observed
from efi_lightning.inference.predictors.columns import joined
from efi_lightning.inference.target.density import Peak, Target, half_log_det

Surface = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From parameters (point, parameter) to a place (point, axis) and its Jacobian (point, parameter, axis)."""

POLE = 0.25  # events for each coefficient, over all the rows, below which the weight stops rising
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

    def surface(self, peak: Peak) -> Surface:
        """The fitted values in units of their noise. Only a nonlinear equation is asked."""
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
    """A law about a predictor. The parameters are its coefficients, and then the law's extras.

    Attributes:
        columns: The number of coefficients.
    """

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

    def _information(self, predictor: Tensor, free: Tensor) -> Information:
        if self._unlinked:
            # Jeffreys' weight has a pole where the mean of a row with no events is 0, which no sampler could follow.
            sides, margin = self.law.sides(self.table.seen), POLE * self.columns / float(self.table.size.sum())
            top = torch.where(sides > 0, self.law.largest_mean - margin, math.inf).double()
            predictor = predictor.clamp((sides < 0).double() * margin, top)
        return self.law.weight(self.table.seen, predictor, self.extras(self.table, free[:, None]))

    @property
    def light_weight(self) -> bool:
        return self._unlinked or super().light_weight

    @property
    def _unlinked(self) -> bool:
        return getattr(self.law, "link", None) == "identity"

    def climbed(self, free: Tensor) -> Tensor:
        """With no link the density may rise without limit at the mean's edge. A few more events then stand in for
        Jeffreys' weight and keep the peak off that edge, and a penalty brings a start back from beyond it."""
        if not self._unlinked:
            return self.log_density(free)
        table, more = self.table, len(self.names) / self.rows / 2
        predictor, ceiling = self.predictor(table, free[:, None]), self.law.largest_mean
        excess = (predictor - predictor.clamp(2 * FLOOR, ceiling - 2 * FLOOR)) / FLOOR
        seen = Observed(table.low + more, table.low + more, table.size + 2 * more)
        inside, extras = predictor.clamp(FLOOR, ceiling - FLOOR), self.extras(table, free[:, None])
        height = (self.law.log_likelihood(seen, inside, extras) - excess.square() * more).sum(-1) + self._volume(free)
        about_extras = self.law.information(seen, inside, extras).extras
        return height if about_extras is None else height + half_log_det(about_extras)

    def _volume(self, free: Tensor) -> Tensor | float:
        """The log of the volume that the predictor sweeps for each unit of the coefficients', up to a constant."""
        return 0.0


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
        if not free.requires_grad:
            offset = self.table.offset.expand(len(free), -1)
            return self.equation.linearise(self.table.x, offset, free[:, None, : self.columns])[:2]
        # Rows are independent, so a copy of θ for each row gives the whole Jacobian in one backward pass.
        copies = free[:, : self.columns, None].expand(-1, -1, self.rows)
        value = self._at(self.table, copies.unbind(1))
        return value, torch.autograd.grad(value.sum(), copies, create_graph=True)[0]

    @cached_property
    def equation(self) -> GeneratingEquation:
        """The predictor, with the offset in the place of the noise."""
        space = dict.fromkeys(self.names[: self.columns], constraints.real)
        return GeneratingEquation(self._shifted, space, Noise(Normal(0.0, 1.0)), self.column_names)

    def _shifted(self, columns: Mapping[str, Tensor], shift: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        return self.mean({**columns, **theta}) + shift

    def surface(self, peak: Peak) -> Surface:
        """The predictor, scaled as at the peak. The law's own parameters are axes of their own."""
        predictor, jacobian = self.linearise(peak.free[None])
        moving = (jacobian[0] != 0).any(0)
        scale = self._information(predictor, peak.free[None]).predictor[0, moving].sqrt()
        own = torch.diag(1 / peak.root.norm(dim=0))[:, self.columns :]

        def surface(free: Tensor) -> tuple[Tensor, Tensor]:
            predictor, jacobian = (part[..., moving] * scale for part in self.linearise(free))
            jacobian = torch.nn.functional.pad(jacobian, (0, 0, 0, own.shape[1]))
            return torch.cat([predictor, free @ own], -1), torch.cat([jacobian, own.expand(len(free), -1, -1)], -1)

        return surface

    def _volume(self, free: Tensor) -> Tensor:
        jacobian = self.linearise(free)[1]
        return half_log_det(jacobian * self.table.size @ jacobian.mT)

    def log_weight(self, free: Tensor) -> Tensor:
        if not self.discrete:
            return self._volume(free)
        predictor, jacobian = self.linearise(free)
        information = self._information(predictor, free)
        return half_log_det(joined(jacobian * information.predictor[:, None] @ jacobian.mT, jacobian, information))
