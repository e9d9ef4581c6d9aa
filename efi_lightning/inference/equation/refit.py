"""Draws for a surface of fits that ends: draw the noise afresh, and solve for the parameters.

The fiducial density leaves out the noise that only a point beyond the edge could explain. Solving sends that noise
to the edge, and so gives one law for every function of the parameters.

A draw minimises `Σ (t − ε)²/2 + w · log s`, in the terms of `Deviance`, with normal ε and gamma w. For a normal linear
model that gives the t law for the coefficients, and for σ an equal mixture of the χ² laws with half a degree of freedom
more and less than n − p. Otherwise it is right to first order, and its tails are then matched to the profile.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.core.density import Chains, Density
from efi_lightning.inference.equation.calibration import calibrated
from efi_lightning.inference.search.descent import descend
from efi_lightning.inference.search.edges import NEAR, End, Piece
from efi_lightning.inference.search.objectives import Local, Objective
from efi_lightning.inference.search.profile import follow, tangent_of

REFIT_CHAINS = 12  # the draws are independent, and are dealt into chains only for the diagnostics
REFIT_VALUES = 2**21  # draws × rows that are fitted at once: 16 MB for each parameter's slopes
REFIT_TOLERANCE = 1e-4  # in log likelihood, which is 0.014 standard errors
DEEP, DEEPER = 100.0, 1000.0  # how many times deeper `draws` lie than an end's near point, and `farther` than those
OUTWARD_SLACK = 2e-3  # the rise in loss, on the way out, that still counts as none
LARGEST_PARAMETER = 1e280  # of a parameter on its way out, well short of float64's overflow at 1e308
# The share of draws that is sent to an edge between two pieces. It must exceed a 95% interval's tail to open it.
LEAST_SLAB, MOST_SLAB = 0.03, 0.06


class RefitLaw(Density):
    """The law of the solved parameters. It has no density, since some of it lies at the edge.

    Attributes:
        unraked: The draws as they were solved for, before their tails were matched to the profile.
    """

    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces, self.deviance = pieces, pieces[0].profile.surface.deviance
        # A draw is a whole fit, so it costs what ten passes over the rows do.
        self.rows = max(10 * len(self.deviance.y), 1000)
        self.shift = _shift(pieces[0]) if len(pieces) == 1 else torch.zeros_like(self.deviance.y)
        self.unraked: list[np.ndarray] = []
        self._farther: dict[bytes, np.ndarray] = {}

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        yield "refit", _Sampler(self, rng)

    def farther(self, draws: np.ndarray) -> np.ndarray:
        """A copy of these draws, in which those at the edge lie much farther out."""
        rows = draws.reshape(-1, draws.shape[-1])
        return np.array([self._farther.get(row.tobytes(), row) for row in rows]).reshape(draws.shape)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        rows = len(self.deviance.y)
        noise = torch.as_tensor(rng.standard_normal((count, rows))) + self.shift
        weights = torch.as_tensor(rng.gamma((self.deviance.freedom - 0.5) / rows, size=(count, rows)))
        objective = self.deviance.perturbed(noise, weights)
        fits = [_solve(piece, objective, noise, weights) for piece in self.pieces]
        home = torch.stack([loss for _, loss in fits]).argmin(0)
        minor = float((home == len(fits) - 1).double().mean()) if len(fits) > 1 else 0.0
        minor = min(minor, 1 - minor)
        slab = round(count * min(minor, max(LEAST_SLAB, min(minor / 2, MOST_SLAB))))
        draws = torch.empty_like(fits[0][0])
        for number, (piece, (points, _)) in enumerate(zip(self.pieces, fits, strict=True)):
            (places,) = (home == number).nonzero(as_tuple=True)
            far, farther = _send_out(piece, objective, points[places], places, slab, rng)
            draws[places], out = far, (far != farther).any(-1)
            self._farther.update(zip((row.tobytes() for row in far[out].numpy()), farther[out].numpy(), strict=True))
        return draws


class _Sampler:
    suitable = True

    def __init__(self, law: RefitLaw, rng: np.random.Generator) -> None:
        self.law, self.rng = law, rng

    def run(self, length: int) -> Tensor:
        count, size = REFIT_CHAINS * length, max(1, REFIT_VALUES // len(self.law.deviance.y))
        parts = [self.law.sample(min(size, count - done), self.rng) for done in range(0, count, size)]
        draws = torch.cat(parts)
        self.law.unraked.append(draws.numpy())
        if len(self.law.pieces) == 1:
            draws = calibrated(self.law.pieces[0], draws, torch.as_tensor(self.law.farther(draws.numpy())), self.rng)
        return draws.view(REFIT_CHAINS, length, -1)


def _shift(piece: Piece) -> Tensor:
    """A mean for the noise, for when the best fit lies at the edge and the data pull beyond it.

    Without one, the interval would shrink to the edge as the pull grows. With it, the closed end of the 95% interval is
    where the likelihood has fallen by the usual amount from its best value within the piece.
    """
    surface = piece.profile.surface
    rows, freedom = len(surface.deviance.y), surface.deviance.freedom
    shift = torch.zeros_like(surface.deviance.y)
    ways: list[Tensor] = []
    for end in piece.ends:
        (score, scale), (inner_score, inner_scale) = (embedding.split(rows) for embedding in end.inward)
        way = inner_score * (inner_scale - scale).exp() - score
        way /= way.norm().clamp(min=1e-300)
        pull = float(score @ way)
        if end.drop > 0.01 or not pull > 0 or any(abs(way @ other) > 0.5 for other in ways):
            continue
        ways.append(way)
        if surface.known_scale:
            size = math.hypot(pull, special.ndtri(0.975)) - special.ndtri(0.975)
        else:
            pull /= math.sqrt(max(1 - pull**2 / float(score @ score), 1e-3))
            closed_end = math.sqrt(pull**2 + special.stdtrit(freedom, 0.975) ** 2 * (1 + pull**2 / freedom))
            size = special.nctdtrinc(freedom, 0.975, closed_end)
        shift += float(np.nan_to_num(size)) * way
    return shift


def _solve(piece: Piece, objective: Objective, noise: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each draw's best fit short of the edge, and its loss, from the point of the profile that suits it best."""
    surface = piece.profile.surface
    low, high = surface.region.low.clone(), surface.region.high.clone()
    for end in piece.ends:
        (high if end.side > 0 else low)[end.index] = end.near[end.index]
    region = replace(surface.region, low=low, high=torch.maximum(low, high))
    points = torch.stack([point for path in piece.profile.paths for point in path.points])
    embeddings = torch.stack([embedding for path in piece.profile.paths for embedding in path.embeddings])
    inside = region.holds(points)
    points, embeddings = (points[inside], embeddings[inside]) if inside.any() else (region.clamp(points), embeddings)
    scores, scales = embeddings.chunk(2, dim=-1)
    starts = points[(scores.square().sum(-1) / 2 - noise @ scores.T + weights @ scales.T).argmin(-1)]
    found = descend(objective, starts, region, surface.linear, surface.held, 50, REFIT_TOLERANCE)
    return found.points, found.local.loss


def _send_out(
    piece: Piece, objective: Objective, points: Tensor, places: Tensor, slab: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The draws with those that belong at the edge taken far along the way out, and a copy with them much farther.

    Where the law passes through the edge into another piece, the `slab` deepest draws go too. An interval from their
    quantiles then holds both parts of what is really a set with a gap in the middle.
    """
    far, farther = points.clone(), points.clone()
    held = piece.profile.surface.held.repeat(len(points), 1)
    for end in piece.ends:
        forced = torch.zeros(len(points), dtype=torch.bool)
        if end is piece.ends[0]:
            forced[end.depth(points).argsort(descending=True)[:slab]] = True
        gone = end.depth(farther) > 1.001 * end.depth(far).abs()
        # Several parameters may run off together, and the search stops at whichever gets there first.
        together = [other for other in piece.ends if (other.inward[0] - end.inward[0]).norm() < 2 * NEAR]
        reached = torch.stack([other.depth(far) > 0.999 * other.depth(other.near) for other in together]).any(0)
        (some,) = ((reached | forced) & ~gone & (end.depth(far) > 0)).nonzero(as_tuple=True)
        if not len(some):
            continue
        slack = torch.where(forced[some], math.inf, OUTWARD_SLACK)
        goal = torch.maximum(end.depth(far[some]), end.depth(end.near)) * DEEP
        goal *= torch.as_tensor(rng.uniform(1, 2, len(some)))
        first = _push(piece, end, objective, far[some], places[some], held[some], goal, slack)
        out = end.depth(first) > 1.5 * end.depth(far[some])
        some, first = some[out], first[out]
        start = torch.where((farther[some] != far[some]).any(-1, keepdim=True), farther[some], first)
        goal = end.depth(first) * DEEPER
        far[some], farther[some] = (
            first,
            _push(piece, end, objective, start, places[some], held[some], goal, slack[out]),
        )
        held[some, end.index] = True
    return far, farther


def _push(
    piece: Piece,
    end: End,
    objective: Objective,
    points: Tensor,
    places: Tensor,
    held: Tensor,
    goal: Tensor,
    slack: Tensor,
) -> Tensor:
    """Take one parameter out to a depth of `goal` while the others follow, for as long as the loss does not rise."""
    if not len(points):
        return points
    surface, points = piece.profile.surface, points.clone()
    axes = (torch.arange(points.shape[-1]) == end.index).expand_as(points)
    local, stride, at = objective(points, places), torch.full_like(goal, 2 * DEEPER), torch.arange(len(points))
    for attempt in range(12):
        value, depth = points[at, end.index], end.depth(points[at])
        wanted = end.value(torch.minimum(goal[at], depth * stride[at]))
        tangent, _ = tangent_of(local.at(at), axes[at], held[at])
        trial = follow(points[at], tangent, value, (wanted / value).clamp(min=1e-9).nan_to_num(1.0), attempt % 2 == 0)
        trial[:, end.index] = wanted

        def own(trials: Tensor, order: Tensor, among: Tensor = places[at]) -> Local:
            return objective(trials, among[order])

        found = descend(own, surface.region.clamp(trial), surface.region, surface.linear, held[at] | axes[at], 10, 1e-6)
        fine = found.local.loss < local.loss[at] + slack[at].clamp(max=10.0)
        fine &= found.points.abs().amax(-1) < LARGEST_PARAMETER
        points[at[fine]] = found.points[fine]
        local.put(at[fine], found.local.at(fine))
        stride[at] = torch.where(fine, stride[at], stride[at] ** (0.35 if attempt % 2 else 1.0))
        at = at[(end.depth(points[at]) < 0.99 * goal[at]) & (stride[at] > 1.3)]
        if not len(at):
            break
    return points
