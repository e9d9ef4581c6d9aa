"""A linear mixed model with normal noise, where the θ that goes with Z has a closed form.

Given w, the residual `t = a·y + Σ c_j Z_j w_j + Xc` is linear in `a = 1/σ` and in the c, which are minus the spreads
and coefficients over σ. There the fiducial Jacobian cancels against the volume of the set that Z leaves, and

    λ Σ d = |t − ρz|²/2δ² − (ν − 1) log a

where ν is the rows less the c. Given a, the c are exactly normal, however few the groups are.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.inference.engine.imputation import Imputation, Minimum
from efi_lightning.inference.engine.ranges import shares
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.gaussian import GaussianTarget

GROUPED_NORMAL_LAM = 1.5  # any value gives the right law, and a small one lets the groups' noise move most freely


class NormalImputation(Imputation):
    """The coordinates are the c of X and of the effects, then a unless σ is known, and then the correlations."""

    basis: Tensor
    columns: Tensor
    y: Tensor
    corner: Tensor

    def __init__(self, names: Sequence[str], density: GroupDensity, target: GaussianTarget) -> None:
        layout, fit, mode = target.layout, target.fit, target.mode()
        self.sizes = [target.columns, len(layout.effects), int(not fit.known_scale), len(layout.correlations)]
        super().__init__(names, density, layout, sum(self.sizes))
        self.target, self.lam, self.chains = target, GROUPED_NORMAL_LAM, max(4, min(64, 2**14 // self.rows))
        columns = torch.stack(list(target.products.columns))
        self.hold(by_row=True, basis=fit.basis, columns=columns * target.products.units[:, None], y=fit.latent[None])
        self.hold(corner=torch.eye(target.columns, dtype=self.dtype))

        sigma = float(mode.free[-1])
        residual = (fit.latent * fit.sigma - (columns * torch.cat(layout.by_row(mode.effects))).sum(0)) / sigma
        residual = residual - fit.basis @ residual @ fit.basis
        fixed = fit.basis.T
        if not fit.known_scale:
            own = torch.cat([residual, residual.new_tensor([target.freedom**0.5])])
            fixed = torch.cat([pad(fixed, (0, 0, 0, 1)), own[:, None]], dim=1)
        self.hold_coordinates(mode, residual, fixed, (columns / sigma).unbind())
        leverage = fit.basis.square().sum(0) + 1 / self.rows
        eye = torch.eye(self.size, dtype=self.dtype)
        self.hold_pilot(0 * eye[0], eye, torch.cat([fit.latent[None], fit.basis]), leverage)

    def minimise(self, z: Tensor, noise: Tensor, start: Tensor, lam: float, steps: int | None) -> Minimum:
        (share, blur), (fixed, count, unknown, _), chains = shares(lam), self.sizes, len(z)
        moving = torch.cat([self.columns * noise, self.y.expand(chains, -1, -1), z[:, None]], dim=1)
        products = self.shard.total(torch.cat([moving @ self.basis[0].T, moving @ moving.mT], dim=-1))
        along, inner = products.split([fixed, count + 2], dim=-1)
        gram = torch.baddbmm(inner, along, along.mT, alpha=-1)
        root = torch.linalg.cholesky_ex(gram[:, :-1, :-1]).L
        # In `rootᵀ (c, a)` the squares are a plain sum, and only the last one feels log a.
        free, last = torch.linalg.solve_triangular(root, gram[:, :-1, -1:] * share, upper=False).split([count, 1], 1)
        power = self.target.freedom - 1 / (1 + blur**2)  # a little over ν − 1, for the mean of a and not its mode
        last = (last + (last.square() + 4 * power * blur**2).sqrt()) / 2 if unknown else root[:, -1:, -1:]
        own = torch.linalg.solve_triangular(root.mT, torch.cat([free, last], dim=1), upper=True)[..., 0]
        weights = pad(own, (0, 1), value=-share)[:, None]
        coefficients = -(weights @ along)[:, 0]
        gap = torch.addmm((weights @ moving)[:, 0], coefficients, self.basis[0], beta=blur**-2, alpha=blur**-2)

        size = count + unknown
        top = torch.cat([self.corner.expand(chains, -1, -1), along[:, :size].mT], dim=-1)
        hessian = torch.cat([top, products[:, :size, : fixed + size]], dim=1) / blur**2
        if unknown:
            hessian[:, -1, -1] += power / own[:, -1].square()
        to_noise = own[:, :count, None] * self.columns * gap[:, None]
        return Minimum(torch.cat([coefficients, own[:, :size]], dim=-1), hessian, z.sub(gap, alpha=share), to_noise)

    def report(self, coordinates: Tensor) -> Tensor:
        fit = self.target.fit
        shift, scales, precision, points = coordinates.cpu().flatten(0, -2).split(self.sizes, dim=-1)
        sigma = precision.abs().reciprocal()
        factor = 1.0 if fit.known_scale else sigma
        spreads = self.spreads(factor * fit.sigma * self.target.products.units * scales, points)
        reported = torch.cat([fit.coefficients - factor * shift @ fit.whitening, spreads, fit.sigma * sigma], dim=-1)
        return reported[:, self.order].view(*coordinates.shape[:-1], -1)
