"""The fiducial density of a linear mixed model, `y = Xβ + Σ Z_j sd_j w_j + σz`.

It is the likelihood of (θ, w), flat in β, in each sd and correlation and in log σ, times the volume of the vectors
`[X, Z_1 w_1, …, Z_k w_k, y]`. The points hold the ratios `sd_j / σ` and the correlations. All else has a closed form.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Weighed
from efi_lightning.core.errors import InputError
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.blocks import Lower
from efi_lightning.inference.latent.elimination import (
    Elimination,
    FrozenElimination,
    Outer,
    SparseElimination,
    eliminate,
)
from efi_lightning.inference.latent.products import Products
from efi_lightning.inference.latent.target import LatentTarget, Middle, mode_of_spreads
from efi_lightning.inference.predictors.layout import Layout, Spread, half_line
from efi_lightning.inference.regression.pilot import RegressionFit

LARGEST_RATIO = 3e5  # of a spread to its unit: past it, the sums of squares are lost in rounding
START = 1.0  # of each spread's coordinate: about the standard error of one group's effect


class Drawn(NamedTuple):
    """All the unknowns, in the user's units. `log_prob` lacks the fiducial Jacobian."""

    log_prob: Tensor
    spread: Spread
    coefficients: Tensor
    scales: list[Tensor]
    sigma: Tensor
    effects: list[Tensor]


class Solved(NamedTuple):
    """The normal law of the coefficients and effects at each point.

    Attributes:
        log_root: What integrating them out takes from the log likelihood.
        log_weight: That of the points.
    """

    spread: Spread
    elimination: Elimination
    root: Lower
    outer: Outer
    log_root: Tensor
    log_weight: Tensor


class GaussianTarget(LatentTarget):
    """Its parameters are the coefficients, the layout's names, any of the errors' own, and σ unless that is known.

    Args:
        fit: The least-squares fit with no effects, on rows scaled to have noise of one size.
        weights, frequencies: (row,), those that it was scaled by.
    """

    own_start = torch.zeros(0, dtype=torch.float64)

    def __init__(self, layout: Layout, fit: RegressionFit, weights: Tensor, frequencies: Tensor | None = None) -> None:
        self.layout, self.fit, self.rows, self.table_rows = layout, fit, fit.rows, len(weights)
        times = torch.ones_like(weights) if frequencies is None else frequencies
        scaling = (weights * times).sqrt()
        self.columns, self._log_scaling = len(fit.coefficients), float(times @ weights.log()) / 2
        # With σ unknown y has unit length, as the Jacobian needs.
        self.length = 1.0 if fit.known_scale else float(fit.latent.norm())
        self.fixed = torch.cat([fit.basis, fit.latent[None] / self.length]).T
        self.columns_of_effects = [effect.x * scaling for effect in layout.effects]
        self.elimination = self.eliminate(self.fixed)
        self.products = self.elimination.products
        self.freedom = self.rows - self.columns - len(layout.effects)
        self._sizes = [self.elimination.size, *(layout.groups[at] for at in layout.lead), int(not fit.known_scale)]
        self.hidden, self.cells = sum(self._sizes), self.elimination.cells
        self.differentiable = self.elimination.differentiable

    def eliminate(self, fixed: Tensor) -> Elimination:
        return eliminate(Products(self.layout, self.columns_of_effects, fixed))

    def whitened(self, elimination: Elimination, points: Tensor) -> tuple[Elimination, Tensor, Tensor]:
        """For errors that are correlated: the elimination at these points, the log determinant of their whitening, and
        the log weight of their own parameters."""
        return elimination, points.new_zeros(()), points.new_zeros(())

    def own_values(self, points: Tensor) -> Tensor:
        """The errors' own parameters."""
        return points[:, :0]

    def find_mode(self, response: str) -> None:
        start = torch.zeros(len(self.layout.names), dtype=torch.float64)
        start[: len(self.layout.effects)] = START
        self.centre, self.covariance = mode_of_spreads(
            self.chunked(self.rough_density), torch.cat([start, self.own_start])
        )
        if (half_line(self.centre[: len(self.layout.effects)])[0] > LARGEST_RATIO).any():
            raise InputError(
                f"The groups account for '{response}' all but perfectly, so there is next to no noise within them to "
                "draw intervals from. If it is constant within each group, keep one row a group and drop that term."
            )

    def frozen(self) -> Self | None:
        """The same density with proposals that are far cheaper, where a factorisation is dear."""
        if not isinstance(self.elimination, SparseElimination) or not self.elimination.crossing:
            return None
        other = copy.copy(self)
        other.elimination = FrozenElimination(self.elimination, self.spread(self.centre[None]))
        other.cells = other.elimination.cells
        return other

    def spread(self, points: Tensor) -> Spread:
        return self.layout.spread(points[:, : len(self.layout.names)], self.products.units)

    def solved(self, points: Tensor, elimination: Elimination | None = None) -> Solved:
        spread = self.spread(points)
        elimination, log_determinant, log_weight = self.whitened(elimination or self.elimination, points)
        root, outer = elimination.solve(spread)
        log_root = elimination.log_root(spread, root, outer) - log_determinant
        return Solved(spread, elimination, root, outer, log_root, spread.log_weight + log_weight)

    def _marginal(self, solved: Solved) -> Tensor:
        """With β, σ and the effects integrated out, and no Jacobian."""
        squares = solved.outer.squares
        misfit = squares if self.fit.known_scale else self.freedom * squares.log()
        return solved.log_weight - solved.log_root - misfit / 2

    def rough_density(self, points: Tensor) -> Tensor:
        solved = self.solved(points)
        return self._marginal(solved) + solved.spread.rough_jacobian

    def noise(self, count: int, rng: np.random.Generator) -> Tensor:
        noise = super().noise(count, rng)
        if not self.fit.known_scale:
            squares = rng.chisquare(self.freedom, count) / self.freedom
            noise[:, -1] = torch.from_numpy(np.log(squares) * math.sqrt(self.freedom / 2))
        return noise

    def noise_log_prob(self, noise: Tensor) -> Tensor:
        if self.fit.known_scale:
            return super().noise_log_prob(noise)
        log_squares = noise[:, -1] / math.sqrt(self.freedom / 2)
        return super().noise_log_prob(noise[:, :-1]) + self.freedom / 2 * (log_squares - log_squares.exp())

    def draw(self, points: Tensor, noise: Tensor) -> Drawn:
        solved = self.solved(points)
        (spread, elimination, root, outer, *_), log_prob = solved, self._marginal(solved)
        outer_noise, *lead_noise, last = noise.split(self._sizes, dim=-1)
        sigma = noise.new_ones(len(noise), 1)
        if not self.fit.known_scale:
            sigma = (outer.squares[:, None] / self.freedom).sqrt() * (-last / math.sqrt(2 * self.freedom)).exp()
        values = outer.draw(sigma * outer_noise)
        if outer.excess is not None:
            log_prob = log_prob - outer.excess(sigma * outer_noise, values) / (2 * sigma[:, 0] ** 2)
        effects, shift = self._effects(elimination, root, values, [sigma * part for part in lead_noise])
        unit = self.fit.sigma * self.length
        coefficients = self.fit.coefficients + self.length * shift @ self.fit.whitening
        scales = [unit * sigma * scale for scale in spread.scales]
        return Drawn(log_prob, spread, coefficients, scales, unit * sigma, effects)

    def _effects(
        self, elimination: Elimination, root: Lower, outer: Tensor, noise: Sequence[Tensor]
    ) -> tuple[list[Tensor], Tensor]:
        """In the user's units, and the coefficients in the elimination's."""
        lead = blocks.backward(root, [*map(torch.add, elimination.lead_scores(root, outer), noise)])
        effects, shift = elimination.arrange(lead, outer)
        return [self.fit.sigma * self.length * effect for effect in effects], shift

    def mode(self) -> Middle:
        """Its `free` is the coefficients and σ as they are reported."""
        drawn = self.draw(self.centre[None], self.centre.new_zeros(1, self.hidden))
        wide = [
            drawn.sigma * scale for scale in self.layout.wide_scales(self.centre, self.covariance, self.products.units)
        ]
        free = torch.cat([drawn.coefficients, drawn.sigma], dim=-1)[0]
        return Middle(free, drawn.effects, drawn.scales, wide, self.centre[None, len(wide) :])

    def effects_given(self, parameters: Tensor, rng: np.random.Generator) -> Tensor:
        coefficients, own = parameters[:, : self.columns], parameters[:, self.columns :]
        unit = self.fit.sigma * self.length
        sigma = torch.ones_like(own[:, :1]) if self.fit.known_scale else own[:, -1:] / unit
        spread = self.layout.spread_of(own)
        root, outer = self.elimination.solve(
            spread._replace(scales=[scale / (unit * sigma) for scale in spread.scales])
        )
        shift = torch.linalg.solve(self.length * self.fit.whitening, coefficients - self.fit.coefficients, left=False)
        rest, *lead, _ = (sigma * self.noise(len(own), rng)).split(self._sizes, dim=-1)
        values = outer.draw(torch.cat([rest[:, self.columns :], self.elimination.noise_for(outer, shift)], dim=-1))
        effects = self.layout.named(self._effects(self.elimination, root, values, lead)[0])
        assert effects is not None
        return effects

    def evaluate(self, points: Tensor, noise: Tensor) -> Weighed:
        drawn, unknown = self.draw(points, noise), not self.fit.known_scale
        volume = self.products.log_volume([*map(torch.div, drawn.effects, drawn.scales)], self.columns + unknown)
        parameters = [
            drawn.coefficients,
            *drawn.scales,
            *self.layout.correlations_of(drawn.spread.roots),
            self.own_values(points),
            *[drawn.sigma] * unknown,
        ]
        return Weighed(drawn.log_prob + volume, torch.cat(parameters, dim=-1), self.layout.named(drawn.effects))

    def log_likelihood(self) -> float:
        """At its maximum over all parameters."""

        # β is maximised over and not integrated out, so the determinant is that of a model without it.
        bare = self.eliminate(self.fixed[:, -1:])

        def profiled(points: Tensor) -> Tensor:
            squares = self.solved(points).outer.squares
            misfit = squares if self.fit.known_scale else self.rows * (1 + (squares / self.rows).log())
            return -self.solved(points, bare).log_root - misfit / 2

        # A maximum at a spread of zero lies infinitely far out, and the slight pull stops the search near it.
        top, _ = mode_of_spreads(self.chunked(lambda p: profiled(p) - 1e-5 * p.square().sum(-1)), self.centre, 1e-4)
        return (
            float(profiled(top[None]))
            + self._log_scaling
            - self.rows * math.log(math.sqrt(2 * math.pi) * self.fit.sigma * self.length)
        )
