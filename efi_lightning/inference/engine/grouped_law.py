"""Any law of the response about any predictor, where Newton's method finds the θ that goes with Z.

For a normal response t is exact. For any other it is the pilot's working residual, which follows the predictor to
first order.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.core.newton import Trial, newton
from efi_lightning.inference.engine.imputation import Imputation, Minimum
from efi_lightning.inference.engine.ranges import shares
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.latent.target import Middle

GROUPED_LAW_LAM = 4.0  # a larger λ holds θ more tightly to Z, and a smaller one lets the noise move more freely
MOST_GROUPED_STEPS = 6  # of Newton's method for one Z. Each is a pass over the rows, in every iteration
GROUPED_TOLERANCE = 0.1  # of the last Newton step, in standard deviations of θ given Z


class LawImputation(Imputation):
    """The coordinates are the predictor's coefficients, the law's extras, the spreads and the correlations."""

    table: Tensor
    columns: Tensor
    offset: Tensor
    seen: Tensor
    working: Tensor
    root: Tensor
    cross: Tensor
    tilt: Tensor
    extra_tilt: Tensor
    extra_curvature: Tensor

    def __init__(self, names: Sequence[str], density: GroupDensity, rows: LawRows, mode: Middle) -> None:
        layout, law, table = rows.layout, rows.law, rows.table
        self.sizes = [rows.size, len(law.names), len(layout.effects), len(layout.correlations)]
        super().__init__(names, density, layout, sum(self.sizes))
        self.likelihood, self.lam, self.chains = rows, GROUPED_LAW_LAM, max(4, min(24, 2**13 // self.rows))
        self._scaled = law.location_scale and bool(law.names)  # whether t is divided by σ
        self.hold(by_row=True, table=table.x, columns=torch.stack([e.x for e in layout.effects]), offset=table.offset)
        self.hold(by_row=True, seen=torch.stack([part for part in rows.seen if isinstance(part, Tensor)]))

        free, effects = mode.free[None], layout.by_row(mode.effects)
        fixed, columns = rows.curvature(free, mode.scales, effects)
        root, (value, extras) = rows.root_weights(free, effects), rows.parts(free, effects)
        residual = (law.slopes(rows.seen, value, extras)[0][0] / root).nan_to_num(0.0)
        self.hold(by_row=True, working=value[0] + residual / root, root=root, cross=fixed[: self.rows, rows.size :].T)
        if self._scaled:  # Half of what is known of σ comes through t.
            own = torch.cat([residual, fixed[self.rows :, -1] / 2**0.5])
            fixed = torch.cat([fixed[:, :-1], own[:, None]], dim=1)
        alone = fixed[self.rows :, rows.size :]
        self.hold(extra_curvature=alone.T @ alone)
        self._hold_tilts(free, mode, effects)
        self.hold_coordinates(mode, residual, fixed, columns)

        reach = torch.stack(columns).square().sum(-1)
        units = torch.cat([fixed.square().sum(0), reach, torch.ones_like(mode.correlations[0])]).rsqrt()
        centre = torch.cat([free, *mode.scales, 0 * mode.correlations], dim=-1)[0]
        leverage = (fixed[: self.rows] * units[: len(mode.free)]).square().sum(-1) + 1 / self.rows
        self.hold_pilot(centre, torch.diag(units), torch.cat([rows.seen.recorded()[None], table.x]), leverage)

    def _hold_tilts(self, free: Tensor, mode: Middle, effects: Sequence[Tensor]) -> None:
        """Taking θ at a minimum weights it by `det(H)^½`. These slopes trade that for the density's own weight."""
        rows = copy.copy(self.likelihood)
        tilt, extra_tilt = free.new_zeros(self.rows), free.new_zeros(self.sizes[1])
        if not rows.flat:
            with torch.enable_grad():
                offset, leaf = self.offset[0].clone().requires_grad_(), free.clone().requires_grad_()
                rows.table = rows.table._replace(offset=offset)
                weight = rows.log_jacobian(leaf, mode.scales, effects).sum()
                tilt, to_free = torch.autograd.grad(weight, (offset, leaf), materialize_grads=True)
            extra_tilt = to_free[0, rows.size :]
        if self._scaled:
            extra_tilt += self.sizes[0] + self.sizes[2] + 1
        self.hold(by_row=True, tilt=tilt.nan_to_num(0.0))
        self.hold(extra_tilt=extra_tilt.nan_to_num(0.0))

    def report(self, coordinates: Tensor) -> Tensor:
        values = self.unconstrained(coordinates).cpu().flatten(0, -2)
        free, scales, points = values.split([sum(self.sizes[:2]), *self.sizes[2:]], dim=-1)
        reported = self.likelihood.parameters(free, [self.spreads(scales, points)])
        return reported[:, self.order].view(*coordinates.shape[:-1], -1)

    def _fit(self, z: Tensor, noise: Tensor, point: Tensor, lam: float) -> tuple[Tensor, Tensor, Minimum]:
        """λ Σ d at the unconstrained θ, (chain, parameter), its gradient there, and the rest."""
        (share, blur), total, law = shares(lam), self.shard.total, self.likelihood.law
        rows, parts = self.likelihood, iter(self.seen[0])
        coefficients, extras, scales = point.split(self.sizes[:3], dim=-1)
        effects, own = (scales[..., None] * noise).unbind(1), slice(self.sizes[0], sum(self.sizes[:2]))
        change = extras - self.centre[0, :, own]
        root = self.root * (-change).exp() if self._scaled else self.root
        value, fixed, rates = rows.regression.mean.linearise(
            self.table[0], coefficients, self.layout.shifts(effects, self.columns[0].unbind())
        )
        value, fixed = value + self.offset[0], fixed.expand(len(value), -1, -1)
        t = root * (self.working - value) - change @ self.cross[0]
        with torch.enable_grad():
            leaves = value.requires_grad_(), extras[..., None].clone().requires_grad_()
            fit = law.log_prob(rows.seen.map(lambda _: next(parts)), *leaves).sum(-1)
            score, extra_score = torch.autograd.grad(fit.sum(), leaves, materialize_grads=True)
        value, miss = value.detach(), (z - share * t) / blur**2
        slopes = torch.stack(
            [rates[e.parameter] * x for e, x in zip(self.layout.effects, self.columns[0], strict=True)], dim=-2
        )
        falls = t[:, None] if self._scaled else self.cross.expand(len(t), -1, -1)
        jacobian = torch.cat([fixed * root[:, None], falls, slopes * noise * root[:, None]], dim=1)
        to_value = share * root * miss - score - self.tilt
        gradient = jacobian @ (to_value / root)[..., None]
        gradient[:, own] = share * falls @ miss[..., None] - extra_score
        gradient, hessian = total(gradient[..., 0]), total(jacobian @ jacobian.mT) / blur**2
        gradient[:, own] -= self.extra_tilt
        hessian[:, own, own] += self.extra_curvature
        loss = total((miss.square() * (blur**2 / 2) - self.tilt * value).sum(-1) - fit.detach())
        to_noise = to_value[:, None] * slopes * scales[..., None]
        return loss - (self.extra_tilt * change).sum(-1), gradient, Minimum(point, hessian, miss, to_noise)

    def minimise(self, z: Tensor, noise: Tensor, start: Tensor, lam: float, steps: int | None) -> Minimum:
        def evaluate(point: Tensor) -> Trial[None]:
            loss, gradient, found = self._fit(z, noise, point[0], lam)
            step = -solve(found.hessian, gradient)
            error = (step * gradient).sum(-1).abs().sqrt() / GROUPED_TOLERANCE
            return Trial(step[None], error[None], None, loss[None])

        size = sum(self.sizes[:3])
        point, trial = newton(
            evaluate, self.unconstrained(start)[..., :size], steps or MOST_GROUPED_STEPS, steps is not None
        )
        loss, _, found = self._fit(z, noise, (point + trial.step)[0], lam)
        units = self.whitening[0].diagonal()[:size]
        return found._replace(
            point=(found.point - self.centre[0, :, :size]) / units,
            hessian=found.hessian * units * units[:, None],
            miss=found.miss + 0 * loss[:, None],  # A likelihood that is not finite then shows as a divergence.
        )
