"""The profile likelihood of every parameter, followed outwards until it is too low or the surface of fits ends."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.search.descent import LARGEST_FACTOR, Descent, descend, masked_step
from efi_lightning.inference.search.objectives import Deviance, Local, Squares
from efi_lightning.inference.search.region import Region

FARTHEST = 3.1  # as a normal score. A tail beyond it holds 0.1%, which the default number of draws cannot show
STRIDE, LONGEST_STRIDE = 0.9, 1.6  # in standard errors
STILL = 0.02  # a step that changes the fit by less has reached a plateau
MOST_WALK_STEPS = 48  # along one profile. A regular one ends in a few strides, so this bounds the cost of a long ridge
WALK_TOLERANCE = 1e-4  # in log likelihood, of each point of a profile: far below `GAIN`
GAIN = 0.05  # of a point over the mode, in log likelihood, at which it becomes the mode


@dataclass(frozen=True)
class Surface:
    """An objective, the region that it is kept to, and the kinds of its parameters, as in `Search`."""

    deviance: Deviance
    region: Region
    linear: Tensor
    unseen: Tensor
    held: Tensor
    known_scale: bool

    def minimise(
        self, starts: Tensor, held: Tensor | None = None, sweeps: int = 60, tolerance: float = 1e-6
    ) -> Descent:
        held = self.held if held is None else held | self.held
        return descend(self.deviance, starts, self.region, self.linear, held, sweeps, tolerance)

    def polish(self, starts: Tensor, sweeps: int = 60) -> tuple[Tensor, Tensor]:
        """Minimised points and their losses. One that would run so far that it fits rounding error stays as it was."""
        points, local = self.minimise(starts, sweeps=sweeps)
        if (lost := ~self.resolved(points)).any():
            points[lost], local.loss[lost] = starts[lost], self.minimise(starts[lost], sweeps=0).local.loss
        return points, local.loss

    def resolved(self, points: Tensor) -> Tensor:
        return Squares(self.deviance.equation, self.deviance.x, self.deviance.y).resolved(points)

    def score(self, drop: float, index: int | None = None) -> float:
        """The normal score whose tail is that of a fall in log likelihood: by the F test if the scale is estimated."""
        drop, freedom = max(drop, 0.0), self.deviance.freedom
        if self.known_scale or (index is not None and self.unseen[index]):
            return math.sqrt(2 * drop)
        statistic = math.sqrt(freedom * math.expm1(min(2 * drop / freedom, 600)))
        return float(-special.ndtri(special.stdtr(freedom, -statistic)))


@dataclass
class Path:
    """One parameter's profile on one side of the mode, which is its first point.

    Attributes:
        drops: How far the log likelihood at each point lies below the mode's.
        closed: It fell too low to matter.
        open: It reached the edge before that. A path that is neither met a wall, or could not be followed.
        limit: The parameter's value at that edge.
    """

    index: int
    side: int
    points: list[Tensor]
    embeddings: list[Tensor]
    drops: list[float] = field(default_factory=lambda: [0.0])
    closed: bool = False
    open: bool = False
    limit: float = math.nan
    pace: float = 1.0
    factor: float = LARGEST_FACTOR
    outward: int = 0
    inward: int = 0

    def extend(self, point: Tensor, embedding: Tensor, drop: float) -> None:
        self.points.append(point)
        self.embeddings.append(embedding)
        self.drops.append(drop)

    def value(self, step: int) -> float:
        return float(self.points[step][self.index])


@dataclass(frozen=True)
class Profile:
    """`paths` has two for each parameter that is not held: down, and then up."""

    surface: Surface
    point: Tensor
    loss: float
    paths: list[Path]

    def reaches(self, embedding: Tensor, drop: float) -> bool:
        """Whether a fit lies on some path, with no valley to speak of between it and the mode."""
        for path in self.paths:
            distances = (torch.stack(path.embeddings) - embedding).norm(dim=-1)
            nearest = int(distances.argmin())
            if distances[nearest] < LONGEST_STRIDE / 2 and max(path.drops[: nearest + 1]) < drop + 1:
                return True
        return False


def trace(surface: Surface, point: Tensor) -> Profile:
    """The profile about the best point near `point`. If a path finds a better one, it starts again from there."""
    for attempt in range(4):
        point, local, loss = settled(surface, point)
        embedding = surface.deviance.embedding(point[None])[0]
        free = (~surface.held).nonzero()[:, 0].tolist()
        paths = [Path(index, side, [point], [embedding]) for index in free for side in (-1, 1)]
        profile = Profile(surface, point, loss, paths)
        _Walk(profile, local).run(stop_at_gain=attempt < 3)
        lowest = min(paths, key=lambda path: min(path.drops))
        if min(lowest.drops) > -GAIN:
            break
        point = lowest.points[int(np.argmin(lowest.drops))]
    return profile


def settled(surface: Surface, point: Tensor) -> tuple[Tensor, Local, float]:
    """The best fit near `point`, as a point that is on no plateau, the objective there, and the best loss."""
    points, best = surface.minimise(point[None])
    if not surface.resolved(points):
        points, best = surface.minimise(point[None], sweeps=0)
    return *_off_plateaus(surface, points[0], best), float(best.loss)


def _off_plateaus(surface: Surface, point: Tensor, local: Local) -> tuple[Tensor, Local]:
    """A point with the same fit that is no farther out than it need be. From far out, no way looks like the way in."""
    embedding, size = surface.deviance.embedding(point[None]), len(point)
    axes, ways = torch.eye(size, dtype=torch.bool).repeat(2, 1), point.new_tensor([-1.0, 1.0]).repeat_interleave(size)
    idle = (surface.held | surface.unseen).repeat(2)
    for _ in range(3):
        points, locals_ = point.repeat(2 * size, 1), local.at(torch.zeros(2 * size, dtype=torch.long))
        errors = tangent_of(locals_, axes, surface.held)[1] / points[axes].abs()
        (at,) = ((errors > 100) & ~idle & (points[axes] != 0)).nonzero(as_tuple=True)
        # Decades in the next step, which double until one is too many and are then halved.
        decades, growth, exits = torch.ones_like(ways), torch.full_like(ways, 2.0), torch.full_like(ways, math.inf)
        # A positive parameter whose best value is zero is hundreds of decades from where it matters.
        decades = torch.where((ways > 0) & (points[axes].abs() < 1e-100), (errors * 0.7 * STILL).log10(), decades)
        for _ in range(20):
            if not len(at):
                break
            tangent, _ = tangent_of(locals_.at(at), axes[at], surface.held)
            trials = follow(points[at], tangent, points[at][axes[at]], 10 ** (ways[at] * decades[at]))
            trials, found = surface.minimise(surface.region.clamp(trials), axes[at], 12, WALK_TOLERANCE / 10)
            distances = (surface.deviance.embedding(trials) - embedding).norm(dim=-1)
            sound = found.loss.isfinite() & surface.resolved(trials)
            same, last = sound & (distances < STILL), decades[at] <= 1
            points[at[same]] = trials[same]
            locals_.put(at[same], found.at(same))
            left = sound & ((distances > STILL / 2) & same | last & ~same)
            exits[at[left]] = distances[left]
            growth[at[~same]] = 0.5
            decades[at] = (decades[at] * growth[at]).clamp(1, 64)
            at = at[~left & (same | ~last) & (exits.min() > LONGEST_STRIDE)]
        if exits.isinf().all():
            break
        chosen = exits.argmin()
        point, local = points[chosen], locals_.at(chosen[None])
        idle = idle | axes[:, chosen % size]
    return point, local


class _Walk:
    """All the paths go on together, each by steps of about one standard error in the fitted values."""

    def __init__(self, profile: Profile, local: Local) -> None:
        self.profile, self.surface, self.paths = profile, profile.surface, profile.paths
        count = len(self.paths)
        self.axes = torch.eye(len(profile.point), dtype=torch.bool)[[path.index for path in self.paths]]
        self.sides = profile.point.new_tensor([path.side for path in self.paths])
        self.points, self.local = profile.point.repeat(count, 1), local.at(torch.zeros(count, dtype=torch.long))
        nudged = self.surface.deviance(self.points * (1 + 0.5 * self.axes), torch.arange(count))
        self.near_zero = self._near_zero(self.points, self.local, nudged, self.axes)

    @staticmethod
    def _near_zero(points: Tensor, local: Local, other: Local, axes: Tensor) -> Tensor:
        """A value below its standard error is near zero if its slope is steady, and else far out on a plateau."""
        steady = (other.unit / local.unit).log().abs() < 0.2
        return (steady & (points.abs() < local.unit) & (local.gram.diagonal(dim1=-2, dim2=-1) > 0))[axes]

    def run(self, stop_at_gain: bool) -> None:
        at = self._not_quadratic()
        for _ in range(MOST_WALK_STEPS):
            if not len(at) or (stop_at_gain and min(path.drops[-1] for path in self.paths) < -GAIN):
                break
            at = self._advance(at)

    def _tangent(self, at: Tensor) -> tuple[Tensor, Tensor]:
        points, region = self.points[at], self.surface.region
        held = self.surface.held | (points <= region.low) | (points >= region.high)
        return tangent_of(self.local.at(at), self.axes[at], held)

    def _not_quadratic(self) -> Tensor:
        """Close the paths along which a quadratic holds all the way, as it does for most large tables."""
        at, reach = torch.arange(len(self.paths)), FARTHEST + 1
        tangent, error = self._tangent(at)
        ends = self.points + (self.sides * reach * error)[:, None] * tangent
        drops = self.surface.deviance(ends, at).loss - self.profile.loss
        plain = ((drops / (reach**2 / 2)).log().abs() < 0.25) & self.surface.region.holds(ends)
        plain = plain.view(-1, 2).all(-1).repeat_interleave(2)
        for place, embedding in zip(at[plain].tolist(), self.surface.deviance.embedding(ends)[plain], strict=True):
            self.paths[place].extend(ends[place], embedding, float(drops[place]))
            self.paths[place].closed = True
        return at[~plain]

    def _proposals(self, at: Tensor) -> Tensor:
        """(3 × path, parameter): a step that is straight in the parameters, and two ways to take one by a factor."""
        points, axes, sides, region = self.points[at], self.axes[at], self.sides[at], self.surface.region
        tangent, error = self._tangent(at)
        value = points[axes]
        length = STRIDE * error * points.new_tensor([self.paths[place].pace for place in at])
        most = points.new_tensor([self.paths[place].factor for place in at])
        limit = torch.where(sides[:, None] > 0, region.high, region.low)[axes]
        longest = torch.maximum((most - 1) * value.abs(), 3 * self.local.unit[at][axes] * self.near_zero[at])
        straight = torch.minimum(length, torch.minimum(longest, (limit - value).abs() * (1 - 1 / LARGEST_FACTOR)))
        # A step stops just past zero, so that it cannot leap a pole on to the far side of an edge.
        crossing = (sides * value < 0) & ~self.near_zero[at]
        straight = sides * torch.where(crossing, torch.minimum(straight, 1.05 * value.abs()), straight)
        factor = (1 / (1 - sides * length / value).clamp(1 / most, most)).nan_to_num(1.0)
        factor = torch.where(((factor - 1) * value).abs() < (limit - value).abs(), factor, 1 + straight / value)
        scaled = [follow(points, tangent, value, factor, settling) for settling in (False, True)]
        scaled[1][axes] = scaled[0][axes]
        return region.clamp(torch.cat([points + straight[:, None] * tangent, *scaled]))

    def _advance(self, at: Tensor) -> Tensor:
        count, surface = len(at), self.surface
        trials, found = surface.minimise(self._proposals(at), self.axes[at].repeat(3, 1), 16, WALK_TOLERANCE)
        first = torch.arange(count)
        kept = torch.cat([first, first + count * (1 + found.loss.view(3, count)[1:].argmin(0))])
        trials, found = trials[kept], found.at(kept)
        embeddings = surface.deviance.embedding(trials)
        last = torch.stack([self.paths[place].embeddings[-1] for place in at])
        strides = (embeddings.view(2, count, -1) - last).norm(dim=-1)
        moved = (trials.view(2, count, -1) != self.points[at])[:, self.axes[at]]
        fine = found.loss.view(2, count).isfinite() & (strides < LONGEST_STRIDE) & moved
        losses, rounded = found.loss.view(2, count), ~surface.resolved(trials).view(2, count)
        fine &= ~rounded
        # So far out that rounding shows, the surface has ended.
        ended = rounded[1] & (trials[count:].abs() > 2 * self.points[at].abs())[self.axes[at]]
        # The longer stride, unless it is longer only because its solve fell short.
        second = fine[1] & (~fine[0] | (strides[1] > strides[0]) | (strides[0] < STILL))
        short = (losses[1] - losses[0]).abs() > 0.01 + 3 * (strides[1] - strides[0]).abs()
        second = torch.where(fine.all(0) & short, losses[1] < losses[0], second)
        going = []
        for order, place in enumerate(at.tolist()):
            path, choice = self.paths[place], order + count * int(second[order])
            if ended[order] and (path.outward or len(path.points) == 1):
                path.open, path.limit = True, path.side * math.inf
                continue
            if not fine[:, order].any():
                path.pace = min(path.pace, 1.0) / 4 if moved[:, order].any() else 0.0
                path.factor **= 0.5
                going += [place] * (path.pace > 1e-4)
                continue
            one, before = torch.tensor([choice]), self.local.at(at[order : order + 1])
            self.near_zero[place] = self._near_zero(trials[one], found.at(one), before, self.axes[place][None])[0]
            self.points[place] = trials[choice]
            self.local.put(at[order : order + 1], found.at(one))
            path.extend(trials[choice], embeddings[choice], float(found.loss[choice]) - self.profile.loss)
            unit = float(found.unit[choice, path.index])
            going += [place] * self._goes_on(path, float(strides.flatten()[choice]), bool(self.near_zero[place]), unit)
        return torch.tensor(going, dtype=torch.long)

    def _goes_on(self, path: Path, stride: float, near_zero: bool, unit: float) -> bool:
        """`unit` is the parameter's standard error if all the others were known."""
        region, start, before, now = self.surface.region, path.value(0), path.value(-2), path.value(-1)
        limit = float((region.high if path.side > 0 else region.low)[path.index])
        if math.isfinite(limit):
            leaving = abs(limit - now) < abs(limit - before) / 1.5
        else:
            leaving = abs(now) > abs(before) and abs(now - start) > 1.5 * abs(before - start) and not near_zero
            # Steps that are short because another parameter must first come in from a plateau lead nowhere far.
            leaving &= abs(now) > 1.5 * abs(before) or abs(now - start) > 3 * unit
        still = stride < STILL
        path.outward = (path.outward + 1) * (still and leaving)
        path.inward = (path.inward + 1) * (still and abs(now) < abs(before) / 1.5)
        path.pace = min(1e6, path.pace * (3.0 if stride < STRIDE / 4 else min(1.5, STRIDE / stride)))
        path.factor = min(LARGEST_FACTOR, path.factor**1.5)
        path.closed = self.surface.score(path.drops[-1], path.index) > FARTHEST
        # A way that leads ever closer to zero, and never across it, ends there.
        path.open = (path.outward >= 3 or path.inward >= 3) and not path.closed
        path.limit = limit if path.outward >= 3 else 0.0
        return not (path.closed or path.open)


def tangent_of(local: Local, axes: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """How all the parameters move with the one that `axes` marks at each point, and that one's standard error."""
    way = masked_step(local._replace(pull=-local.gram[axes]), ~axes & ~held) + axes
    speed = (way[:, None] @ local.gram @ way[..., None])[:, 0, 0].clamp(min=1e-20).sqrt()
    return way * local.unit / local.unit[axes][:, None], local.unit[axes] / speed


def follow(points: Tensor, tangent: Tensor, value: Tensor, factor: Tensor, settling: bool = False) -> Tensor:
    """The points after one `value` of each is multiplied by `factor`, if the others go as powers of it.

    One that hardly moves goes as its logarithm or, with `settling`, as its reciprocal.
    """
    power = tangent * value[:, None] / points
    logs = factor.log()[:, None]
    # A large power is more likely an exponential.
    grown = torch.where(power.abs() > 3, power * (factor[:, None] - 1), power * logs).clamp(-700, 700).exp()
    plain = (power.abs() < 0.3) | ~(power.abs() < 1e3)
    return torch.where(
        plain, points + tangent * value[:, None] * (1 - 1 / factor[:, None] if settling else logs), points * grown
    )
