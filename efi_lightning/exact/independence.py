"""An independence sampler with a heavy-tailed proposal, for densities that are close to a Gaussian."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.exact.density import Density

CHAINS = 16
FREEDOM = 8.0
WIDE_SHARE, WIDE_SCALE = 0.05, 2.0  # a few proposals go further out, to find mass that the rest would miss
TRIAL_POINTS = 1000
# A weight this many times the mean holds a chain for about as many steps, and hints at tails that were missed.
HEAVIEST = 12.0


class IndependenceSampler:
    """Metropolis–Hastings with proposals from a mixture of two multivariate t laws, fitted by importance sampling."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        self.size = len(density.covariance)
        self.mean = torch.zeros(self.size, dtype=torch.float64)
        self.root = torch.linalg.cholesky(density.covariance)
        self.freedom = FREEDOM + 2 * self.size
        self.suitable = False
        for _ in range(3):
            points, log_weights = self._propose(max(TRIAL_POINTS, 10 * self.size))
            weights = torch.softmax(log_weights, 0)
            effective = float(1 / weights.square().sum())
            if not effective > 0.03 * len(points):
                return
            self.state = points[rng.choice(len(points), CHAINS, p=weights.numpy())]
            self.suitable = float(weights.max()) * len(points) < HEAVIEST
            if effective > 0.75 * len(points) or effective < 20 * self.size:
                break
            self.mean = weights @ points
            self.root = torch.linalg.cholesky(torch.cov(points.T, aweights=weights).reshape(self.size, -1))
        self.log_weight = self._log_weights(self.state).numpy()

    def _log_weights(self, points: Tensor) -> Tensor:
        distance = torch.linalg.solve_triangular(self.root, (points - self.mean).T, upper=False).square().sum(0)
        parts = [
            np.log(share / scale**self.size)
            - (self.freedom + self.size) / 2 * torch.log1p(distance / scale**2 / self.freedom)
            for share, scale in ((1 - WIDE_SHARE, 1.0), (WIDE_SHARE, WIDE_SCALE))
        ]
        log_prob = torch.cat([self.density.log_prob(part) for part in self.density.chunks(points)])
        return log_prob - torch.logaddexp(*parts)

    def _propose(self, count: int) -> tuple[Tensor, Tensor]:
        rng = self.rng
        scale = np.where(rng.random(count) < WIDE_SHARE, WIDE_SCALE, 1.0) * np.sqrt(
            self.freedom / rng.chisquare(self.freedom, count)
        )
        points = self.mean + torch.as_tensor(rng.standard_normal((count, self.size)) * scale[:, None]) @ self.root.T
        return points, self._log_weights(points)

    def run(self, length: int) -> Tensor:
        """The next `length` points of every chain: (chain, draw, coordinate)."""
        points, log_weights = self._propose(length * CHAINS)
        weights = torch.softmax(log_weights, 0)
        # Rare heavy weights show up only in a long run. They matter once they carry a visible share of the mass.
        self.suitable = float(weights[weights * len(weights) > HEAVIEST].sum()) < 0.01
        proposed = log_weights.numpy().reshape(length, CHAINS)
        bars = proposed - np.log(self.rng.random(proposed.shape))
        accepted = np.empty(proposed.shape, dtype=bool)
        for step in range(length):
            accepted[step] = bars[step] > self.log_weight
            self.log_weight = np.where(accepted[step], proposed[step], self.log_weight)
        latest = np.maximum.accumulate(accepted * np.arange(1, length + 1)[:, None], axis=0)
        pool = torch.cat([self.state[None], points.view(length, CHAINS, -1)])
        chains = pool[latest, np.arange(CHAINS)].transpose(0, 1)
        self.state = chains[:, -1]
        return chains
