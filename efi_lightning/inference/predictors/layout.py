"""The random effects of a design, and the coordinates of their spreads and correlations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from efi_lightning.core.design import Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.blocks import Lower
from efi_lightning.inference.predictors.mean import WHOLE

WIDE = 1.3  # standard deviations above the mode
TAIL = 3.0  # a spread whose density falls as this power, with none lost at zero, has a standard normal coordinate


@dataclass(frozen=True)
class Effect:
    """One random effect, such as each subject's slope.

    Attributes:
        group: The term that it belongs to. One with no name gives each row an effect, which is not reported. One with
            a basis is a smooth, whose groups are its wiggles.
        column: Its place in that term.
    """

    group: Grouping
    column: int

    @property
    def name(self) -> str:
        return self.group.names[self.column]

    @property
    def spread(self) -> str:
        if self.basis is not None:
            return f"sd_{self.name}"
        return f"sd_{self.group.name}__{self.name}" if self.group.name else self.name

    @property
    def vector(self) -> str:
        """The name of its values in all the groups."""
        return f"{self.group.name}:{self.name}" if self.basis is None else self.name

    @property
    def parameter(self) -> str:
        """What it is added to: a parameter of the curve or of the law, or else the predictor itself."""
        return self.group.parameters[self.column] if self.group.parameters else self.group.parameter or WHOLE

    @property
    def x(self) -> Tensor:
        return self.group.x[:, self.column]

    @property
    def index(self) -> Tensor:
        return self.group.index

    @property
    def groups(self) -> int:
        return len(self.group.levels)

    @property
    def basis(self) -> Tensor | None:
        return self.group.basis

    def in_rows(self, values: Tensor) -> Tensor:
        """Its value in each row, (..., row), from that in each group."""
        if self.basis is not None:
            return values @ self.basis.T
        return values.gather(-1, self.index.expand(*values.shape[:-1], -1))

    def in_groups(self, values: Tensor) -> Tensor:
        """The transpose of `in_rows`: each group's total, (..., group)."""
        if self.basis is not None:
            return values @ self.basis
        return values.new_zeros(*values.shape[:-1], self.groups).index_add(-1, self.index, values)

    def matrix(self, column: Tensor) -> sparse.csr_array:
        """Z, (row, group), with each row times its entry of `column`, which may run through the rows several times."""
        copies = len(column) // len(self.index)
        if self.basis is not None:
            return sparse.csr_array((self.basis.repeat(copies, 1) * column[:, None]).numpy())
        places = np.arange(len(column)), self.index.repeat(copies).numpy()
        return sparse.csr_array((column.numpy(), places), (len(column), self.groups))


def correlation_name(group: Grouping, first: int, second: int) -> str:
    return f"cor_{group.name}__{group.names[first]}__{group.names[second]}"


class Spread(NamedTuple):
    """The law of the effects at each point of a batch. Every entry is (point, 1).

    Attributes:
        scales: The standard deviation of each effect.
        roots: The Cholesky factor of each term's correlation matrix.
        log_weight: (point,), the density in the coordinates of a flat weight on the scales and correlations.
        rough_jacobian: (point,), the log of the fiducial Jacobian's typical size, to guide a search.
    """

    scales: list[Tensor]
    roots: list[Lower]
    log_weight: Tensor
    rough_jacobian: Tensor

    def log_root(self, groups: Sequence[int]) -> Tensor:
        """Half the log determinant of the covariance of all effects, where each has so many `groups`."""
        diagonal = [row[-1] for root in self.roots for row in root]
        parts = zip(groups, self.scales, diagonal, strict=True)
        return sum((count * (scale * entry).log()[:, 0] for count, scale, entry in parts), 0 * self.log_weight.detach())

    def precisions(self) -> dict[tuple[int, int], Tensor]:
        """The lower triangle of the inverse covariance, by pair of effects. Pairs from different terms are absent."""
        found: dict[tuple[int, int], Tensor] = {}
        first = 0
        for root in self.roots:
            for a, row in enumerate(blocks.inverse(root), first):
                found |= {(a, b): entry / (self.scales[a] * self.scales[b]) for b, entry in enumerate(row, first)}
            first += len(root)
        return found

    def independent(self, noise: Sequence[Tensor]) -> list[Tensor]:
        """Each effect's noise w, (point, ..., group), with its correlations taken out."""
        values = iter(noise)
        return [part for root in self.roots for part in blocks.forward(root, [next(values) for _ in root])]

    def correlated(self, noise: Sequence[Tensor]) -> list[Tensor]:
        """The inverse of `independent`."""
        values = iter(noise)
        return [part for root in self.roots for part in blocks.times(root, [next(values) for _ in root])]


class Layout:
    """The effects in the formula's order, and which of them are eliminated group by group.

    Args:
        series: (row,), where rows depend on each other. A grouping that divides a series cannot lead.

    Attributes:
        lead: The effects of the grouping that has the most, if any. Given all else, its groups are independent.
        rest: The other effects.
        scaled: The effects whose spread is unknown. That of any other is `known`, or else 1.
        names: Those spreads, and then the unknown correlations.
    """

    def __init__(
        self,
        groups: Sequence[Grouping],
        scaled: Sequence[int] | None = None,
        known: Mapping[str, float] | None = None,
        series: Tensor | None = None,
    ) -> None:
        self.terms, known = tuple(groups), known or {}
        self.effects = [Effect(group, column) for group in groups for column in range(len(group.names))]
        self.groups = [effect.groups for effect in self.effects]
        places = range(len(self.effects))
        self.scaled = [at for at in (places if scaled is None else scaled) if self.effects[at].spread not in known]
        plain = [at for at in places if self.effects[at].basis is None]
        leaders = [group for group in groups if group.basis is None and (series is None or nests(group.index, series))]
        alike = [[at for at in plain if torch.equal(self.effects[at].index, group.index)] for group in leaders]
        self.lead = max(alike, key=lambda effects: sum(self.groups[at] for at in effects), default=[])
        self.rest = [at for at in places if at not in self.lead]
        self._pairs = [
            correlation_name(group, first, second)
            for group in groups
            for second in range(len(group.names))
            for first in range(second)
        ]
        self.correlations = [name for name in self._pairs if name not in known]
        self.known = {name: known[name] for name in (*(e.spread for e in self.effects), *self._pairs) if name in known}
        self._refuse_impossible()
        self.names = [*(self.effects[at].spread for at in self.scaled), *self.correlations]

    def _refuse_impossible(self) -> None:
        firsts = [correlation_name(group, 0, at) for group in self.terms for at in range(1, len(group.names))]
        for name, value in self.known.items():
            if name not in self._pairs and not value > 0:
                raise InputError(
                    f"fixed gives {name} = {value:g}, but a spread must be above 0. For 0, drop that effect."
                )
            if name in self._pairs and not abs(value) < 1:
                raise InputError(f"fixed gives {name} = {value:g}, but a correlation must lie between -1 and 1.")
            if name in self._pairs and name not in firsts:
                raise InputError(f"Only a correlation with a term's first effect can be fixed, and {name} is not one.")

    def shifts(self, effects: Sequence[Tensor], columns: Sequence[Tensor] | None = None) -> dict[str, Tensor]:
        """What the effects add to each parameter, from their values in each row. `columns` replace their own."""
        found: dict[str, Tensor] = {}
        for at, (effect, value) in enumerate(zip(self.effects, effects, strict=True)):
            x, name = effect.x if columns is None else columns[at], effect.parameter
            found[name] = found[name].addcmul(x, value) if name in found else x * value
        return found

    def by_row(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Each effect's value in each row, (..., row), from its value in each group."""
        return [effect.in_rows(value) for value, effect in zip(values, self.effects, strict=True)]

    def named(self, values: Sequence[Tensor]) -> Tensor | None:
        """Those values, each (point, group), that are reported, side by side."""
        kept = [value for value, effect in zip(values, self.effects, strict=True) if effect.group.name]
        return torch.cat([values[0][:, :0], *kept], dim=-1).float() if values else None

    def spread(self, points: Tensor, units: Tensor) -> Spread:
        """From coordinates (point, name), in which the density is close to normal.

        Args:
            units: (effect,), about the smallest spread that one group's rows could show.
        """
        own, partial = points.split([len(self.scaled), len(self.correlations)], dim=-1)
        ratios, log_weight = half_line(own)
        roots, log_flat = self.roots(partial)
        scales = [points.new_full((len(points), 1), self.known.get(e.spread, 1.0)) for e in self.effects]
        for place, at in enumerate(self.scaled):
            scales[at] = units[at] * ratios[:, place, None]
        return Spread(scales, roots, log_weight.sum(-1) + log_flat, -ratios.square().log1p().sum(-1) / 2)

    def roots(self, points: Tensor) -> tuple[list[Lower], Tensor]:
        """Each term's correlation matrix from its partial correlations, and the log density of a flat weight."""
        one, log_weight = points.new_ones(len(points), 1), -points.square().sum(-1) / 2
        coordinates, roots = iter(points.unbind(-1)), []
        for term in self.terms:
            size, root = len(term.names), []
            for second in range(size):
                row, left = [], one
                for first in range(second):
                    held = self.known.get(correlation_name(term, first, second))
                    value = next(coordinates)[:, None] / math.sqrt(2) if held is None else (held * one).erfinv()
                    unexplained = torch.erfc(value) * torch.erfc(-value)
                    row.append(left * torch.erf(value))
                    left = left * unexplained.sqrt()
                    if size - first > 2:
                        log_weight = log_weight + (size - first - 2) / 2 * unexplained[:, 0].log()
                root.append([*row, left])
            roots.append(root)
        return roots, log_weight

    def spread_of(self, values: Tensor) -> Spread:
        """From reported values, (point, name). It has no weights."""
        one = values.new_ones(len(values), 1)
        given = dict(zip(self.names, values.T[..., None], strict=False))
        scales = [given.get(e.spread, one * self.known.get(e.spread, 1.0)) for e in self.effects]
        pairs = (given[name] if name in given else one * self.known[name] for name in self._pairs)
        roots = [
            blocks.cholesky([[*(next(pairs) for _ in range(row)), one] for row in range(len(term.names))])
            for term in self.terms
        ]
        return Spread(list(scales), roots, 0 * one[:, 0], 0 * one[:, 0])

    def correlations_of(self, roots: Sequence[Lower]) -> list[Tensor]:
        """The unknown ones, each (point, 1)."""
        entries = [entry for root in roots if len(root) > 1 for row in blocks.product(root) for entry in row[:-1]]
        return [entry for name, entry in zip(self._pairs, entries, strict=True) if name not in self.known]

    def wide_scales(self, centre: Tensor, covariance: Tensor, units: Tensor) -> list[Tensor]:
        return self.spread((centre + WIDE * covariance.diagonal().sqrt())[None], units).scales


def nests(outer: Tensor, inner: Tensor) -> bool:
    """Whether the rows of each `inner` group all lie in one `outer` group."""
    return len((inner * (int(outer.max()) + 1) + outer).unique()) == len(inner.unique())


def half_line(points: Tensor) -> tuple[Tensor, Tensor]:
    """Positive values, and the log of their slopes up to a constant.

    On a log scale, a density that does not vanish at zero has a long tail. On this scale that tail is normal.
    """
    power = -torch.special.log_ndtr(-points)
    return torch.expm1(power / TAIL), power * (1 + 1 / TAIL) - points.square() / 2
