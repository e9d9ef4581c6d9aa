"""A Metropolis sampler that follows curved ridges.

A proposal is a Langevin step in the tangent plane of the surface z(θ), projected back on to it by Newton's method.
A move is accepted only if the same projection leads back, which keeps the chain exact even where Newton's method
fails (Zappa, Holmes-Cerfon and Goodman, 2018).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.core.lu import log_abs_det
from efi_lightning.exact.surface import PROJECTION_TOLERANCE, project

RIDGE_WARM_UP = 60  # iterations, in which the step settles. Each costs a projection for every chain
RIDGE_ACCEPTANCE = 0.55  # the step's aim: above a plain random walk's, since proposals also drift uphill
LONGEST_DRIFT = 3.0  # in proposal standard deviations, times √dimension


class Place(NamedTuple):
    """A point for each chain, with z(θ), its Jacobian, an orthonormal tangent basis and the slope of log q along it."""

    point: Tensor
    log_prob: Tensor
    latent: Tensor
    jacobian: Tensor
    basis: Tensor
    slope: Tensor


class RidgeSampler:
    suitable = slow = True
    longest = 3000  # iterations, each of which solves for z some twenty times

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        self.size = len(density.covariance)
        self.chains = max(8, min(48, 2**12 // density.rows))
        self.state = self._place(torch.zeros(self.chains, self.size, dtype=torch.float64))
        self.step = 0.7
        for sweep in range(RIDGE_WARM_UP):
            self.step *= math.exp((self._advance() - RIDGE_ACCEPTANCE) * min(1.0, 10 / (1 + sweep)))

    def run(self, length: int) -> Tensor:
        """The next `length` draws of every chain: (chain, draw, parameter)."""
        points = []
        for _ in range(length):
            self._advance()
            points.append(self.state.point)
        return self.density.parameters(torch.stack(points, dim=1))

    def _place(self, point: Tensor) -> Place:
        latent, jacobian = self.density.embed(point)
        q, r = torch.linalg.qr(jacobian.mT.nan_to_num(0.0, 0.0, 0.0))
        slope = torch.linalg.solve_triangular(r.mT, self.density.score(point)[..., None], upper=False)[..., 0]
        return Place(point, self.density.log_prob(point), latent, jacobian, q.mT, slope)

    def _project(self, origin: Place, move: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The points whose z differs from the origin's by `move` along its tangent plane, and which were found."""
        point, found = origin.point.clone(), torch.zeros_like(wanted)
        if wanted.any():
            parts = origin.point, origin.latent, origin.jacobian, origin.basis, move
            point[wanted], found[wanted] = project(self.density, *(part[wanted] for part in parts))
        return point, found

    def _drift(self, place: Place, step: Tensor) -> Tensor:
        drift = place.slope * step**2 / 2
        return drift * (LONGEST_DRIFT * math.sqrt(self.size) * step / drift.norm(dim=-1, keepdim=True)).clamp(max=1)

    def _log_proposal(self, origin: Place, target: Place, step: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of proposing `target` from `origin`, and the tangent move that does so."""
        move = (origin.basis @ (target.latent - origin.latent)[..., None])[..., 0]
        volume = log_abs_det(origin.basis @ target.jacobian.mT)
        return volume - ((move - self._drift(origin, step)) / step).square().sum(-1) / 2, move

    def _advance(self) -> float:
        """One step of every chain. Gives the share that moved."""
        here, rng = self.state, self.rng
        # An occasional short step lets a chain into, and out of, places where the surface bends.
        step = torch.as_tensor(self.step * rng.choice([1.0, 0.35], (self.chains, 1), p=[0.8, 0.2]))
        move = self._drift(here, step) + step * torch.as_tensor(rng.standard_normal((self.chains, self.size)))
        point, found = self._project(here, move, torch.ones(self.chains, dtype=torch.bool))
        there = self._place(point)
        forward, _ = self._log_proposal(here, there, step)
        backward, back = self._log_proposal(there, here, step)
        threshold = torch.as_tensor(np.log(rng.random(self.chains)))
        accepted = found & (there.log_prob - here.log_prob + backward - forward > threshold)
        returned, found = self._project(there, back, accepted)
        accepted &= found & (
            ((returned - here.point)[:, None] @ here.jacobian).norm(dim=(-2, -1)) < 100 * PROJECTION_TOLERANCE
        )
        self.state = Place(
            *(
                torch.where(accepted.view(-1, *[1] * (old.dim() - 1)), new, old)
                for old, new in zip(here, there, strict=True)
            )
        )
        return float(accepted.double().mean())
