"""Random effects under EFI. Z is each row's noise z, and then every group's noise w.

Write a row's standardised residual as `t = ρz + δε`, with `δ² = 1/λ = 1 − ρ²`, and integrate ε out. Then

    λd = −log p(y | θ, w) + (z − ρt)²/2δ² − z²/2

and the smoothing leaves no shift, whatever t is. For a normal response t is exact. For any other it is the pilot's
working residual, which follows the predictor to first order. A correlation belongs to the law of w and not to the
equation, so it is imputed with w.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.metric import Metric
from efi_lightning.core.newton import Trial, newton, solve
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem, Solution
from efi_lightning.families.groups import blocks
from efi_lightning.families.groups.density import GroupDensity
from efi_lightning.families.groups.layout import correlations
from efi_lightning.families.groups.products import Products
from efi_lightning.families.groups.rows import LawRows
from efi_lightning.families.groups.target import Mode
from efi_lightning.families.ranges.laws import Observed

MOST_EFFECTS = 1500  # the latent step's preconditioner is dense in them
LAM, LARGEST_BLUR = 4.0, 0.9
MOST_STEPS = 6
TOLERANCE = 0.1  # of the last Newton step, in standard deviations of θ given Z
PINNED = 1e12  # the curvature in a coordinate that Z determines
SLOWER = "With random effects the exact method is several times quicker than EFI."


class Fit(NamedTuple):
    """This rank's rows at one θ.

    Attributes:
        to_rows: The slope of λ Σ d in z.
        to_effects: Its slope in each effect's w, row by row.
    """

    loss: Tensor
    hessian: Tensor
    to_rows: Tensor
    to_effects: list[Tensor]


class GroupProblem(Problem):
    """The coordinates are the predictor's coefficients, the law's extras, the spreads and the correlations.

    A spread's sign is a symmetry, and its size is reported. Under DDP each rank holds a share of w, and w is their sum.
    """

    stackable = False
    dtype = torch.float64
    density: GroupDensity
    table: Tensor
    columns: Tensor
    offset: Tensor
    index: Tensor
    seen: Tensor
    working: Tensor
    root: Tensor
    cross: Tensor
    tilt: Tensor
    extra_tilt: Tensor
    extra_curvature: Tensor
    origin: Tensor
    stride: Tensor

    def __init__(self, names: Sequence[str], density: GroupDensity, rows: LawRows, mode: Mode) -> None:
        layout, law, predictor = rows.layout, rows.law, rows.predictor
        self.sizes = [rows.size, len(law.names), len(layout.effects), len(layout.correlations)]
        super().__init__(names, sum(self.sizes), len(rows.seen.low))
        self.density, self.likelihood, self.layout, self.prefers_exact = density, rows, layout, SLOWER
        self.lam, self.chains = LAM, max(4, min(16, 2**13 // self.rows))
        # The integrator's error in each effect adds up in their spread, which is known to 1/√effects.
        self.step_size = round(min(0.2, sum(layout.groups) ** -0.5), 3)
        self._order = [[*rows.names, *layout.names].index(name) for name in names]
        self._scaled = not law.discrete and bool(law.names)  # whether t is divided by σ
        index = torch.stack([effect.index for effect in layout.effects])
        self.hold(by_row=True, table=predictor.table, columns=predictor.columns, offset=predictor.offset, index=index)
        self.hold(by_row=True, seen=torch.stack(rows.seen[:3]))

        free, effects = mode.free[None], layout.by_row(mode.effects)
        fixed, columns = rows.curvature(free, mode.scales, effects)
        root, (value, extras) = rows.root_weights(free, effects), rows.parts(free, effects)
        residual = (law.slopes(rows.seen, value, extras)[0][0] / root).nan_to_num(0.0)
        alone = fixed[self.rows :, rows.size :]
        self.hold(by_row=True, working=value[0] + residual / root, root=root, cross=fixed[: self.rows, rows.size :].T)
        self.hold(extra_curvature=alone.T @ alone / (1 + self._scaled))
        self._hold_tilts(free, mode, effects)

        noise = [*map(torch.div, mode.effects, mode.scales)]
        moving = [column * w[0] for column, w in zip(columns, layout.by_row(noise), strict=True)]
        jacobian = torch.cat([fixed[: self.rows], torch.stack(moving, dim=1)], dim=1)
        self.hold(origin=torch.cat([*noise, mode.correlations], dim=-1), stride=self._stride(mode, columns, jacobian))
        units = jacobian.square().sum(0) + torch.nn.functional.pad(alone.square().sum(0), (rows.size, len(moving)))
        units[-len(moving) :] += torch.stack(columns).square().sum(-1) / torch.tensor(layout.groups)
        whitening = torch.diag(torch.cat([units.rsqrt(), torch.ones_like(mode.correlations[0])]))
        centre = torch.cat([free, *mode.scales, mode.correlations], dim=-1)[0]
        features = torch.cat([rows.seen.recorded()[None], predictor.table])
        self.hold_pilot(centre, whitening, features, (jacobian.square() / units).sum(-1))

    def _hold_tilts(self, free: Tensor, mode: Mode, effects: Sequence[Tensor]) -> None:
        """Taking θ at a minimum weights it by `det(H)^½`. These slopes trade that for the density's own weight."""
        rows = copy.copy(self.likelihood)
        tilt, extra_tilt = free.new_zeros(self.rows), free.new_zeros(self.sizes[1])
        if rows.law.discrete:
            with torch.enable_grad():
                offset, leaf = self.offset[0].clone().requires_grad_(), free.clone().requires_grad_()
                rows.predictor = rows.predictor.on(self.table[0], self.columns[0], offset)
                weight = rows.log_jacobian(leaf, mode.scales, effects).sum()
                tilt, to_free = torch.autograd.grad(weight, (offset, leaf), materialize_grads=True)
            extra_tilt = to_free[0, rows.size :]
        elif self._scaled:
            extra_tilt += self.sizes[0] + self.sizes[2] + 1
        self.hold(by_row=True, tilt=tilt.nan_to_num(0.0))
        self.hold(extra_tilt=extra_tilt.nan_to_num(0.0))

    def _stride(self, mode: Mode, columns: Sequence[Tensor], jacobian: Tensor) -> Tensor:
        """From the values that end Z to the change in w and the correlations: a root of about their covariance."""
        widths = [scale[0] for scale in mode.wide_scales]
        basis = torch.linalg.svd(jacobian / jacobian.norm(dim=0).clamp(min=1e-300), full_matrices=False)
        products = Products(self.layout, [*map(torch.mul, columns, widths)], basis.U[:, basis.S > 1e-8])
        places, border = range(len(columns)), torch.cat(products.border)
        gram = torch.cat(
            [torch.cat([torch.from_numpy(products.block(a, b).toarray()) for b in places], 1) for a in places]
        )
        precision = gram - border @ border.T + torch.eye(len(gram), dtype=self.dtype)
        groups = [len(term.levels) for term in self.layout.terms for _ in range(math.comb(len(term.names), 2))]
        root = torch.linalg.cholesky(torch.block_diag(precision, torch.diag(gram.new_tensor(groups))))
        return torch.linalg.solve_triangular(root, torch.eye(len(root), dtype=self.dtype), upper=False)

    def as_published(self) -> NoReturn:
        raise InputError("Random effects need the default engine. Remove precondition=false, and use energy=efi.")

    def report(self, coordinates: Tensor) -> Tensor:
        values = self.unconstrained(coordinates).cpu().flatten(0, -2)
        free, scales, points = values.split([sum(self.sizes[:2]), *self.sizes[2:]], dim=-1)
        signs = iter(scales.sign().split(1, dim=-1))
        roots = [
            [[entry * sign for entry in row] for row, sign in zip(root, signs, strict=False)]
            for root in self.layout.roots(points)[0]
        ]
        reported = torch.cat([self.likelihood.parameters(free, [scales.abs()]), *correlations(roots)], dim=-1)
        return reported[:, self._order].view(*coordinates.shape[:-1], -1)

    def _fit(self, z: Tensor, noise: Sequence[Tensor], point: Tensor, lam: float) -> tuple[Tensor, Fit]:
        """The gradient of λ Σ d in the unconstrained θ, (chain, parameter), and the rest. `noise` is each row's w."""
        (share, blur), total, law = _shares(lam), self.shard.total, self.likelihood.law
        predictor = self.likelihood.predictor.on(self.table[0], self.columns[0], self.offset[0])
        coefficients, extras, scales = point.split(self.sizes[:3], dim=-1)
        effects = [*map(torch.mul, scales.split(1, dim=-1), noise)]
        change = extras - self.centre[0, :, self.sizes[0] : sum(self.sizes[:2])]
        root = self.root * (-change).exp() if self._scaled else self.root
        value = predictor(coefficients, effects)
        t = root * (self.working - value) - change @ self.cross[0]
        with torch.enable_grad():
            leaves = value.requires_grad_(), extras[..., None].clone().requires_grad_()
            fit = law.log_likelihood(Observed(*self.seen[0])._replace(kind=self.likelihood.seen.kind), *leaves).sum(-1)
            score, extra_score = torch.autograd.grad(fit.sum(), leaves, materialize_grads=True)
        value, miss = value.detach(), (z - share * t) / blur**2
        fixed, slopes = predictor.slopes(coefficients, effects)
        jacobian = torch.cat([fixed, torch.stack([*map(torch.mul, slopes, noise)], dim=1)], dim=1)
        falls = t[:, None] if self._scaled else self.cross.expand(len(t), -1, -1)
        to_value = share * root * miss - score - self.tilt
        to_jacobian, to_extras = jacobian @ to_value[..., None], share * falls @ miss[..., None] - extra_score
        gradient = total(torch.cat([to_jacobian[:, : self.sizes[0]], to_extras, to_jacobian[:, self.sizes[0] :]], 1))[
            ..., 0
        ]
        jacobian = jacobian * root[:, None]
        jacobian = torch.cat([jacobian[:, : self.sizes[0]], falls, jacobian[:, self.sizes[0] :]], dim=1)
        hessian, own = total(jacobian @ jacobian.mT) / blur**2, slice(self.sizes[0], sum(self.sizes[:2]))
        gradient[:, own] -= self.extra_tilt
        hessian[:, own, own] += self.extra_curvature
        loss = total((miss.square() * (blur**2 / 2) - self.tilt * value).sum(-1) - fit.detach())
        to_effects = [to_value * slope * scale for slope, scale in zip(slopes, scales.split(1, dim=-1), strict=True)]
        return gradient, Fit(loss - (self.extra_tilt * change).sum(-1), hessian, miss - z, to_effects)

    def _prior(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log density of w and the correlations, and its gradient."""
        if not self.sizes[3]:
            return shared.square().sum(-1) / 2, shared
        with torch.enable_grad():
            leaf = shared.detach().requires_grad_()
            *noise, points = leaf.split([*self.layout.groups, self.sizes[3]], dim=-1)
            roots, log_weight = self.layout.roots(points)
            values, energy = iter(noise), -log_weight
            for term, root in zip(self.layout.terms, roots, strict=True):
                free = torch.cat(blocks.forward(root, [next(values) for _ in root]), dim=-1)
                energy = energy + free.square().sum(-1) / 2 + len(term.levels) * blocks.log_root(root)[:, 0]
            return energy.detach(), torch.autograd.grad(energy.sum(), leaf)[0]

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        if offset is not None:
            self.as_published()
        total, stride = self.shard.total, self.stride[0] / math.sqrt(self.shard.ranks)
        z, own = latent[0].split([self.local_rows, len(stride)], dim=-1)
        shared = self.origin[0] + total(own @ stride)
        *noise, points = shared.split([*self.layout.groups, self.sizes[3]], dim=-1)
        indices = [index.expand_as(z) for index in self.index[0]]
        in_rows, size = [w.gather(-1, index) for w, index in zip(noise, indices, strict=True)], sum(self.sizes[:3])

        def evaluate(point: Tensor) -> Trial[Fit]:
            gradient, fit = self._fit(z, in_rows, point[0], lam)
            step = -solve(fit.hessian, gradient)
            error = (step * gradient).sum(-1).abs().sqrt() / TOLERANCE
            return Trial(step[None], error[None], fit, fit.loss[None])

        point, trial = newton(
            evaluate, self.unconstrained(start)[..., :size], steps or MOST_STEPS, fixed=steps is not None
        )
        fit = self._fit(z, in_rows, (point + trial.step)[0], lam)[1]
        pushes = [
            torch.zeros_like(w).scatter_add_(-1, *pair) for w, *pair in zip(noise, indices, fit.to_effects, strict=True)
        ]
        prior, gradient = self._prior(shared)
        gradient = gradient + total(torch.cat([*pushes, torch.zeros_like(points)], dim=-1))
        force = -torch.cat([fit.to_rows, gradient @ stride.T], dim=-1)
        units = self.whitening[0].diagonal()[:size]
        pinned = torch.diag(torch.nn.functional.pad(torch.zeros_like(units), (0, self.sizes[3]), value=PINNED))
        curvature = torch.nn.functional.pad(fit.hessian * units * units[:, None], (0, self.sizes[3]) * 2) + pinned
        # The rows' share of the energy has no fixed level, so a chain that has left the density shows in the noise.
        energy = total((fit.to_rows + z).square().sum(-1)) * _shares(lam)[1] ** 2 / 2 + prior + 0 * fit.loss
        coordinates = self.coordinates(torch.cat([point + trial.step, points[None]], dim=-1))
        return Solution(coordinates, force[None], energy[None] / lam, curvature[None])

    def energy_bound(self) -> float:
        values = self.rows + 2 * self.origin.shape[-1]
        return values + 10 * math.sqrt(values) + 20

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        (share, blur), shape = _shares(lam), (1, chains, self.local_rows + self.origin.shape[-1])
        noise = blur * torch.randn(shape, generator=generator, dtype=self.dtype)
        free, scales, _ = self.centre[0].split([self.sizes[0], sum(self.sizes[1:3]), self.sizes[3]], dim=-1)
        groups = self.origin[0].split([*self.layout.groups, self.sizes[3]], dim=-1)
        effects = [
            scale * w[:, index]
            for scale, w, index in zip(scales[0, self.sizes[1] :], groups, self.index[0], strict=False)
        ]
        value = self.likelihood.predictor.on(self.table[0], self.columns[0], self.offset[0])(free, effects)
        self.by_row(noise).add_(share * self.root * (self.working - value))
        return noise

    def metric(self, lam: float) -> Metric:
        blur = _shares(lam)[1]
        return Metric(blur, slowest=blur / 2)

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        self.by_row(force).sub_(self.by_row(latent))
        return force

    def conclude(self, outcome: Outcome) -> None:
        self.density.conclude(outcome)


def _shares(lam: float) -> tuple[float, float]:
    """ρ and δ."""
    blur = min(lam**-0.5, LARGEST_BLUR)
    return math.sqrt(1 - blur**2), blur
