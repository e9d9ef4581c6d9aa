"""Z is each row's noise z, and then every group's noise w.

Write a row's standardised residual as `t = ρz + δε`, with `δ² = 1/λ = 1 − ρ²`, and integrate ε out. Then

    λd = −log p(y | θ, w) + (z − ρt)²/2δ² − z²/2

and the smoothing leaves no shift, whatever t is. A correlation belongs to the law of w and not to the equation, so it
is imputed with w.

The module holds Z in linear coordinates in which, by the pilot, it is standard normal: when a group's w moves, the z
of its rows move with it. Under DDP the groups' coordinates are a sum, of which each rank holds one part.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.errors import InputError
from efi_lightning.core.metric import Metric
from efi_lightning.core.problem import Solution
from efi_lightning.inference.engine.group_noise import noise_energy
from efi_lightning.inference.engine.ranges import shares
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.elimination import eliminate
from efi_lightning.inference.latent.products import Products
from efi_lightning.inference.latent.target import Middle
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.problems import Concluding

PINNED = 1e12  # the curvature in a coordinate that Z determines
SLOWEST = 0.7  # the pilot's coordinates are not perfect
TOWARDS_WIDE = 0.25  # of the way from the spreads' mode to their wide values, at which the coordinates are set up
INFORMATION = 0.4  # what a group says about a correlation's coordinate, where its w is itself uncertain


class Minimum(NamedTuple):
    """The θ that goes with Z, less the correlations, and this rank's rows there.

    Attributes:
        point, hessian: (chain, coordinate) and (chain, coordinate, coordinate), of λ Σ d.
        miss: (chain, row), `(z − ρt)/δ²`: the slope in z of λ Σ d less z's own log density.
        to_noise: (chain, effect, row), the slope of λ Σ d in each row's w.
    """

    point: Tensor
    hessian: Tensor
    miss: Tensor
    to_noise: Tensor


def step_size(layout: Layout) -> float:
    """The integrator's error in each effect adds up in their spread, which is known to 1/√effects."""
    return round(min(0.1, 2 / math.sqrt(sum(layout.groups))), 3)


class Imputation(Concluding):
    """The last coordinates of θ are the spreads and the correlations. A spread's sign is a symmetry.

    In the buffers, w has the leading grouping's effects first.
    """

    stackable = False
    dtype = torch.float64
    density: GroupDensity
    index: Tensor
    level: Tensor
    follows_noise: Tensor
    follows_fixed: Tensor
    origin: Tensor
    lead_root: Tensor
    outer_root: Tensor
    pinned: Tensor

    def __init__(self, names: Sequence[str], density: GroupDensity, layout: Layout, size: int) -> None:
        super().__init__(names, size, len(layout.effects[0].index))
        self.density, self.layout, self.step_size = density, layout, step_size(layout)
        self.order = density.order  # Under DDP only rank 0 keeps the density.
        self._held_order = [*layout.lead, *layout.rest]
        self._groups = [layout.groups[at] for at in self._held_order]
        first = dict(zip(self._held_order, accumulate([0, *self._groups]), strict=False))
        self.hold(by_row=True, index=torch.stack([e.index + first[at] for at, e in enumerate(layout.effects)]))
        pinned = pad(torch.full((len(layout.correlations),), PINNED), (size - len(layout.correlations), 0))
        self.hold(pinned=torch.diag(pinned).double())

    def hold_coordinates(self, mode: Middle, residual: Tensor, fixed: Tensor, columns: Sequence[Tensor]) -> None:
        """From the pilot's linear model, in which t is `residual` at the mode.

        Args:
            fixed, columns: How fast t falls with each parameter but the spreads, and with each effect, as `Products`
                takes them.
        """
        layout, count = self.layout, len(columns)
        noise = [*map(torch.div, mode.effects, mode.scales)]
        scales = [torch.lerp(*pair, TOWARDS_WIDE)[0] for pair in zip(mode.scales, mode.wide_scales, strict=True)]
        follows = torch.stack([*map(torch.mul, columns, scales)])
        stretching = follows * torch.cat(layout.by_row(noise))
        # The last rows say that a spread changes by no more than its own size, and the last column is y.
        own = torch.cat([pad(stretching.T, (0, 0, 0, len(fixed) - self.rows)), torch.eye(count)])
        fixed = torch.cat([pad(fixed, (0, 0, 0, count)), pad(own, (0, 1))], dim=1)
        self.hold(by_row=True, level=residual + stretching.sum(0), follows_noise=follows)
        self.hold(by_row=True, follows_fixed=fixed[: self.rows, :-1].T)

        elimination = eliminate(Products(layout, follows.unbind(), fixed))
        spread = layout.spread(pad(mode.correlations, (count, 0)), residual.new_ones(count))
        root, outer = elimination.solve(spread._replace(scales=[residual.new_ones(1, 1)] * count))
        moved = torch.cat([outer.draw(way[None]) for way in torch.eye(elimination.size, dtype=self.dtype)])
        lead = blocks.backward(root, elimination.lead_scores(root, moved))
        groups = [len(term.levels) for term in layout.terms for _ in range(math.comb(len(term.names), 2))]
        widths = torch.diag((1 + INFORMATION * residual.new_tensor(groups)).rsqrt())
        self.hold(outer_root=torch.block_diag(torch.cat([*lead, moved], dim=1), widths))
        ways = torch.eye(len(root), dtype=self.dtype)[..., None]
        self.hold(lead_root=torch.stack(blocks.backward(root, ways.unbind())))
        still = fixed.new_zeros(1, fixed.shape[1] - 1)
        self.hold(origin=torch.cat([*(noise[at] for at in self._held_order), still, mode.correlations], dim=-1))

    def minimise(self, z: Tensor, noise: Tensor, start: Tensor, lam: float, steps: int | None) -> Minimum:
        """The θ that fits this Z best. `noise` is each row's w, (chain, effect, row)."""
        raise NotImplementedError

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        if offset is not None:
            self.as_published()
        (share, blur), total, portion = shares(lam), self.shard.total, self.shard.ranks**-0.5
        lead_root, outer_root, follows = self.lead_root[0], self.outer_root[0], self.follows_noise[0]
        chains, (size, _, groups), pairs = latent.shape[1], lead_root.shape, len(self.layout.correlations)
        own, shared = latent[0].split([self.local_rows, size * groups + len(outer_root)], dim=-1)
        lead, outer = (total(shared) * portion).split([size * groups, len(outer_root)], dim=-1)
        values = torch.addmm(self.origin[0], outer, outer_root)
        values[:, : size * groups] += (lead_root * lead.view(chains, 1, size, groups)).sum(2).flatten(1)
        noise, shift, points = values.split([sum(self._groups), self.follows_fixed.shape[1], pairs], dim=-1)
        index = self.index.view(1, -1).expand(chains, -1)
        in_rows = noise.gather(-1, index).view(chains, *follows.shape)
        z = torch.addmm(self.level - (in_rows * follows).sum(1), shift, self.follows_fixed[0], beta=share, alpha=-share)

        found = self.minimise(z.add_(own, alpha=blur), in_rows, start, lam, steps)

        to_rows = found.to_noise.addcmul(found.miss[:, None], follows, value=-share).flatten(1)
        to_noise = torch.zeros_like(noise).scatter_add_(-1, index, to_rows)
        to_shift, squares = found.miss @ self.follows_fixed[0].T * -share, found.miss.square().sum(-1, keepdim=True)
        to_noise, to_shift, squares = total(torch.cat([to_noise, to_shift, squares], dim=-1)).split(
            [noise.shape[1], shift.shape[1], 1], dim=-1
        )
        parts = dict(zip(self._held_order, noise.split(self._groups, dim=-1), strict=True))
        energy, slopes, to_points = noise_energy(self.layout, [parts[at] for at in sorted(parts)], points)
        to_noise = to_noise + torch.cat([slopes[at] for at in self._held_order], dim=-1)
        to_lead = (lead_root * to_noise[:, : size * groups].view(chains, size, 1, groups)).sum(1).flatten(1)
        to_outer = torch.cat([to_noise, to_shift, *to_points], dim=-1) @ outer_root.T
        force = torch.cat([found.miss * -blur, to_lead * -portion, to_outer * -portion], dim=-1)
        # The rows' share of λ Σ d has no fixed level, so a chain that has left the density shows in the noise.
        energy = energy.add(squares[:, 0], alpha=blur**2 / 2) / lam
        curvature = pad(found.hessian, (0, pairs) * 2) + self.pinned
        return Solution(torch.cat([found.point, points], dim=-1)[None], force[None], energy[None], curvature[None])

    def spreads(self, scales: Tensor, points: Tensor) -> Tensor:
        """The layout's names, (draw, name), from spreads of either sign and the correlations' coordinates."""
        signs = iter(scales.sign().split(1, dim=-1))
        roots = [
            [[entry * sign for entry in row] for row, sign in zip(root, signs, strict=False)]
            for root in self.layout.roots(points)[0]
        ]
        return torch.cat([scales.abs(), *self.layout.correlations_of(roots)], dim=-1)

    def as_published(self) -> NoReturn:
        raise InputError("Random effects need the default engine. Remove precondition=false, and use energy=efi.")

    def energy_bound(self) -> float:
        values = self.rows + 2 * self.origin.shape[-1]
        return values + 10 * math.sqrt(values) + 20

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        size = self.local_rows + self.lead_root[0, 0].numel() + self.outer_root.shape[1]
        return torch.randn(1, chains, size, generator=generator, dtype=self.dtype) / 2

    def metric(self, lam: float) -> Metric:
        return Metric(slowest=SLOWEST)

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        """`solve` has added it, since the coordinates mix the rows' noise with the groups'."""
        return force
