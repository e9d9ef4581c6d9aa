"""Finding points on the surface that the noise z(θ) traces.

However sharply a ridge bends in θ, that surface is usually nearly flat, and the density on it nearly Gaussian.
"""

import math

import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.core.lu import log_abs_det, solve

PROJECTION_STEPS = 10  # a near point needs few, so one that needs more counts as not found
PROJECTION_TOLERANCE = 1e-4  # in the noise's standard deviations: far below any move that is proposed
STAGES = 30  # tries at a part of the way to a point. They bound the cost of one that cannot be reached
SHORTEST_STAGE = 0.02  # in standard deviations: where even this fails, the surface has ended
STEEPEST = 3.0  # a stage that moves z this many times as far as it moves the coordinates has jumped to another sheet


def project(
    density: Density, start: Tensor, latent: Tensor, jacobian: Tensor, basis: Tensor, move: Tensor
) -> tuple[Tensor, Tensor]:
    """The points whose z differs from the start's by `move` along `basis`, by Newton's method, and which were found.

    `latent` and `jacobian` are `density.embed(start)`, and `basis` is (point, coordinate, row).
    """
    point, found = start.clone(), torch.zeros(len(start), dtype=torch.bool)
    at, origin = torch.arange(len(start)), latent
    for _ in range(PROJECTION_STEPS):
        own = basis[at]
        miss = move[at] - (own @ (latent - origin[at])[..., None])[..., 0]
        point[at] += solve(own @ jacobian.mT, miss)
        close = miss.norm(dim=-1) < PROJECTION_TOLERANCE
        found[at] = close
        at = at[~close & point[at].isfinite().all(-1)]
        if not len(at):
            break
        latent, jacobian = density.embed(point[at])
    return torch.where(found[:, None], point, start), found


class TangentChart:
    """Coordinates for the surface: the part of z(θ) that lies in its tangent plane at the pilot."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self._latent, self._jacobian = density.embed(torch.zeros(1, len(density.covariance), dtype=torch.float64))
        self._basis = torch.linalg.qr(self._jacobian.mT).Q.mT

    def locate(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """The points with these coordinates, and log |dθ / d coordinates|, which is −∞ past the surface's end.

        Each is reached along a straight line from the pilot, in stages that shorten when Newton's method fails.
        """
        count, length = len(coordinates), coordinates.norm(dim=-1)
        point, basis = torch.zeros_like(coordinates), self._basis.expand(count, -1, -1)
        latent, jacobian = self._latent.repeat(count, 1), self._jacobian.repeat(count, 1, 1)
        left, stage, at = torch.ones_like(length), torch.ones_like(length), torch.arange(count)
        for _ in range(STAGES):
            share = torch.minimum(stage[at], left[at])
            move = share[:, None] * coordinates[at]
            trial, found = project(self.density, point[at], latent[at], jacobian[at], basis[: len(at)], move)
            trial_latent, trial_jacobian = self.density.embed(trial)
            found &= (trial_latent - latent[at]).norm(dim=-1) <= STEEPEST * move.norm(dim=-1) + PROJECTION_TOLERANCE
            moved = at[found]
            point[moved], latent[moved], jacobian[moved] = trial[found], trial_latent[found], trial_jacobian[found]
            left[moved] -= share[found]
            stage[at] = share * torch.where(found, 1.5, 0.3)
            at = at[(left[at] > 0) & (found | (share * length[at] > SHORTEST_STAGE))]
            if not len(at):
                break
        volume = -log_abs_det(basis @ jacobian.mT)
        return point, volume.masked_fill(left > 0, -math.inf)
