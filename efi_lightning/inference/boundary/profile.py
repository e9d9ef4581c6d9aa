"""Ends that the data leave open. The density cannot hold the draws that belong there, so they are put there last."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import ndtr, stdtr
from torch import Tensor

from efi_lightning.inference.boundary.openings import FAR, MOST_SHARE, Edge
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.laws.counts import LARGEST_LOG_SHAPE, NegativeBinomial
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.target.density import Peak, climb, half_log_det, heights
from efi_lightning.inference.target.likelihood import Likelihood, Regression
from efi_lightning.inference.target.linear import LinearRegression

LEAST_SHARE = 0.005  # of the draws: fewer would not open even a 99% interval
DOUBLINGS = (11, 21)  # of a profile's distance from the peak, for the two copies of the edge
LARGEST_LOG = (20.0, 30.0)  # the same, for a parameter that moves on a log scale


def _share(drop: float) -> float:
    """Of the noise that could have made the data, the share that needs a θ beyond an edge that fits this much worse."""
    return float(ndtr(-math.sqrt(2 * max(drop, 0.0))))


def _profile_share(likelihood: Likelihood, drop: float) -> float:
    """The same for any parameter of a curve. For numbers it is by the F test, as their scale is estimated."""
    if likelihood.discrete:
        return _share(drop)
    seen = max(likelihood.events(), len(likelihood.names))
    freedom = seen - len(likelihood.names) + 1
    return float(stdtr(freedom, -math.sqrt(freedom * math.expm1(min(2 * max(drop, 0.0) / seen, 600)))))


def poisson_edge(law: Law, likelihood: Likelihood, peak: Peak) -> list[Edge]:
    """Counts that are spread no more than Poisson's need a shape beyond infinity."""
    if not isinstance(law, NegativeBinomial):
        return []
    at_edge = torch.cat([peak.free[:-1], peak.free.new_tensor([LARGEST_LOG_SHAPE])])
    edge = climb(likelihood.log_likelihood, likelihood.rows, at_edge, _holding(peak.root, -1))
    if _share(float(heights(likelihood.log_likelihood, likelihood.rows, peak.free[None])) - edge.height) < LEAST_SHARE:
        return []
    share = _share(
        climb(likelihood.log_likelihood, likelihood.rows, peak.free, peak.root, steps=6).height - edge.height
    )

    def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([draws[:, :-1], draws[:, -1] * FAR[which] ** 2])

    return [Edge(share, lambda draws: draws[..., -1], move)] * (share >= LEAST_SHARE)


class Unbounded(LinearRegression):
    """Numbers in which every row that bears on some direction is censored the same way.

    The likelihood levels off along those `rays`, so a flat weight would put all the mass at infinity. Along them alone
    the weight is Jeffreys', as it is for a cell of counts with no events. That gives the closed end.
    """

    def __init__(self, plain: Regression, rays: np.ndarray) -> None:
        super().__init__(plain.names, plain.table, plain.law)
        self.rays = rays
        self._reach = torch.as_tensor(rays) @ self.table.x
        self.lost = self._reach.abs().amax(0) > 1e-7
        _, values, directions = torch.linalg.svd(self._reach[:, self.lost], full_matrices=False)
        self.directions = directions[values > 1e-7 * values[0]]
        self._lost_table = self.table.take(self.lost)

    def log_weight(self, free: Tensor) -> Tensor:
        assert isinstance(self.law, LocationScale)
        table, free = self._lost_table, free[:, None]
        logs = self.law.log_sharpness(table.seen, self.predictor(table, free), self.extras(table, free))
        top = logs.detach().amax(-1, keepdim=True)
        gram = (self.directions * (logs - top).exp()[:, None]) @ self.directions.T
        return half_log_det(gram) + top[:, 0] * len(gram[0]) / 2

    def edges(self, peak: Peak) -> list[Edge]:
        spread = float((peak.root[:, : self.columns] @ self._lost_table.x).norm(dim=0).max())
        return [self._edge(ray * spread, reach) for ray, reach in zip(self.rays, self._reach, strict=True)]

    def _edge(self, ray: np.ndarray, reach: Tensor) -> Edge:
        direction, step = (self.table.x @ reach).numpy(), np.pad(ray, (0, len(self.names) - self.columns))

        def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
            # Unequal distances leave the difference of two such groups open at both ends.
            return draws + FAR[which] * rng.uniform(1, 2, (len(draws), 1)) * step

        return Edge(MOST_SHARE, lambda draws: draws[..., : self.columns] @ direction, move)


def profile_edges(likelihood: Likelihood, peak: Peak, count: int) -> Iterator[Edge]:
    """The ends, of the first `count` parameters, to which the profile of the likelihood stays high all the way out."""
    top = climb(likelihood.log_likelihood, likelihood.rows, peak.free, peak.root, steps=12).height
    for place in range(count):
        for way in (1, -1):
            if ends := _follow(likelihood, peak, top, place, way):
                yield _profile_edge(
                    likelihood, _profile_share(likelihood, top - ends[1].height), ends, place, peak.free
                )


def _follow(likelihood: Likelihood, peak: Peak, top: float, place: int, way: int) -> tuple[Peak, Peak] | None:
    """Two far points of a profile, or None if it falls before it gets there."""
    unit = torch.eye(len(peak.free), dtype=torch.float64)[place]
    sd, slope = float(peak.root[:, place].norm()), peak.root.T @ peak.root[:, place]
    distances = [sd * 2**power for power in range(DOUBLINGS[1] + 1)]
    near = DOUBLINGS[0]
    if not torch.allclose(
        (likelihood.constrain(peak.free + unit) - likelihood.constrain(peak.free))[place], unit[place]
    ):
        distances = [distance for distance in distances if distance < 4] + list(np.arange(4, LARGEST_LOG[1] + 1, 2))
        near = distances.index(LARGEST_LOG[0])
    path, root, slope = [peak], _holding(peak.root, place), slope / slope[place]
    for distance in distances:
        last = path[-1].free
        gap = peak.free[place] + way * distance - last[place]
        trials = last + gap * torch.stack([slope, unit])
        start = trials[int(heights(likelihood.log_likelihood, likelihood.rows, trials).argmax())]
        path.append(climb(likelihood.log_likelihood, likelihood.rows, start, root, steps=8))
        if _profile_share(likelihood, top - path[-1].height) < LEAST_SHARE:
            return None
        root, slope = path[-1].root if path[-1].converged else root, (path[-1].free - last) / gap
    return path[near + 1], path[-1]


def _profile_edge(likelihood: Likelihood, share: float, ends: tuple[Peak, Peak], place: int, start: Tensor) -> Edge:
    near, far = ends
    # A parameter runs off with the edge if the far fit needs its far value.
    axes = torch.eye(len(start), dtype=torch.bool)
    without = heights(likelihood.log_likelihood, likelihood.rows, torch.where(axes, near.free, far.free))
    running = (without < far.height - 0.01) | axes[place]

    def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
        centre = torch.where(running, ends[which].free, near.free)
        if not near.converged:  # On a plateau the rest have no normal law, so they keep their draws.
            return np.where(running, likelihood.constrain(centre).numpy(), draws)
        # What runs off has a spread that grows with it. The rest keep theirs, and so their values.
        ratio = far.root.norm(dim=0) / near.root.norm(dim=0)
        growth = torch.where(running & (ratio > 3), ratio, 1.0).nan_to_num(1.0, 1.0) ** which
        noise = torch.as_tensor(rng.standard_normal((len(draws), len(near.root)))) @ near.root
        return likelihood.constrain(centre + noise * growth).numpy()

    outwards = torch.sign(likelihood.constrain(ends[1].free) - likelihood.constrain(start))[place].item()
    return Edge(share, lambda draws: outwards * draws[..., place], move)


def _holding(root: Tensor, place: int) -> Tensor:
    """A root of the normal law given one of its parameters."""
    across = torch.linalg.svd(root[:, place, None]).U[:, 1:].T @ root
    across[:, place] = 0
    return across
