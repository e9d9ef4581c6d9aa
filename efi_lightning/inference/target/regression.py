"""A law, and a predictor for each of its parameters."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Kind, Law
from efi_lightning.inference.predictors.mean import Curve, Line, Shifts, combine
from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.target.likelihood import Embedding, Likelihood, Table
from efi_lightning.inference.target.weight import half_log_det, information_matrix, weigh_rows

POLE = 0.25  # events for each coefficient, over all the rows, below which the weight stops rising
FLOOR = 1e-5  # how near to its edge the search lets a mean go that is written with no link
# A pivot that is all rounding. Where one group has all the information, it would weigh spreads of any size alike.
ROUNDING = 1e-13

Direction = tuple[str, Tensor]
"""A further column of the weight's Jacobian: the parameter that it moves, and by how much, (point, row)."""


class Orthonormal(NamedTuple):
    """A table with orthonormal columns in each linear predictor. Its coefficients are `triangle @` the plain ones."""

    table: Table
    triangle: Tensor


class Regression(Likelihood):
    """The parameters are the predictor's coefficients, and then each extra of the law, or its formula's coefficients.

    Args:
        spans: For each extra, the columns of `table.others` that its formula has, or None if it has no formula.
        by_level: The law has one extra, whose columns are levels. Its own value in each is what is reported.

    Attributes:
        cut: The log of a further factor of the weight, from the reported parameters.
    """

    cut: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self,
        names: Sequence[str],
        table: Table,
        law: Law,
        mean: Line | Curve,
        spans: Sequence[slice | None] = (),
        by_level: bool = False,
    ) -> None:
        super().__init__(names, table)
        self.law, self.mean, self.columns, self.by_level = law, mean, mean.size, by_level
        self.spans = tuple(spans) or (None,) * len(law.names)
        self.varying = any(span is not None for span in self.spans)
        sizes = [1 if span is None else span.stop - span.start for span in self.spans]
        self.places = [slice(end - size, end) for end, size in zip(accumulate(sizes), sizes, strict=True)]
        if law.location_scale and law.names and mean.linear and not self.varying:
            self.scale = self.columns

    def on(self, table: Table) -> Self:
        """The same model on other rows."""
        return type(self)(self.names, table, self.law, self.mean, self.spans, self.by_level)

    def with_power(self, power: float) -> Self:
        """The same model, with another power of the determinant as its weight."""
        other = self.on(self.table)
        other.law = copy.copy(self.law)
        other.law.power = power
        return other

    @property
    def linear_coefficients(self) -> int:
        """How many of the first parameters are slopes and intercepts of the same standing."""
        return self.columns

    def predictor(self, table: Table, free: Tensor, shifts: Shifts | None = None) -> Tensor:
        """(..., row)."""
        return self.mean(table.x, free[..., : self.columns], self.inside(shifts)) + table.offset

    def inside(self, shifts: Shifts | None) -> Shifts:
        """Those that belong to the predictor."""
        return {name: shift for name, shift in (shifts or {}).items() if name not in self.law.names}

    def extras(self, table: Table, free: Tensor, shifts: Shifts | None = None) -> Tensor:
        """(..., extra, 1 or row)."""
        own = free[..., self.columns :]
        if not self.varying:
            return own.mT
        values = []
        for at, (name, span, place) in enumerate(zip(self.law.names, self.spans, self.places, strict=True)):
            value = own[..., place.start] if span is None else combine(own[..., place], table.others[..., span, :])
            value = value + table.known[..., at, :] if table.known.shape[-2] else value
            values.append(value + shifts[name] if shifts and name in shifts else value)
        return torch.stack(torch.broadcast_tensors(*values), dim=-2)

    def terms(self, table: Table, free: Tensor, kind: Kind | None = None) -> Tensor:
        return self.law.log_prob(table.seen._replace(kind=kind), self.predictor(table, free), self.extras(table, free))

    def scores(self, table: Table, free: Tensor) -> tuple[Tensor, Tensor]:
        return self.law.scores(table.seen, self.predictor(table, free), self.extras(table, free))

    def events(self) -> float:
        return self.law.events(self.table.seen)

    def freedom(self) -> float | None:
        return super().freedom() if self.law.location_scale else None

    def constrain(self, free: Tensor) -> Tensor:
        return self._through(self.law.constrain, free)

    def unconstrain(self, values: Tensor) -> Tensor:
        return self._through(self.law.unconstrain, values)

    def _through(self, link: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """The law's map, for the extras that have no formula."""
        first, own = values[..., : self.columns], values[..., self.columns :]
        if self.by_level or not self.varying:
            return torch.cat([first, link(own)], dim=-1)
        parts = [own[..., place] for place in self.places]
        filler = values.new_full((*values.shape[:-1], 1), 0.5)
        linked = link(torch.cat([filler if span else part for part, span in zip(parts, self.spans, strict=True)], -1))
        parts = [
            part if span else linked[..., [at]] for at, (part, span) in enumerate(zip(parts, self.spans, strict=True))
        ]
        return torch.cat([first, *parts], dim=-1)

    @cached_property
    def orthonormal(self) -> Orthonormal:
        """It changes a determinant by a constant only, and keeps its precision."""
        table, one = self.table, self.table.offset.new_ones(1, 1)
        x, first = torch.linalg.qr(table.x.T) if self.mean.linear else (table.x.T, torch.eye(self.columns).to(one))
        others, triangles = table.others.clone(), [first]
        for span in self.spans:
            if span is not None:
                basis, triangle = torch.linalg.qr(table.others[span].T)
                others[span] = basis.T
            triangles.append(one if span is None else triangle)
        return Orthonormal(table._replace(x=x.T.contiguous(), others=others), torch.block_diag(*triangles))

    def own_columns(self) -> list[Tensor] | None:
        """Orthonormal ones for each extra, (1, column, row), unless none has a formula."""
        others = self.orthonormal.table.others
        ones = others.new_ones(1, self.rows)
        return [(ones if span is None else others[span])[None] for span in self.spans] if self.varying else None

    def log_weight(self, free: Tensor) -> Tensor:
        return self.weight_given(self.table, free) + self.log_cut(free)

    def log_cut(self, free: Tensor) -> Tensor | float:
        return 0.0 if self.cut is None else self.cut(self.constrain(free))

    def weight_given(
        self,
        table: Table,
        free: Tensor,
        shifts: Shifts | None = None,
        directions: Sequence[Direction] = (),
        columns: Tensor | None = None,
    ) -> Tensor:
        """(point,): the log weight of the parameters, and of the spreads whose noise moves them in `directions`.

        `table` is the plain or the orthonormal one, whichever the coefficients are of. `columns` replace the
        predictor's Jacobian.
        """
        value, jacobian, slopes = self.mean.linearise(table.x, free[:, : self.columns], self.inside(shifts))
        jacobian = self.orthonormal.table.x[None] if self.mean.linear else self.smooth_part(jacobian)
        jacobians = [jacobian if columns is None else columns, *(self.own_columns() or ())]
        for name, direction in directions:
            at = 1 + self.law.names.index(name) if name in self.law.names else 0
            column = direction if at else direction * slopes[name]
            jacobians[at] = torch.cat([jacobians[at].expand(len(free), -1, -1), column[:, None]], dim=1)
        of_rows = self.row_weights(value + table.offset, self.extras(table, free[:, None], shifts))
        information = information_matrix(of_rows, jacobians[0], jacobians[1:] or None)
        return half_log_det(information, ROUNDING * bool(directions))

    def row_weights(self, predictor: Tensor, extras: Tensor) -> Information:
        seen, law = self.table.seen, self.law
        if self.unlinked:
            # Jeffreys' weight has a pole where the mean of a row with no events is 0, which no sampler could follow.
            sides, margin = law.sides(seen), POLE * self.columns / float(seen.total(seen.size))
            top = torch.where(sides > 0, law.largest_mean - margin, math.inf).double()
            predictor = predictor.clamp((sides < 0).double() * margin, top)
        return weigh_rows(law, seen, predictor, extras)

    @property
    def unlinked(self) -> bool:
        """Whether the predictor is a mean that must stay within a range."""
        return self.law.link == "identity" and not self.law.location_scale

    @property
    def light_weight(self) -> bool:
        return self.unlinked or super().light_weight

    def objective(self, free: Tensor) -> Tensor:
        """With no link the density may rise without limit at the mean's edge. A few more events then stand in for
        Jeffreys' weight and keep the mode off that edge, and a penalty brings a start back from beyond it."""
        if not self.unlinked:
            return self.log_density(free)
        table, seen, ceiling = self.table, self.table.seen, self.law.largest_mean
        predictor, jacobian, _ = self.mean.linearise(table.x, free[:, : self.columns], {})
        predictor, extras, more = (
            predictor + table.offset,
            self.extras(table, free[:, None]),
            len(self.names) / seen.rows / 2,
        )
        excess = (predictor - predictor.clamp(2 * FLOOR, ceiling - 2 * FLOOR)) / FLOOR
        seen = seen._replace(low=seen.low + more, high=seen.high + more, size=seen.size + 2 * more)
        inside = predictor.clamp(FLOOR, ceiling - FLOOR)
        value = seen.total(self.law.log_prob(seen, inside, extras) - excess.square() * more)
        # The volume that the predictor sweeps, and what the rows say of the extras.
        about = self.law.information(seen, inside, extras)._replace(predictor=seen.size.expand_as(inside), cross=None)
        volume = information_matrix(about.times(seen.frequency), self.smooth_part(jacobian), self.own_columns())
        return value + half_log_det(volume)

    def embedding(self, mode: Mode) -> Embedding:
        """The predictor, scaled as at the mode. The law's own parameters are axes of their own."""
        table, centre = self.table, mode.free[None]
        value, jacobian, _ = self.mean.linearise(table.x, centre[:, : self.columns], {})
        moving, predictor, extras = (jacobian[0] != 0).any(0), value + table.offset, self.extras(table, centre[:, None])
        about = self.law.information(table.seen, predictor, extras).times(table.seen.frequency)
        scale = (about if self.law.location_scale else self.row_weights(predictor, extras)).predictor[0, moving].sqrt()
        own = torch.diag(1 / mode.root.norm(dim=0))[:, self.columns :]

        def embed(free: Tensor) -> tuple[Tensor, Tensor]:
            value, jacobian, _ = self.mean.linearise(table.x, free[:, : self.columns], {})
            jacobian = torch.nn.functional.pad(jacobian[..., moving] * scale, (0, 0, 0, own.shape[1]))
            place = torch.cat([value[:, moving] * scale, free @ own], -1)
            return place, torch.cat([jacobian, own.expand(len(free), -1, -1)], -1)

        return embed
