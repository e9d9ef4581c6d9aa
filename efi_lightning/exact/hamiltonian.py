"""Hamiltonian Monte Carlo, for smooth densities of too many parameters for independent proposals."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density

FEWEST_PARAMETERS = 40  # below this, independent proposals are cheaper
WARM_UP = 60
ACCEPTANCE = 0.8
TRAVEL = (1.2, 2.0)  # the length of a path, in standard deviations: about a quarter of a normal law's orbit
MOST_STEPS = 64


class HamiltonianSampler:
    """Leapfrog paths in coordinates that the density's first guess at its covariance whitens."""

    suitable = slow = True

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        self.root = torch.linalg.cholesky(density.covariance).T
        self.chains = max(4, min(32, 2**16 // density.rows))
        self.point = self._noise() @ self.root
        self.log_prob, self.force = density.log_prob(self.point), self._force(self.point)
        self.step = 0.5 * len(self.root) ** -0.25
        for sweep in range(WARM_UP):
            self.step *= math.exp((self._advance() - ACCEPTANCE) * min(1.0, 10 / (1 + sweep)))

    def run(self, length: int) -> Tensor:
        points = []
        for _ in range(length):
            self._advance()
            points.append(self.point)
        return self.density.parameters(torch.stack(points, dim=1))

    def _noise(self) -> Tensor:
        return torch.as_tensor(self.rng.standard_normal((self.chains, len(self.root))))

    def _force(self, points: Tensor) -> Tensor:
        return self.density.gradient(points) @ self.root.T

    def _advance(self) -> float:
        """One path for every chain. Gives the mean chance of acceptance."""
        step = self.step * self.rng.uniform(0.8, 1.0)
        point, force, speed = self.point, self.force, self._noise()
        before = self.log_prob - speed.square().sum(-1) / 2
        for _ in range(min(MOST_STEPS, math.ceil(self.rng.uniform(*TRAVEL) / step))):
            speed = speed + force * (step / 2)
            point = point + step * speed @ self.root
            force = self._force(point)
            speed += force * (step / 2)
        log_prob = self.density.log_prob(point)
        chance = (log_prob - speed.square().sum(-1) / 2 - before).clamp(max=0).exp().nan_to_num(0.0)
        moved = torch.as_tensor(self.rng.random(self.chains)) < chance
        self.point = torch.where(moved[:, None], point, self.point)
        self.force = torch.where(moved[:, None], force, self.force)
        self.log_prob = torch.where(moved, log_prob, self.log_prob)
        return float(chance.mean())
