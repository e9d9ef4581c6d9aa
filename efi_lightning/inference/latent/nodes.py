"""Where to try each group's effects, in units in which the pilot takes them to be standard normal."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.latent import blocks

# A node is the sinh of a logistic variable, whose tails fall as a power: they must outlast the likelihood's.
SCALE, STRETCH = 0.62, 0.22
NEWTON_STEPS = 2
FLATTEST = 0.02  # the least curvature that is believed


def lattice_nodes(
    count: int, size: int, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[list[Tensor], Tensor]:
    """For each of `size` effects, (node, point, group), and their log weights in an integral, up to a constant.

    They are a randomly shifted lattice. The shift makes the integral unbiased, and the lattice makes it nearly exact.
    """
    nodes, weights = [], []
    for steps in _lattice(count, size):
        chance = (steps[:, None, None] + torch.from_numpy(rng.random(shape))).frac_()
        up = chance.logit().mul_(STRETCH).exp_()
        nodes.append(SCALE / (2 * STRETCH) * (up - 1 / up))
        weights.append((up + 1 / up) / (chance * (1 - chance)))
    return nodes, math.prod(weights[1:], start=weights[0]).log()


@cache
def _lattice(count: int, size: int) -> Tensor:
    """(coordinate, node): the most even of Korobov's lattices in the unit cube."""
    steps = torch.arange(count)
    powers = torch.tensor([[pow(base, at, count) for at in range(size)] for base in range(1, count, 2)])
    points = (powers[..., None] * steps % count).double() / count
    return points[(1 + 12 * (points.square() - points + 1 / 6)).prod(1).sum(-1).argmin()]


def recentred(height: Callable[[Sequence[Tensor]], Tensor], nodes: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The nodes moved to each group's own mode and width, and the log of the change in volume.

    Far along a bent ridge the pilot's guess is poor. This takes Newton steps by finite differences of `height`, which
    gives each group's log density at any nodes.
    """
    size, eye = len(nodes), torch.eye(len(nodes), dtype=torch.float64)
    pairs = [(a, b) for a in range(size) for b in range(a)]
    ways = torch.stack([*eye, *(eye[a] + eye[b] for a, b in pairs)])
    stencil = torch.cat([0 * ways[:1], ways, -ways]).T[..., None, None].expand(-1, -1, *nodes[0].shape[1:])
    moves: list[tuple[list[Tensor], blocks.Lower]] = []

    def moved(values: Sequence[Tensor]) -> list[Tensor]:
        for scores, root in reversed(moves):
            values = blocks.backward(root, [*map(torch.add, scores, values)])
        return list(values)

    for _ in range(NEWTON_STEPS):
        heights = height(moved(stencil.unbind()))
        ahead, behind = (heights[1:] - heights[0]).chunk(2)
        slopes, bends = (ahead - behind)[:size] / 2, -(ahead + behind)
        cross = {(a, b): (bend - bends[a] - bends[b]) / 2 for (a, b), bend in zip(pairs, bends[size:], strict=True)}
        root = blocks.cholesky([[*(cross[a, b] for b in range(a)), bends[a]] for a in range(size)])
        sound = torch.stack([row[-1].square() > FLATTEST for row in root]).all(0) & heights.isfinite().all(0)
        root = [[entry.where(sound, float(a == b)) for b, entry in enumerate(row)] for a, row in enumerate(root)]
        moves.append((blocks.forward(root, slopes.where(sound, 0.0).unbind()), root))
    return moved(nodes), -torch.stack([blocks.log_root(root) for _, root in moves]).sum(0)
