"""The likelihood with the effects integrated out by Laplace's method, as lme4 and glmmTMB have it.

No draw rests on it. It gives the log likelihood and the AIC, compares modes, and follows profiles.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.rows import Rows
from efi_lightning.inference.predictors.layout import Effect, Spread
from efi_lightning.inference.search.newton import NEWTON_STEPS, Mode, inverse_root, maximise
from efi_lightning.inference.target.base import Target

LARGEST_WORK = 1e10  # groups × (effects of the other groupings)²: about a second for each point
FOUND = 1e-4  # the squared length of the effects' last step. One more is taken, which squares that error
ROUGHLY = 1e-2  # the same for the parameters, which leaves the log likelihood within 0.005


class Step(NamedTuple):
    """Newton's step for each effect, (point, group), with its squared length and half the log of its determinant."""

    moves: list[Tensor]
    rise: Tensor
    log_root: Tensor


class Laplace(Target):
    """Its parameters are the rows' own, the spreads with either sign, and the correlations' inverse tanh.

    `names` are those of the reported ones, in that order.
    """

    def __init__(self, rows: Rows, names: Sequence[str]) -> None:
        self.given, self.layout, self.names = rows, rows.layout, tuple(names)
        layout, sizes = rows.layout, [rows.layout.groups[at] for at in rows.layout.rest]
        self._sizes = [len(rows.names), len(layout.scaled), len(layout.correlations)]
        self._outer = sum(sizes)
        groups = sum(layout.groups[at] for at in layout.lead)
        self.rows = rows.length * len(layout.effects) + (groups + self._outer) * self._outer // 4
        self.affordable = groups * self._outer**2 <= LARGEST_WORK
        self._noise = [torch.zeros(1, count, dtype=torch.float64) for count in layout.groups]

    def constrain(self, free: Tensor) -> Tensor:
        own, scales, pairs = free.reshape(-1, free.shape[-1]).split(self._sizes, dim=-1)
        return torch.cat([self.given.parameters(own, scales.abs().T[..., None].unbind()), pairs.tanh()], -1).view_as(
            free
        )

    def unconstrain(self, values: Tensor) -> Tensor:
        _, spreads, pairs = values.split(self._sizes, dim=-1)
        return torch.cat([self.given.free(values), self.given.scales(spreads), pairs.atanh()], dim=-1)

    def _apart(self, free: Tensor) -> tuple[Tensor, Spread]:
        own, scales, pairs = free.split(self._sizes, dim=-1)
        return own, self.layout.spread_of(torch.cat([scales.abs() + 1e-150, pairs.tanh()], dim=-1))

    def fit(self, values: Tensor) -> Mode:
        """The maximum, from reported values near it, (parameter,)."""
        free = self.unconstrain(values[None])
        own, spread = self._apart(free)
        effects = self.layout.by_row(self._effects(spread, self._mode(own, spread)))
        fixed, _ = self.given.curvature(own, spread.scales, effects)
        widths = torch.cat([0.2 * free[0].split(self._sizes)[1].abs(), free.new_full((self._sizes[2],), 0.2)])
        root = torch.block_diag(inverse_root(fixed.T), torch.diag(widths))
        return self.best_fit(free[0], root, steps=25)

    def best_fit(self, free: Tensor, root: Tensor, steps: int = NEWTON_STEPS, plateau: bool = False) -> Mode:
        return maximise(self.log_likelihood, self.rows, free, root, steps=steps, tolerance=ROUGHLY, plateau=True)

    def log_likelihood(self, free: Tensor) -> Tensor:
        with torch.no_grad():
            noise = self._mode(*self._apart(free.detach()))
        own, spread = self._apart(free)
        # One more step leaves the effects at their mode, and gives them their derivatives in θ.
        noise = [*map(torch.add, noise, self._step(own, spread, noise).moves)]
        return self._joint(own, spread, noise) - self._step(own, spread, noise).log_root

    def _effects(self, spread: Spread, noise: Sequence[Tensor]) -> list[Tensor]:
        return [*map(torch.mul, spread.scales, spread.correlated(noise))]

    def _terms(self, own: Tensor, spread: Spread, in_rows: Sequence[Tensor]) -> Tensor:
        return self.given.log_prob(own, spread.scales, self._effects(spread, in_rows))

    def _joint(self, own: Tensor, spread: Spread, noise: Sequence[Tensor]) -> Tensor:
        priors = torch.cat(self.given.noise_log_prob(noise), dim=-1).sum(-1)
        return self._terms(own, spread, self.layout.by_row(noise)).sum(-1) + priors

    def _mode(self, own: Tensor, spread: Spread) -> list[Tensor]:
        """Each effect's independent noise, (point, group). A step that fails is shortened and damped."""
        noise = [last.expand(len(own), -1) for last in self._noise]
        here, zero = self._joint(own, spread, noise), [0 * part for part in noise]
        warm = here > self._joint(own, spread, zero)
        noise = [part * warm[:, None] for part in noise]
        here, failures = self._joint(own, spread, noise), torch.zeros_like(here)
        for _ in range(NEWTON_STEPS):
            step = self._step(own, spread, noise, 4**failures - 1)
            trial = [old + move * 0.5 ** failures[:, None] for old, move in zip(noise, step.moves, strict=True)]
            there = self._joint(own, spread, trial)
            better = there >= here
            noise = [new.where(better[:, None], old) for new, old in zip(trial, noise, strict=True)]
            if (((step.rise < FOUND) & (failures == 0)) | (failures > 12) | ~here.isfinite()).all():
                break
            here, failures = there.where(better, here), (failures + 1).where(~better, (failures - 2).clamp(min=0))
        if here[0].isfinite():
            self._noise = [part[:1] for part in noise]
        return noise

    def _step(self, own: Tensor, spread: Spread, noise: Sequence[Tensor], damping: Tensor | None = None) -> Step:
        """The largest grouping is eliminated group by group, which leaves a dense system for the others."""
        layout, deep, outer = self.layout, own.requires_grad, self._outer
        slopes, bends, own_bends = self._derivatives(own, spread, noise)
        own_bends = own_bends if damping is None else [bend + damping[:, None] for bend in own_bends]
        effects = layout.effects

        def beside_rest(a: int) -> Tensor:
            return torch.cat([_products(effects[a], effects[b], bends[a][b]) for b in layout.rest], dim=-1)

        root = blocks.cholesky(
            [
                [effects[a].in_groups(bends[a][b]) + own_bends[a] * (a == b) for b in layout.lead if b <= a]
                for a in layout.lead
            ]
        )
        scores = blocks.forward(root, [slopes[a] for a in layout.lead])
        log_root = blocks.log_root(root).sum(-1) if root else own.new_zeros(len(own))
        moves = {}
        if layout.rest:
            crossed = blocks.forward(
                [[entry[..., None] for entry in row] for row in root], [*map(beside_rest, layout.lead)]
            )
            beside = torch.cat([own.new_zeros(len(own), 0, outer), *crossed], dim=1)
            square = torch.cat([*map(beside_rest, layout.rest)], dim=1)
            diagonal = torch.diag_embed(torch.cat([own_bends[b] for b in layout.rest], dim=-1))
            lower, failed = torch.linalg.cholesky_ex(square + diagonal - beside.mT @ beside)
            pull = torch.cat([slopes[b] for b in layout.rest], -1)[..., None]
            pull = pull - beside.mT @ torch.cat([own[:, :0], *scores], -1)[..., None]
            move = torch.cholesky_solve(pull, lower)
            log_root = (log_root + lower.diagonal(dim1=1, dim2=2).log().sum(-1)).masked_fill(failed > 0, math.nan)
            scores = (
                [
                    *map(
                        torch.sub,
                        scores,
                        (beside @ move)[..., 0].split([layout.groups[a] for a in layout.lead], dim=-1),
                    )
                ]
                if root
                else []
            )
            moves = dict(
                zip(layout.rest, move[..., 0].split([layout.groups[b] for b in layout.rest], dim=-1), strict=True)
            )
        moves |= dict(zip(layout.lead, blocks.backward(root, scores), strict=True))
        ordered = [moves[at] if deep else moves[at].detach() for at in range(len(moves))]
        return Step(ordered, torch.cat([*map(torch.mul, ordered, slopes)], dim=-1).sum(-1).abs(), log_root)

    def _derivatives(
        self, own: Tensor, spread: Spread, noise: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Sequence[Tensor]], list[Tensor]]:
        """The gradient by group; minus each row's Hessian in its effects; and minus that of each effect's own law."""
        deep = own.requires_grad

        def twice(total: Tensor, leaves: list[Tensor]) -> tuple[Sequence[Tensor], list[Sequence[Tensor]]]:
            first = torch.autograd.grad(total, leaves, create_graph=True)
            return first, [
                torch.autograd.grad(-part.sum(), leaves, None, True, deep, materialize_grads=True) for part in first
            ]

        with torch.enable_grad():
            leaves = [part if part.requires_grad else part.clone().requires_grad_() for part in noise]
            in_rows = self.layout.by_row(leaves)
            by_row, bends = twice(self._terms(own, spread, in_rows).sum(), in_rows)
            of_priors, priors = twice(torch.cat(self.given.noise_log_prob(leaves), dim=-1).sum(), leaves)
        pairs = zip(of_priors, self.layout.effects, by_row, strict=True)
        slopes = [prior + effect.in_groups(values) for prior, effect, values in pairs]
        return slopes, bends, [row[at] for at, row in enumerate(priors)]


def _products(one: Effect, other: Effect, weights: Tensor) -> Tensor:
    """(point, group, group): `Z_aᵀ W Z_b`, from each row's weight, (point, row)."""
    if other.basis is not None:
        return one.in_groups(weights[:, None] * other.basis.T).mT
    if one.basis is not None:
        return _products(other, one, weights).mT
    totals = weights.new_zeros(len(weights), one.groups * other.groups)
    return totals.index_add(1, one.index * other.groups + other.index, weights).view(-1, one.groups, other.groups)
