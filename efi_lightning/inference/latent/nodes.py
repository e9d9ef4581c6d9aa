"""Where to try each group's effects, and with what weights in their integral. Each effect is (node, point, group)."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from efi_lightning.inference.latent import blocks

# A node is the sinh of a logistic variable, whose tails fall as a power: they must outlast the likelihood's.
NODE_SCALE, NODE_STRETCH = 0.62, 0.22
RECENTRINGS = 2  # Newton steps. After two, the rest of a group's error is in its shape
FLATTEST = 0.02  # the least curvature that is believed


class Chart(NamedTuple):
    """A normal law for each group's effects, which are `root⁻ᵀ (scores + noise)`."""

    scores: Sequence[Tensor]
    root: blocks.Lower

    def effects(self, noise: Sequence[Tensor]) -> list[Tensor]:
        return blocks.backward(self.root, [*map(torch.add, self.scores, noise)])

    def noise(self, effects: Sequence[Tensor]) -> list[Tensor]:
        return [*map(torch.sub, blocks.transposed_times(self.root, effects), self.scores)]

    def after(self, inner: "Chart") -> "Chart":
        """The law whose noise under this one has the law `inner`."""
        columns = [
            blocks.times(self.root, [0 * row[0] if at >= len(row) else row[at] for row in inner.root])
            for at in range(len(self.root))
        ]
        root = [[columns[b][a] for b in range(a + 1)] for a in range(len(columns))]
        return Chart([*map(torch.add, blocks.transposed_times(inner.root, self.scores), inner.scores)], root)


def nodes_of(
    charts: Sequence[Chart], count: int, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[list[Tensor], Tensor]:
    """`count` nodes from each law, and their log weights up to a constant: multiple importance sampling.

    Each law's are a randomly shifted lattice. The shift makes the integral unbiased, and the lattice nearly exact.
    """
    drawn = [_lattice_nodes(count, len(chart.root), shape, rng) for chart in charts]
    if len(charts) == 1:
        return charts[0].effects(drawn[0][0]), drawn[0][1] - blocks.log_root(charts[0].root)
    parts = [chart.effects(noise) for chart, (noise, _) in zip(charts, drawn, strict=True)]
    effects = [torch.cat(values) for values in zip(*parts, strict=True)]
    densities = [sum(map(_log_density, chart.noise(effects)), blocks.log_root(chart.root)) for chart in charts]
    return effects, -torch.stack(densities).logsumexp(0)


def _lattice_nodes(
    count: int, size: int, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[list[Tensor], Tensor]:
    nodes, weights = [], []
    for steps in _lattice(count, size):
        chance = (steps[:, None, None] + torch.from_numpy(rng.random(shape))).frac_()
        up = chance.logit().mul_(NODE_STRETCH).exp_()
        nodes.append(NODE_SCALE / (2 * NODE_STRETCH) * (up - 1 / up))
        weights.append((up + 1 / up) / (chance * (1 - chance)))
    return nodes, math.prod(weights[1:], start=weights[0]).log()


def _log_density(nodes: Tensor) -> Tensor:
    """Minus the log weight that `_lattice_nodes` gives."""
    sinh = nodes.abs() * (NODE_STRETCH / NODE_SCALE)
    cosh = (1 + sinh * sinh).sqrt()
    logit = (sinh + cosh).log() / NODE_STRETCH
    return -logit - 2 * softplus(-logit) - (2 * cosh).log()


@cache
def _lattice(count: int, size: int) -> Tensor:
    """(coordinate, node): the most even of Korobov's lattices in the unit cube."""
    steps = torch.arange(count)
    powers = torch.tensor([[pow(base, at, count) for at in range(size)] for base in range(1, count, 2)])
    points = (powers[..., None] * steps % count).double() / count
    return points[(1 + 12 * (points.square() - points + 1 / 6)).prod(1).sum(-1).argmin()]


def recentred(log_density: Callable[[Sequence[Tensor]], Tensor], chart: Chart) -> Chart:
    """The law at each group's own mode and width, by Newton steps with finite differences.

    Far along a bent ridge the pilot's guess is poor. `log_density` gives each group's at any effects.
    """
    size, eye = len(chart.root), torch.eye(len(chart.root), dtype=torch.float64)
    pairs = [(a, b) for a in range(size) for b in range(a)]
    ways = torch.stack([*eye, *(eye[a] + eye[b] for a, b in pairs)])
    stencil = torch.cat([0 * ways[:1], ways, -ways]).T[..., None, None].unbind()
    for _ in range(RECENTRINGS):
        values = log_density(chart.effects(stencil))
        ahead, behind = (values[1:] - values[0]).chunk(2)
        slopes, bends = (ahead - behind)[:size] / 2, -(ahead + behind)
        cross = {(a, b): (bend - bends[a] - bends[b]) / 2 for (a, b), bend in zip(pairs, bends[size:], strict=True)}
        root = blocks.cholesky([[*(cross[a, b] for b in range(a)), bends[a]] for a in range(size)])
        sound = torch.stack([row[-1].square() > FLATTEST for row in root]).all(0) & values.isfinite().all(0)
        root = [[entry.where(sound, float(a == b)) for b, entry in enumerate(row)] for a, row in enumerate(root)]
        chart = chart.after(Chart(blocks.forward(root, slopes.where(sound, 0.0).unbind()), root))
    return chart
