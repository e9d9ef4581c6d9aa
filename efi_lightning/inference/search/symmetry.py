"""One answer under many names: signs, phases, aliases, mirror images and swapped terms.

Nothing here knows a formula. A move of the parameters is proposed, the linear ones are solved for again, and the move
is a symmetry if every row's fitted value and noise scale stay as they were.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from efi_lightning.inference.search.descent import descend
from efi_lightning.inference.search.objectives import Deviance, Squares
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.starts import Search

TWIN_DISTANCE = 0.02  # in standard errors
EXACT_FIT = 0.001  # for a move that needs no search. The two sides of an edge are further apart than this
NAMING_ROUNDS = 16  # the most moves to a better name for one fit. The search stops once none is better
TWIN_ROWS = 200  # on which a twin is fitted to the same values, so that its cost does not grow with the table
MOST_CURVED = 24  # beyond this many parameters, only moves of one at a time are proposed


@dataclass(frozen=True)
class Naming:
    """The chosen name, a region that holds one name of every fit near it, and its other names, (name, parameter).

    Attributes:
        winding: The phases whose intervals are longer than their periods.
    """

    point: Tensor
    region: Region
    others: Tensor
    winding: list[int]


class Names:
    """The names of one fit. The user's bounds choose among them, then the user's start, then convention."""

    def __init__(self, search: Search, deviance: Deviance, wanted: Region, start: Mapping[str, float]) -> None:
        self.search, self.deviance, self.wanted = search, deviance, wanted
        self.start = search.region.low.new_tensor([start.get(name, math.nan) for name in deviance.equation.names])
        self.curved: list[int] = search.curved.nonzero()[:, 0].tolist()
        self.few = search.squares.some_rows(TWIN_ROWS)
        gaps = [column.unique().diff() for column in search.squares.x]
        self.spacings = {float(gap.min()) for gap in gaps if len(gap) > 1}

    def choose(self, point: Tensor, others: Tensor) -> Naming:
        """`others`, (point, parameter), are any further points that may have the same fit."""
        self.embedding = self.deviance.embedding(point[None])[0]
        value = self.few.linearise(point[None])[0][0]
        self.target = Squares(self.few.equation, self.few.x, value)
        self.noise = float((self.few.y - value).square().mean())
        twins = others[self._same(others)]
        for _ in range(NAMING_ROUNDS):
            periods = self._periods(point)
            point = self._principal(point[None], periods)[0]
            built = self._principal(self._twins(point, periods), periods)
            twins, before = torch.cat([built, self._principal(twins, periods)]), point
            for twin in twins:
                point = twin if self._better(twin, point, periods) else point
            if point is before:
                break
            twins = twins[:0]
        built = built[self._apart(built, point).any(-1)]
        local = self.search.squares(point[None], torch.arange(1))
        variances = torch.linalg.inv_ex(local.gram[0] + 1e-12 * torch.eye(len(point))).inverse.diagonal()
        # A phase at a distant origin winds round many times along one thin ridge, which a wall would cut.
        ridged = periods.isfinite() & ~(variances < 16)
        winding = ridged & (4 * variances.sqrt() * local.unit[0] > periods)
        region = self._walled(point, built, periods, ridged)
        return Naming(point, region, built, winding.nonzero()[:, 0].tolist())

    def _same(self, points: Tensor, within: float = TWIN_DISTANCE) -> Tensor:
        if not len(points):
            return torch.zeros(0, dtype=torch.bool)
        distances = (self.deviance.embedding(points) - self.embedding).norm(dim=-1)
        return (distances < within) & self.search.region.holds(points)

    def _unit(self, points: Tensor) -> Tensor:
        return self.search.squares(points, torch.arange(len(points))).unit

    def _apart(self, points: Tensor, point: Tensor) -> Tensor:
        return (points - point).abs() > torch.minimum(0.1 * self._unit(point[None]), 0.1 * point.abs())

    def _periods(self, point: Tensor) -> Tensor:
        """(parameter,): the shift of each that changes nothing, or NaN."""
        periods = torch.full_like(point, math.nan)
        sizes = [size for size in point[self.curved].abs().tolist() if size and len(self.curved) <= MOST_CURVED]
        tried = [math.tau, math.pi, 1.0, 360.0, 24.0, 12.0, 7.0, 365.0, 365.25]
        tried += [value for size in sizes for value in (size, 1 / size, math.tau / size, math.tau * size)]
        shifts = point.new_tensor(sorted(tried))
        # Between the rows too, since a shift that only whole-numbered rows allow is an alias.
        x = self.few.x[:, :16] + math.sqrt(0.02) * self.few.x.std(-1, keepdim=True).nan_to_num(0.0)
        for index in self.curved:
            moved = point.repeat(2 * len(shifts) + 1, 1)
            moved[1:, index] += torch.cat([shifts, 0.3 * shifts])
            value = self.few.equation(x, x.new_zeros(len(moved), x.shape[-1]), moved[:, None])
            whole, part = (value[1:] - value[0]).square().mean(-1).view(2, -1)
            found = (whole < 1e-12 * part) & (part > 1e-4 * self.noise)
            if found.any():
                periods[index] = shifts[found][0]
        return periods

    def _principal(self, points: Tensor, periods: Tensor) -> Tensor:
        """An angle goes between −π and π, and any other shift between 0 and its period, unless the user says."""
        middle = torch.where((periods == math.tau) | (periods == math.pi), 0.0, periods / 2)
        low, high = self.wanted.low + periods / 2, self.wanted.high - periods / 2
        middle = torch.where(self.start.isnan(), middle, self.start)
        middle = torch.where(low > high, (low + high) / 2, middle.clamp(low, high))
        wrapped = points - periods * ((points - middle) / periods).round()
        inside = (wrapped >= self.search.region.low) & (wrapped <= self.search.region.high)
        return torch.where(inside, wrapped, points)

    def _twins(self, point: Tensor, periods: Tensor) -> Tensor:
        proposals = [point, *self._flips(point, periods), *self._swaps(point)]
        looked, sums = self.search.look(self.target, torch.stack(proposals))
        exact = looked[1:][sums[1:] < EXACT_FIT**2 * self.noise]
        found = [exact[self._same(exact, EXACT_FIT)]]
        # Some moves must be followed by other parameters, as an alias is by its phase.
        loose = list(self._aliases(point, periods))
        if 1 < len(self.curved) <= 6:
            loose += [_swapped(point, [pair]) for pair in itertools.combinations(self.curved, 2)]
        if loose:
            moved = torch.stack(loose)
            search, starts = self.search, self.search.look(self.few, moved)[0]
            held = (moved != point) | search.jumping
            found.append(descend(self.target, starts, search.region, search.linear, held, 12, 1e-2, 1e-6).points)
        twins = torch.cat(found)
        return twins[self._same(twins)]

    def _flips(self, point: Tensor, periods: Tensor) -> Iterator[Tensor]:
        signed = (~self.search.linear).nonzero()[:, 0].tolist()
        for count in (1, 2, 3)[: 1 if len(signed) > MOST_CURVED else 2 if len(signed) > 8 else 3]:
            for some in itertools.combinations(signed, count):
                moved = point.clone()
                moved[list(some)] *= -1
                yield moved
        for index in periods.isfinite().nonzero()[:, 0]:
            yield point + (torch.arange(len(point)) == index) * periods[index] / 2

    def _swaps(self, point: Tensor) -> Iterator[Tensor]:
        curved = self.curved if len(self.curved) <= MOST_CURVED else []
        for first, second in itertools.combinations(range(len(curved)), 2):
            for length in range(1, min(4, second - first, len(curved) - second) + 1):
                yield _swapped(point, [(curved[first + step], curved[second + step]) for step in range(length)])
        if len(curved) <= 6:
            for one, other in itertools.combinations(itertools.combinations(curved, 2), 2):
                if len({*one, *other}) == 4:
                    yield _swapped(point, [one, other])

    def _aliases(self, point: Tensor, periods: Tensor) -> Iterator[Tensor]:
        """Each parameter taken for a frequency or a period, and brought below what the rows' spacing can show."""
        for index, spacing in itertools.product(self.curved[:MOST_CURVED], sorted(self.spacings)):
            for turn, power in itertools.product((math.tau / spacing, 1 / spacing), (1, -1)):
                frequency = float(point[index].abs() ** power)
                if turn / 2 < frequency < 1e6 * turn and periods[index].isnan():
                    lowest = point.new_tensor(math.remainder(frequency, turn)).abs() ** power
                    yield torch.where(torch.arange(len(point)) == index, lowest, point)

    def _better(self, twin: Tensor, point: Tensor, periods: Tensor) -> bool:
        if not self._apart(twin[None], point).any():
            return False
        pair = torch.stack([twin, point])
        negative = (pair < 0) & periods.isnan()
        distance = ((pair - self.start) / (pair.abs() + self.start.abs())).square().nansum(-1)
        for ours, theirs in (
            (~self.wanted.holds(pair)).double(),
            distance,
            self._roughness(pair),
            (negative & ~self.search.linear).sum(-1),
            negative.sum(-1),
        ):
            if abs(ours - theirs) > 0.01 * abs(ours + theirs) + 1e-9:
                return bool(ours < theirs)
        index = self._deciding(twin, point, periods)
        return index is not None and bool(twin[index] < point[index])

    def _roughness(self, points: Tensor) -> Tensor:
        """How steep each curve is between the rows, in noise per spread of the columns."""
        x, latent = self.few.x, self.few.latent.expand(len(points), -1)
        nudge = 1e-6 * x.std(-1, keepdim=True).nan_to_num(0.0)
        first, second = (self.few.equation(x + times * nudge, latent, points[:, None]) for times in (1, 2))
        return (1e6 * (second - first)).nan_to_num(0.0, 0.0, 0.0).square().mean(-1) / (self.noise + 1e-300)

    def _deciding(self, twin: Tensor, point: Tensor, periods: Tensor) -> int | None:
        """The first of the parameters that tell two swapped terms apart best."""
        gaps = (twin - point).abs() / self._unit(torch.stack([twin, point])).sum(0)
        gaps = gaps * (self.search.curved & periods.isnan() & _exchanged(twin, point).any(-1))
        return int((gaps > 0.98 * gaps.max()).nonzero()[0]) if gaps.max() > 0 else None

    def _walled(self, point: Tensor, twins: Tensor, periods: Tensor, ridged: Tensor) -> Region:
        """A wall where each symmetry folds the space. To keep to one side of it is to fold the law on to that side."""
        axes, walls = torch.eye(len(point), dtype=torch.float64), {}
        for twin in twins:
            flipped = torch.isclose(twin, -point, rtol=1e-4, atol=0) & periods.isnan() & (point != 0)
            if flipped.any():
                index = int((flipped * (1 + ~self.search.linear)).argmax())
                walls[index, index] = axes[index] * point[index].sign(), 0.0
            elif (first := self._deciding(twin, point, periods)) is not None:
                second = int(_exchanged(twin, point)[first].nonzero()[0])
                walls[first, second] = (axes[first] - axes[second]) * (point[first] - point[second]).sign(), 0.0
        for index in (periods.isfinite() & ~ridged).nonzero()[:, 0].tolist():
            for side in (1, -1):
                walls[index, -2 - side] = side * axes[index], float(side * point[index] - periods[index] / 2)
        if not walls:
            return self.search.region
        normals, offsets = zip(*walls.values(), strict=True)
        return replace(self.search.region, walls=torch.stack(normals), offsets=point.new_tensor(offsets))


def _swapped(point: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
    moved = point.clone()
    for first, second in pairs:
        moved[first], moved[second] = point[second], point[first]
    return moved


def _exchanged(twin: Tensor, point: Tensor) -> Tensor:
    """(parameter, parameter): which pairs have changed places."""
    took = torch.isclose(twin[:, None], point, rtol=1e-6, atol=0)
    return took & took.T & ~torch.eye(len(point), dtype=torch.bool)
