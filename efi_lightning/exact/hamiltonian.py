"""Hamiltonian Monte Carlo, for smooth densities that are too large or too skewed for independent proposals."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density, Weighed

HAMILTONIAN_WARM_UP = 60  # iterations, in which the step settles
HAMILTONIAN_ACCEPTANCE = 0.8  # Stan's default
TRAVEL = (1.2, 2.0)  # the length of a path, in standard deviations: about a quarter of a normal law's orbit
LEAPFROGS = 64  # in one path at most, and half as many where the metric is learnt
MOST_GRADIENTS = 12_000  # after which a density whose metric had to be learnt is given up
WINDOWS = (15, 20, 25)  # the iterations from which the metric is learnt, each time anew
DIVERGENCE = 50.0  # an error in the energy that shows a place which the steps cannot enter
MOST_DIVERGENT = 0.02  # of the paths: about a tail of a 95% interval


class HamiltonianSampler:
    """Leapfrog paths in coordinates that the density's first guess at its covariance whitens.

    A chain now and then takes short steps, which let it into and out of places where the density is steep. With
    `adapts`, warm-up learns the metric: a covariance for the first coordinates, and a scale for each `hidden` one.
    """

    suitable = slow = True

    def __init__(self, density: Density, rng: np.random.Generator, adapts: bool = False) -> None:
        self.density, self.rng, self.adapts = density, rng, adapts
        self.carried: list[Tensor] = []
        self._gradients = self._paths = self._divergent = 0
        self.root = torch.linalg.cholesky(density.covariance).T
        self.scales = self.root.new_ones(density.hidden)
        self._white = bool(self.root.equal(torch.eye(len(self.root), dtype=self.root.dtype)))
        self.chains = max(4, min(32, 2**16 // density.rows), adapts * min(64, 2**12 // density.rows))
        # Effects that are all exactly 0 give their spread no weight.
        self.point = self._turn(self._noise(), self.root) * (0.01 * bool(density.hidden) if adapts else 1.0)
        self.weighed, self.force = density.weigh(self.point, rng), self._force(self.point)
        self.step = 0.5 * self.point.shape[1] ** -0.25
        for length in WINDOWS * adapts:
            self._learn(self._tune(length)[length // 3 :].flatten(0, 1))
        self._tune(WINDOWS[-1] if adapts else HAMILTONIAN_WARM_UP)
        self._paths = self._divergent = 0

    def _tune(self, length: int) -> Tensor:
        """Adapt the step. Gives the points that were visited, (iteration, chain, coordinate)."""
        points = []
        for sweep in range(length):
            self.step *= math.exp((self._advance() - HAMILTONIAN_ACCEPTANCE) * min(1.0, length / 6 / (1 + sweep)))
            points.append(self.point)
        return torch.stack(points)

    def _learn(self, points: Tensor) -> None:
        """With few draws for each dimension, the old shape keeps most of the say, and only its scales follow them."""
        first, hidden = points.split([len(self.root), len(self.scales)], dim=-1)
        old, new = self.root.T @ self.root, first.T.cov().view_as(self.root)
        ratio = (new.diagonal() / old.diagonal()).clamp(min=0.05).sqrt()
        share = len(points) / (len(points) + 20 * len(old))
        root, failed = torch.linalg.cholesky_ex(share * new + (1 - share) * old * ratio * ratio[:, None])
        if len(self.scales):
            self.scales = torch.lerp(self.scales.square(), hidden.var(0), len(points) / (len(points) + 100)).sqrt()
        if not failed:
            self.root, self._white = root.T, False
        self.force = self._force(self.point)

    def run(self, length: int) -> Tensor:
        """The next `length` draws of every chain: (chain, draw, parameter)."""
        draws = []
        for _ in range(length):
            self._advance()
            draws.append([part for part in self.weighed[1:] if part is not None])
        self.suitable = not self.adapts or self._gradients < MOST_GRADIENTS
        values, *carried = (torch.stack(parts, dim=1) for parts in zip(*draws, strict=True))
        self.carried += carried
        return self.density.parameters(values)

    def doubts(self) -> list[str]:
        if self._divergent <= MOST_DIVERGENT * self._paths:
            return []
        return [
            f"The sampler's steps failed in {self._divergent / self._paths:.0%} of its moves, so it may have missed "
            "part of the density. The data may say too little about a parameter: try a simpler model."
        ]

    def _noise(self) -> Tensor:
        return torch.as_tensor(self.rng.standard_normal((self.chains, len(self.root) + len(self.scales))))

    def _turn(self, values: Tensor, root: Tensor) -> Tensor:
        if not len(self.scales):
            return values if self._white else values @ root
        return torch.cat([values[:, : len(root)] @ root, values[:, len(root) :] * self.scales], dim=-1)

    def _force(self, points: Tensor) -> Tensor:
        self._gradients += 1
        return self._turn(self.density.gradient(points), self.root.T)

    def _advance(self) -> float:
        """One path for every chain. Gives the mean chance of acceptance."""
        usual = self.step * self.rng.uniform(0.8, 1.0)
        short = 0.15 if self.adapts else 0.05
        step = torch.as_tensor(usual * self.rng.choice([1.0, 0.3], (self.chains, 1), p=[1 - short, short]))
        point, force, speed = self.point, self.force, self._noise()
        before = self.weighed.log_prob - speed.square().sum(-1) / 2
        for _ in range(min(LEAPFROGS // (1 + self.adapts), math.ceil(self.rng.uniform(*TRAVEL) / usual))):
            speed = speed + force * (step / 2)
            point = point + step * self._turn(speed, self.root)
            force = self._force(point)
            speed += force * (step / 2)
        weighed = self.density.weigh(point, self.rng)
        gain = (weighed.log_prob - speed.square().sum(-1) / 2 - before).nan_to_num(-math.inf)
        chance = gain.clamp(max=0).exp()
        moved = torch.as_tensor(self.rng.random(self.chains)) < chance

        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return new.where(moved.view(-1, *[1] * (new.dim() - 1)), old)

        self.point, self.force = chosen(point, self.point), chosen(force, self.force)
        pairs = zip(weighed, self.weighed, strict=True)
        self.weighed = Weighed(*(chosen(new, old) for new, old in pairs if new is not None and old is not None))
        self._paths += self.chains
        self._divergent += int((gain < -DIVERGENCE).sum())
        return float(chance.mean())
