"""Where the surface of fits ends: the open ends of a profile, and which side of such an edge to report.

As k grows in `v·x/(k + x)` the curve becomes a straight line, and the surface goes on beyond it with k and v both
negative. Each side is a *piece*.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from efi_lightning.inference.search.modes import describe
from efi_lightning.inference.search.profile import Path, Profile, Surface, trace
from efi_lightning.inference.search.region import Region

NEAR = 0.03  # in standard errors: a fit this close to the limit is taken to be at the edge
PLAUSIBLE = 2.58  # the normal score of the end of a 99% interval
OPEN_ROOT = 2.05  # a little beyond a 95% interval


@dataclass(frozen=True)
class End:
    """A parameter that the data leave free to reach the edge on one side.

    Attributes:
        limit: The value there, which is infinite, or zero, or one of the model's constraints.
        origin: A value from which to measure the way out.
        near, last: The first point of the profile that is as good as at the edge, and its farthest.
        inward: The embeddings of the farthest point and of one a little way in.
        drop: Of the log likelihood at the edge.
    """

    index: int
    side: int
    limit: float
    origin: float
    near: Tensor
    last: Tensor
    inward: tuple[Tensor, Tensor]
    drop: float

    def depth(self, points: Tensor) -> Tensor:
        """How far out each point lies, as a number that grows without bound towards the edge."""
        value = points[..., self.index]
        return 1 / (value - self.limit).abs() if math.isfinite(self.limit) else self.side * (value - self.origin)

    def value(self, depth: Tensor) -> Tensor:
        return self.limit - self.side / depth if math.isfinite(self.limit) else self.origin + self.side * depth


@dataclass(frozen=True)
class Piece:
    profile: Profile
    ends: list[End]

    @classmethod
    def of(cls, profile: Profile) -> "Piece":
        """The ends are in the order in which to follow them: a parameter that the others follow smoothly is first."""
        paths = profile.paths
        ends = [_end(profile, path, paths[place ^ 1]) for place, path in enumerate(paths) if path.open]
        linear = profile.surface.linear
        return cls(profile, sorted(ends, key=lambda end: (round(float(_powers(end).max())), bool(linear[end.index]))))


def _end(profile: Profile, path: Path, opposite: Path) -> End:
    points, embeddings = opposite.points[:0:-1] + path.points, opposite.embeddings[:0:-1] + path.embeddings
    distances = (torch.stack(embeddings) - embeddings[-1]).norm(dim=-1).tolist()
    inner = max((step for step, distance in enumerate(distances) if distance > NEAR), default=0)
    near, origin = points[min(inner + 1, len(points) - 1)], float(points[inner][path.index])
    origin = 0.0 if 0 < 3 * path.side * origin < path.side * near[path.index] else origin
    return End(
        path.index, path.side, path.limit, origin, near, points[-1], (embeddings[-1], embeddings[inner]), path.drops[-1]
    )


def _powers(end: End) -> Tensor:
    """(parameter,): the size of the power of this end's parameter that each goes as, on the way out."""
    logs = (end.last / end.near).abs().log().abs().nan_to_num(0.0, 1e3)
    return logs / logs[end.index].clamp(min=1e-9)


def choose_pieces(piece: Piece, wanted: Region, start: Mapping[str, float]) -> tuple[list[Piece], list[str]]:
    """The piece to report, or both where nothing speaks for one, and a warning if the data allow one left out."""
    surface, names = piece.profile.surface, piece.profile.surface.deviance.equation.names
    crossing = next(((end, beyond) for end in piece.ends if (beyond := _beyond(surface, end)) is not None), None)
    if crossing is None:
        return [piece], []
    end, beyond = crossing
    flips = (_powers(end) > 0.5) & (beyond * end.near < 0)
    signs = [end.near.sign() * flips, beyond.sign() * flips]
    surfaces = [_shut(surface, other) for other in signs[::-1]]
    theirs, local = surfaces[1].minimise(beyond[None])
    points, drop = [piece.profile.point, theirs[0]], float(local.loss) - piece.profile.loss
    best, other = (1, 0) if drop < 0 else (0, 1)
    gap, given = surface.score(abs(drop)), beyond.new_tensor([start.get(name, 0.0) for name in names])
    diverging = ~surface.linear & (end.last.abs() > end.near.abs())
    votes = [_votes(one, wanted, given, diverging) for one in signs]

    def traced(side: int) -> Piece:
        visited = torch.stack([point for path in piece.profile.paths for point in path.points])
        if surfaces[side].region.holds(visited).all():
            return replace(piece, profile=replace(piece.profile, surface=surfaces[side]))
        return Piece.of(trace(surfaces[side], points[side]))

    if votes[0] == votes[1] and gap < OPEN_ROOT and (signs[best][~surface.linear] < 0).any():
        return [traced(best), traced(other)], []
    chosen = other if votes[other][0] > votes[best][0] or (votes[other] > votes[best] and gap < PLAUSIBLE) else best
    if not votes[1 - chosen][0] or (chosen == best and gap > OPEN_ROOT):
        return [traced(chosen)], []
    ours, left_out = (_conditions(names, signs[side], surface.linear) for side in (chosen, 1 - chosen))
    fit = "nearly as well" if chosen == best else f"best, at {describe(names, points[best])}"
    return [traced(chosen)], [
        f"The intervals assume {ours}. Beyond the open end the curve bends the other way, with {left_out}, and that "
        f"fits the data {fit}. If it makes sense here, choose it with `bounds`."
    ]


def _beyond(surface: Surface, end: End) -> Tensor | None:
    """The same fit as at this end, with the signs changed of all that grows or vanishes, if the surface goes on."""
    if math.isfinite(end.limit):
        return None
    mirrored = torch.where(_powers(end) > 0.5, -end.near, end.near)
    points, local = surface.minimise(mirrored[None], torch.arange(len(mirrored)) == end.index)
    if not local.loss.isfinite():
        return None
    return points[0] if (surface.deviance.embedding(points)[0] - end.inward[0]).norm() < 5 * NEAR else None


def _shut(surface: Surface, signs: Tensor) -> Surface:
    """An intercept may have either sign within a piece, so of the linear parameters any one will do."""
    rows = torch.cat([torch.diag(signs * ~surface.linear), (signs * surface.linear)[None]])
    return replace(surface, region=replace(surface.region, shut=rows[rows.any(-1)]))


def _votes(signs: Tensor, wanted: Region, start: Tensor, diverging: Tensor) -> tuple[bool, float, bool]:
    """For a piece with these signs: whether the bounds allow it, how the start agrees, and whether it is the usual one.

    A constant that passes through infinity, such as a half-saturation or a lifetime, is usually positive. A rate passes
    through zero and may have either sign, so then all that change sign must be positive.
    """
    allowed = not (((signs < 0) & (wanted.low >= 0)) | ((signs > 0) & (wanted.high <= 0))).any()
    telling = signs[diverging] if signs[diverging].any() else signs
    return allowed, float((signs * start.sign()).sum()), bool((telling >= 0).all())


def _conditions(names: tuple[str, ...], signs: Tensor, linear: Tensor) -> str:
    shown = (signs * ~linear if (signs * ~linear).any() else signs).tolist()
    return " and ".join(f"{name} {'>' if sign > 0 else '<'} 0" for name, sign in zip(names, shown, strict=True) if sign)
