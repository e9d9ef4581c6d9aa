"""The random effects of a design, and the coordinates of their spreads and correlations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.design import Grouping
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.blocks import Lower

WIDE = 1.3  # standard deviations above the mode
TAIL = 3.0  # a spread whose density falls as this power, with none lost at zero, has a standard normal coordinate


@dataclass(frozen=True)
class Effect:
    """One random effect, such as each subject's slope.

    Attributes:
        group: The term that it belongs to. One with no name gives each row an effect, which is not reported.
        column: Its place in that term.
    """

    group: Grouping
    column: int

    @property
    def name(self) -> str:
        return self.group.names[self.column]

    @property
    def spread(self) -> str:
        return f"sd_{self.group.name}__{self.name}" if self.group.name else self.name

    @property
    def vector(self) -> str:
        """The name of its values in all the groups."""
        return f"{self.group.name}:{self.name}"

    @property
    def x(self) -> Tensor:
        return self.group.x[:, self.column]

    @property
    def index(self) -> Tensor:
        return self.group.index

    @property
    def groups(self) -> int:
        return len(self.group.levels)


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
        return torch.stack([count * (scale * entry).log()[:, 0] for count, scale, entry in parts]).sum(0)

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

    Attributes:
        lead: The effects of the grouping that has the most. Given all else, its groups are independent.
        rest: The other effects.
        scaled: The effects whose spread is unknown. That of any other is 1.
        names: Those spreads, and then the correlations.
    """

    def __init__(self, groups: Sequence[Grouping], scaled: Sequence[int] | None = None) -> None:
        self.terms = tuple(groups)
        self.effects = [Effect(group, column) for group in groups for column in range(len(group.names))]
        self.groups = [effect.groups for effect in self.effects]
        places = range(len(self.effects))
        self.scaled = list(places if scaled is None else scaled)
        alike = [[at for at in places if torch.equal(self.effects[at].index, group.index)] for group in groups]
        self.lead = max(alike, key=lambda effects: sum(self.groups[at] for at in effects), default=[])
        self.rest = [at for at in places if at not in self.lead]
        self.correlations = [
            correlation_name(group, first, second)
            for group in groups
            for second in range(len(group.names))
            for first in range(second)
        ]
        self.names = [*(self.effects[at].spread for at in self.scaled), *self.correlations]

    def by_row(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Each effect's value in each row, (..., row), from its value in each group."""
        pairs = zip(values, self.effects, strict=True)
        return [value.gather(-1, effect.index.expand(*value.shape[:-1], -1)) for value, effect in pairs]

    def named(self, values: Sequence[Tensor]) -> Tensor:
        """Those values, each (point, group), that are reported, side by side."""
        kept = [value for value, effect in zip(values, self.effects, strict=True) if effect.group.name]
        return torch.cat([values[0][:, :0], *kept], dim=-1).float()

    def spread(self, points: Tensor, units: Tensor) -> Spread:
        """From coordinates (point, name), in which the density is close to normal.

        Args:
            units: (effect,), about the smallest spread that one group's rows could show.
        """
        own, partial = points.split([len(self.scaled), len(self.correlations)], dim=-1)
        ratios, log_weight = half_line(own)
        roots, log_flat = self.roots(partial)
        scales = [points.new_ones(len(points), 1)] * len(self.effects)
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
                    value = next(coordinates)[:, None] / math.sqrt(2)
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
        scales, pairs = (
            values[:, : len(self.effects)].split(1, dim=-1),
            iter(values[:, len(self.effects) :].split(1, -1)),
        )
        one = values.new_ones(len(values), 1)
        roots = [
            blocks.cholesky([[*(next(pairs) for _ in range(row)), one] for row in range(len(term.names))])
            for term in self.terms
        ]
        return Spread(list(scales), roots, 0 * one[:, 0], 0 * one[:, 0])

    def wide_scales(self, centre: Tensor, covariance: Tensor, units: Tensor) -> list[Tensor]:
        return self.spread((centre + WIDE * covariance.diagonal().sqrt())[None], units).scales


def correlations(roots: Sequence[Lower]) -> list[Tensor]:
    """In the order of `Layout.correlations`."""
    return [entry for root in roots if len(root) > 1 for row in blocks.product(root) for entry in row[:-1]]


def half_line(points: Tensor) -> tuple[Tensor, Tensor]:
    """Positive values, and the log of their slopes up to a constant.

    On a log scale, a density that does not vanish at zero has a long tail. On this scale that tail is normal.
    """
    power = -torch.special.log_ndtr(-points)
    return torch.expm1(power / TAIL), power * (1 + 1 / TAIL) - points.square() / 2
