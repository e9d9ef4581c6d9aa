"""Ranges under EFI.

A row says that its normal score t lies in a range, [a, b]. Write `t = ρz + δε` with `δ² = 1/λ = 1 − ρ²`, keep z as the
latent variable and integrate ε out. The row's discrepancy is then

    λd = −log[Φ((b − ρz)/δ) − Φ((a − ρz)/δ)]

The ends follow θ to first order, which needs no distribution function on the device. Adding the log of `Φ(b) − Φ(a)`
over the row's true chance puts back exactly what that loses, so it changes only the speed of the chains.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.core.metric import Metric, project
from efi_lightning.core.newton import Trial, newton
from efi_lightning.core.problem import ALL, Problem, Rows, Solution
from efi_lightning.inference.laws.base import draw_scores
from efi_lightning.inference.predictors.mean import combine
from efi_lightning.inference.problems import MOST_PAIRS, STEP_SIZE
from efi_lightning.inference.residuals import noise_quantiles
from efi_lightning.inference.search.newton import Mode, by_gradients, gradients
from efi_lightning.inference.target.likelihood import Likelihood, Table

RANGE_LAM = 6.25  # the two parts of t add up to the right law at any λ, so a larger one would only cost iterations
LARGEST_BLUR = 0.9  # caps δ below 1, so that Z keeps a part in t at any λ
MOST_RANGE_STEPS = 5  # of Newton's method for one Z. Each is a pass over the rows, in every iteration
RANGE_TOLERANCE = 0.3  # of the last Newton step, in standard deviations of θ given Z
FOLLOWED_SCORE, OPEN_SCORE = 7.0, 40.0  # the largest score that is followed, and the one that stands for an open end
# A value that was seen exactly is a range this long, which float32 can still take differences over.
SHORTEST_RANGE = 0.2
PARABOLA_SCORE = 9.0  # beyond this the log chance goes on as a parabola, since float32 is about to underflow


class Pull(NamedTuple):
    """Minus the log of the standard normal chance of a range, and its two derivatives as the range moves up."""

    loss: Tensor
    slope: Tensor
    curvature: Tensor


def pull(low: Tensor, high: Tensor) -> Pull:
    near, far = torch.maximum(low, -high), torch.maximum(high, -low)
    excess = (near - PARABOLA_SCORE).clamp(min=0)
    near, far = ((end - excess).clamp(-PARABOLA_SCORE, PARABOLA_SCORE + 2) for end in (near, far))
    mass = torch.erfc(near * 0.5**0.5) - torch.erfc(far * 0.5**0.5)
    inner, outer = ((end.square() * -0.5).exp() * math.sqrt(2 / math.pi) / mass for end in (near, far))
    slope = inner - outer
    return Pull(
        excess * (slope + excess / 2) - (mass / 2).log(),
        (slope + excess).copysign(low + high),
        slope.square() - near * inner + far * outer,
    )


def shares(lam: float) -> tuple[float, float]:
    """ρ and δ, the weights of z and ε in t. Their squares add up to 1."""
    blur = min(lam**-0.5, LARGEST_BLUR)
    return math.sqrt(1 - blur**2), blur


class RangeProblem(Problem):
    """The engine's problem for rows seen as ranges, in the coordinates of the density's mode."""

    ends: Tensor
    motion: Tensor
    pairs: Tensor
    rest: Tensor
    tilt: Tensor
    stiffness: Tensor

    def __init__(self, likelihood: Likelihood, mode: Mode) -> None:
        super().__init__(likelihood.names, len(mode.free), likelihood.rows)
        self.likelihood = likelihood
        self.lam, self.step_size = RANGE_LAM, STEP_SIZE
        self.chains = max(4, min(32, 2**13 // self.rows))
        table = likelihood.table
        ends, motion = _moving_ranges(likelihood, mode)
        self.hold(by_row=True, ends=ends.float(), motion=motion.float())
        self.hold(by_row=True, **{f"row_{at}": part[None] for at, part in enumerate(table.tensors())})
        self._has_pairs = self.rows * self.size**2 <= MOST_PAIRS
        if self._has_pairs:
            self.hold(by_row=True, pairs=(motion[:, None] * motion).flatten(0, 1).float())
        rest, tilt, stiffness = _calibrate(likelihood, mode, ends, motion)
        self.hold(rest=rest[None].float(), tilt=tilt[None].float(), stiffness=stiffness.float())
        features = torch.cat([table.seen.recorded()[None], table.x])
        self.hold_pilot(mode.free, mode.root, features, motion.square().sum(0).clamp(min=1 / self.rows))

    def _table(self, rows: Rows = ALL) -> Table:
        places = itertools.count()
        return self.likelihood.table.map(lambda _: getattr(self, f"row_{next(places)}")[..., rows])

    def report(self, coordinates: Tensor) -> Tensor:
        return self.likelihood.constrain(self.unconstrained(coordinates).cpu())

    def _pulls(self, latent: Tensor, coordinates: Tensor, lam: float, rows: Rows) -> tuple[Pull, Pull]:
        """Of each row's range given z, in units of δ, and of the range alone."""
        share, blur = shares(lam)
        shift = combine(coordinates, self.motion[:, None, :, rows])
        low, high = self.ends[:, :1, rows] + shift, self.ends[:, 1:, rows] + shift
        return pull((low - share * latent) / blur, (high - share * latent) / blur), pull(low, high)

    def discrepancy(self, latent: Tensor, coordinates: Tensor, lam: float, rows: Rows = ALL) -> Tensor:
        given, alone = self._pulls(latent, coordinates, lam, rows)
        terms = self.likelihood.terms(self._table(rows), self.unconstrained(coordinates))
        return (given.loss - alone.loss - terms.to(latent.dtype)) / lam

    def raw_discrepancy(self, latent: Tensor, unconstrained: Tensor, rows: Rows = ALL) -> Tensor:
        """The paper has no d for a range, so this is the smooth one."""
        return self.discrepancy(latent, self.coordinates(unconstrained).float(), self.lam, rows)

    def _hessian(self, weights: Tensor) -> Tensor:
        if self._has_pairs:
            return project(weights, self.pairs).unflatten(-1, (self.size, self.size))
        return torch.stack([(self.motion * w[:, None]) @ self.motion.mT for w in weights.unbind(1)], 1)

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        total, table, (share, blur) = self.shard.total, self._table(), shares(lam)

        def evaluate(point: Tensor) -> Trial[tuple[Pull, Tensor, Tensor]]:
            by_row = point[:, :, None] if offset is None else point[:, :, None] + offset
            given, alone = self._pulls(latent, by_row, lam, ALL)
            with torch.enable_grad():
                leaf = self.unconstrained(by_row).requires_grad_()
                terms = self.likelihood.terms(table, leaf)
                (score,) = torch.autograd.grad(terms.sum(), leaf)
            score = torch.bmm(score.sum(2), self.whitening.mT).to(point.dtype)
            held = torch.bmm(point, self.stiffness)
            gradient = total(project(given.slope / blur - alone.slope, self.motion) - score) + held - self.tilt
            hessian = total(self._hessian(given.curvature)) / blur**2 + self.rest
            loss = total((given.loss - alone.loss - terms.detach()).sum(-1))
            step = -solve(hessian, gradient)
            error = (step * gradient).mean(-1).abs().sqrt() / RANGE_TOLERANCE + 0 * loss
            return Trial(step, error, (given, hessian, loss), loss + ((held / 2 - self.tilt) * point).sum(-1))

        point, trial = newton(evaluate, start, steps or MOST_RANGE_STEPS, fixed=steps is not None)
        given, hessian, loss = trial.extra
        # The force is taken after the last step, to first order.
        force = given.slope.addcmul_(given.curvature, torch.bmm(trial.step, self.motion), value=1 / blur)
        if steps is None:
            loss = loss.masked_fill(~(trial.error <= 5), math.inf)
        return Solution(point + trial.step, force.mul_(share / blur), (loss / lam).to(latent.dtype), hessian)

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        (share, blur), shape = shares(lam), (self.tables, chains, self.local_rows)
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64)
        scores = draw_scores(self.ends[:, :1].double(), self.ends[:, 1:].double(), uniform)
        return share * scores.float() + blur * torch.randn(shape, generator=generator)

    def metric(self, lam: float) -> Metric:
        blur = shares(lam)[1]
        return Metric(blur, slowest=blur)

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        return force.sub_(latent)


def score_quantiles(low: Tensor, high: Tensor) -> np.ndarray:
    """A range only confines its noise, so this is one imputation of many."""
    return noise_quantiles(ndtri, draw_scores(low, high, torch.as_tensor(np.random.default_rng(0).random(len(low)))))


def _moving_ranges(likelihood: Likelihood, mode: Mode) -> tuple[Tensor, Tensor]:
    """Each row's range of scores at the mode, (2, row), and how it moves with the coordinates, (coordinate, row)."""

    def ends_at(free: Tensor) -> Tensor:
        return torch.stack(likelihood.scores(likelihood.table, free[None])).nan_to_num(0.0, math.inf, -math.inf)

    spacing, ends = 1e-2, ends_at(mode.free)
    here = ends.clamp(-FOLLOWED_SCORE, FOLLOWED_SCORE)
    # Each end counts by the chance that it lets in or out as it moves.
    parts = torch.softmax(-here.square() / 2, dim=0)
    motion = [
        ((ends_at(mode.free + spacing * way).clamp(-FOLLOWED_SCORE, FOLLOWED_SCORE) - here) * parts).sum(0)
        for way in mode.root
    ]
    missing = (SHORTEST_RANGE - here.diff(dim=0)).clamp(min=0) / 2
    here = here + torch.cat([-missing, missing])
    is_open = ends * here.new_tensor([[-1], [1]]) > FOLLOWED_SCORE
    return torch.where(is_open, ends.sign() * OPEN_SCORE, here), torch.stack(motion) / spacing


def _calibrate(likelihood: Likelihood, mode: Mode, ends: Tensor, motion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What the rows' ranges leave out of the curvature, and the slope and curvature of a weight on θ.

    EFI takes θ at the minimum of Σ d, where the density would integrate over it. To first order that weights θ by
    `det(H)^½`, for the mean Hessian H of λ Σ d. The slope trades that weight for the density's own.
    """
    rows, free, root = likelihood.rows, mode.free, mode.root
    _, observed = by_gradients(likelihood.log_likelihood, rows, free, root)
    if likelihood.light_weight:
        slope, stiffness = by_gradients(likelihood.log_weight, rows, free, root)
    else:
        slope, stiffness = gradients(likelihood.log_weight, rows, free[None])[0] @ root.T, 0 * observed
    stiffness = _at_least(stiffness, 0.0)
    rest = _at_least(observed + stiffness - (motion * pull(*ends).curvature) @ motion.T, 0.02)
    spacing = 0.1
    (below, alone_below), (given, _), (above, alone_above) = (_curvatures(ends + way * spacing) for way in (-1, 0, 1))
    axes = torch.linalg.inv_ex(torch.linalg.cholesky_ex((motion * given) @ motion.T + rest).L).inverse
    from_ranges = motion @ ((axes @ motion).square().sum(0) * (above - alone_above - below + alone_below)) / 2 / spacing
    moves = spacing * axes @ root
    scores = gradients(likelihood.log_likelihood, rows, free + torch.cat([0 * moves[:1], moves, -moves])) @ root.T
    from_likelihood = (scores[0] - scores[1:]).sum(0) / spacing**2
    return rest, (slope - (from_ranges + from_likelihood) / 2).nan_to_num(0.0, 0.0, 0.0), stiffness


def _curvatures(ends: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's curvature given z, averaged over z, and that of its range alone."""
    (share, blur), (low, high) = shares(RANGE_LAM), ends.float()
    z = share * torch.zeros_like(low).clamp(low, high) + torch.linspace(-4, 4, 25)[:, None]
    given = pull((low - share * z) / blur, (high - share * z) / blur)
    mean = (torch.softmax(-z.square() / 2 - given.loss, dim=0) * given.curvature).sum(0)
    return mean.double() / blur**2, pull(*ends).curvature


def _at_least(matrix: Tensor, least: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return (vectors * values.clamp(min=least)) @ vectors.T
