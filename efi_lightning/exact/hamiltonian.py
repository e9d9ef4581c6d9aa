"""Hamiltonian Monte Carlo, for smooth densities that are too large or too skewed for independent proposals."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density

FEWEST_PARAMETERS = 40  # below this, independent proposals are cheaper
FEWEST_AFTER_FAILURE = 20  # and below this, so is a mixture of them where one law has failed
LEAST_STEP = 0.15  # a sampler that needs shorter steps has the wrong covariance
WARM_UP = 60
ACCEPTANCE = 0.8
TRAVEL = (1.2, 2.0)  # the length of a path, in standard deviations: about a quarter of a normal law's orbit
MOST_STEPS = 64
MOST_WORK = 12_000  # gradients, after which a skewed density is given up
WINDOWS = (15, 20, 25)  # the iterations from which a skewed density's covariance is learnt, each time anew


class HamiltonianSampler:
    """Leapfrog paths in coordinates that the density's first guess at its covariance whitens.

    A chain now and then takes short steps, which let it into and out of places where the density is steep. With
    `skewed`, warm-up learns the covariance.
    """

    suitable = slow = True

    def __init__(self, density: Density, rng: np.random.Generator, skewed: bool = False) -> None:
        self.density, self.rng, self.skewed = density, rng, skewed
        self._work = 0
        self.root = torch.linalg.cholesky(density.covariance).T
        self._white = bool(self.root.equal(torch.eye(len(self.root), dtype=self.root.dtype)))
        self.chains = max(4, min(32, 2**16 // density.rows), skewed * min(64, 2**12 // density.rows))
        self.point = self._noise() @ self.root * (not skewed)
        self.log_prob, self.force = density.log_prob(self.point), self._force(self.point)
        self.step = 0.5 * len(self.root) ** -0.25
        for length in WINDOWS * skewed:
            self._whiten(self._tune(length)[length // 3 :].flatten(0, 1))
        self._tune(WINDOWS[-1] if skewed else WARM_UP)

    def _tune(self, length: int) -> Tensor:
        """Adapt the step. Gives the points that were visited, (iteration, chain, coordinate)."""
        points = []
        for sweep in range(length):
            self.step *= math.exp((self._advance() - ACCEPTANCE) * min(1.0, length / 6 / (1 + sweep)))
            points.append(self.point)
        return torch.stack(points)

    def _whiten(self, points: Tensor) -> None:
        """With few draws for each dimension, the old shape keeps most of the say, and only its scales follow them."""
        old, new = self.root.T @ self.root, points.T.cov().view_as(self.root)
        ratio = (new.diagonal() / old.diagonal()).clamp(min=0.05).sqrt()
        share = len(points) / (len(points) + 20 * len(old))
        root, failed = torch.linalg.cholesky_ex(share * new + (1 - share) * old * ratio * ratio[:, None])
        if not failed:
            self.root, self._white = root.T, False
            self.force = self._force(self.point)

    def run(self, length: int) -> Tensor:
        points = []
        for _ in range(length):
            self._advance()
            points.append(self.point)
        self.suitable = not self.skewed or self._work < MOST_WORK
        return self.density.parameters(torch.stack(points, dim=1))

    def _noise(self) -> Tensor:
        return torch.as_tensor(self.rng.standard_normal((self.chains, len(self.root))))

    def _force(self, points: Tensor) -> Tensor:
        self._work += 1
        gradient = self.density.gradient(points)
        return gradient if self._white else gradient @ self.root.T

    def _advance(self) -> float:
        """One path for every chain. Gives the mean chance of acceptance."""
        usual = self.step * self.rng.uniform(0.8, 1.0)
        short = 0.15 if self.skewed else 0.05
        step = torch.as_tensor(usual * self.rng.choice([1.0, 0.3], (self.chains, 1), p=[1 - short, short]))
        point, force, speed = self.point, self.force, self._noise()
        before = self.log_prob - speed.square().sum(-1) / 2
        for _ in range(min(MOST_STEPS // (1 + self.skewed), math.ceil(self.rng.uniform(*TRAVEL) / usual))):
            speed = speed + force * (step / 2)
            point = point + step * (speed if self._white else speed @ self.root)
            force = self._force(point)
            speed += force * (step / 2)
        log_prob = self.density.log_prob(point)
        chance = (log_prob - speed.square().sum(-1) / 2 - before).clamp(max=0).exp().nan_to_num(0.0)
        moved = torch.as_tensor(self.rng.random(self.chains)) < chance
        self.point = torch.where(moved[:, None], point, self.point)
        self.force = torch.where(moved[:, None], force, self.force)
        self.log_prob = torch.where(moved, log_prob, self.log_prob)
        return float(chance.mean())
