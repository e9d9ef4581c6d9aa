"""Open ends by the profile likelihood: those that the likelihood stays high towards, all the way out."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from scipy.special import ndtr, stdtr
from torch import Tensor

from efi_lightning.inference.boundary.openings import EDGE_DISTANCES, Edge
from efi_lightning.inference.search.newton import Mode, evaluate, holding
from efi_lightning.inference.target.base import Target

LEAST_SHARE = 0.005  # of the draws: fewer would not open even a 99% interval
DOUBLINGS = (11, 21)  # of a profile's distance from the mode, for the two copies of the edge
LARGEST_LOG = (20.0, 30.0)  # the same, for a parameter that moves on a log scale
PROFILED = 0.2  # a law that is less lopsided than this has no open end


def _share(target: Target, drop: float) -> float:
    """Of the noise that could have made the data, the share that needs a θ beyond an edge that fits this much worse."""
    drop, freedom = max(drop, 0.0), target.freedom()
    if freedom is None:
        return float(ndtr(-math.sqrt(2 * drop)))
    rows = freedom + len(target.names) - 1
    return float(stdtr(freedom, -math.sqrt(freedom * math.expm1(min(2 * drop / rows, 600)))))


def limit_edges(target: Target, mode: Mode, limits: Iterable[tuple[int, float]]) -> Iterator[Edge]:
    """The ends at which a law becomes a simpler one, as the negative binomial becomes Poisson's.

    Each limit is a parameter's place, and the unconstrained value beyond which nothing changes.
    """
    for place, limit in limits:
        edge = target.best_fit(mode.free.index_fill(0, torch.tensor(place), limit), holding(mode.root, place))
        if (
            _share(target, float(evaluate(target.log_likelihood, target.rows, mode.free[None])) - edge.value)
            < LEAST_SHARE
        ):
            continue
        share = _share(target, target.best_fit(mode.free, mode.root, steps=6).value - edge.value)
        if share >= LEAST_SHARE:
            yield _limit_edge(share, place, math.copysign(1, limit))


def _limit_edge(share: float, place: int, way: float) -> Edge:
    def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
        return draws * np.where(np.arange(draws.shape[1]) == place, EDGE_DISTANCES[which] ** (2 * way), 1.0)

    return Edge(share, lambda draws: way * draws[..., place], move)


def profile_edges(
    target: Target, mode: Mode, places: Iterable[int], linear: bool = False, ways: Iterable[int] = (1, -1)
) -> Iterator[Edge]:
    """The open ends of the parameters at `places`. Those that are `linear` go out along straight lines."""
    top = None
    for place in places:
        top = top or target.best_fit(mode.free, mode.root, steps=12).value
        for way in ways:
            if ends := _follow(target, mode, top, place, way):
                yield _profile_edge(target, _share(target, top - ends[1].value), ends, place, mode.free, linear)


def _follow(target: Target, mode: Mode, top: float, place: int, way: int) -> tuple[Mode, Mode] | None:
    """Two far points of a profile, or None if it falls before it gets there."""
    unit = torch.eye(len(mode.free), dtype=torch.float64)[place]
    sd, slope = float(mode.root[:, place].norm()), mode.root.T @ mode.root[:, place]
    distances = [sd * 2**power for power in range(DOUBLINGS[1] + 1)]
    near = DOUBLINGS[0]
    if not torch.allclose((target.constrain(mode.free + unit) - target.constrain(mode.free))[place], unit[place]):
        distances = [distance for distance in distances if distance < 4] + list(np.arange(4, LARGEST_LOG[1] + 1, 2))
        near = distances.index(LARGEST_LOG[0])
    path, root, slope = [mode], holding(mode.root, place), slope / slope[place]
    for distance in distances:
        last = path[-1].free
        gap = mode.free[place] + way * distance - last[place]
        trials = last + gap * torch.stack([slope, unit])
        start = trials[int(evaluate(target.log_likelihood, target.rows, trials).argmax())]
        path.append(target.best_fit(start, root, steps=8))
        if _share(target, top - path[-1].value) < LEAST_SHARE:
            return None
        root, slope = path[-1].root if path[-1].converged else root, (path[-1].free - last) / gap
    return path[near + 1], path[-1]


def _profile_edge(
    target: Target, share: float, ends: tuple[Mode, Mode], place: int, start: Tensor, linear: bool
) -> Edge:
    near, far = ends
    # A parameter runs off with the edge if the far fit needs its far value.
    axes = torch.eye(len(start), dtype=torch.bool)
    without = evaluate(target.log_likelihood, target.rows, torch.where(axes, near.free, far.free))
    running = (without < far.value - 0.01) | axes[place]

    def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
        if linear:  # A sum of two that run off in opposite ways then keeps its spread.
            return draws + (running * (ends[which].free - start)).numpy()
        centre = torch.where(running, ends[which].free, near.free)
        if not near.converged:  # On a plateau the rest have no normal law, so they keep their draws.
            return np.where(running, target.constrain(centre).numpy(), draws)
        # What runs off has a spread that grows with it. The rest keep theirs, and so their values.
        ratio = far.root.norm(dim=0) / near.root.norm(dim=0)
        growth = torch.where(running & (ratio > 3), ratio, 1.0).nan_to_num(1.0, 1.0) ** which
        noise = torch.as_tensor(rng.standard_normal((len(draws), len(near.root)))) @ near.root
        return target.constrain(centre + noise * growth).numpy()

    outwards = torch.sign(target.constrain(ends[1].free) - target.constrain(start))[place].item()
    return Edge(share, lambda draws: outwards * draws[..., place], move, tuple(running.nonzero()[:, 0].tolist()))
