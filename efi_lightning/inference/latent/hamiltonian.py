"""Hamiltonian Monte Carlo on the points and the noise together, for targets that no independent proposal fits."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.latent.independence import Recorder
from efi_lightning.inference.latent.target import Target, Weighed

WINDOWS = (12, 16, 24, 40)  # iterations of warm-up, after each of which the coordinates are scaled anew
SETTLING = 16
ACCEPTANCE = 0.85
PATH = 2.2  # the mean length of a trajectory, in standard deviations
MOST_STEPS = 48
DIVERGENCE = 50.0  # an error in the energy that shows a place which the steps cannot enter
MOST_DIVERGENT = 0.02


class Hamiltonian(Recorder):
    """All chains take their steps in one batch. A position is the whitened points, and then the scaled noise.

    Each chain draws a step size of its own for each trajectory, so that the short ones reach into narrow places.
    """

    suitable = True

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        super().__init__()
        self.target, self.rng, self.size = target, rng, len(target.centre)
        self.chains = max(6, min(24, 2**15 // target.cells))
        self.root = torch.linalg.cholesky(target.covariance)
        self.scale = torch.ones(target.hidden, dtype=torch.float64)
        self.step = 0.8 * (self.size + target.hidden) ** -0.25
        self.trajectories = self.divergent = 0
        self.state = torch.cat(
            [target.centre + 0.5 * self._normal(self.size) @ self.root.T, self._normal(target.hidden)], 1
        )
        self.weighed = self._weigh(self.state)
        lost = ~self.weighed.log_prob.isfinite()
        self.state[lost] = torch.cat([target.centre, 0.01 * self._normal(target.hidden)[0]])
        self.weighed, self.slope = self._weigh(self.state), self._slope(self.state)
        for length in WINDOWS:
            self._rescale(self._tune(length)[length // 4 :].flatten(0, 1))
        self._tune(SETTLING)
        self.trajectories = self.divergent = 0

    def _normal(self, size: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal((self.chains, size)))

    def _tune(self, length: int) -> Tensor:
        states = []
        for done in range(length):
            self.step *= math.exp(2 * (self._advance() - ACCEPTANCE) / math.sqrt(1 + done))
            states.append(self.state)
        return torch.stack(states)

    def _rescale(self, states: Tensor) -> None:
        points, noise = states.split([self.size, self.target.hidden], dim=-1)
        share = len(states) / (len(states) + 10 * self.size + 40)
        covariance = share * points.T.cov().view(self.size, self.size) + (1 - share) * self.root @ self.root.T
        self.root = torch.linalg.cholesky(covariance)
        self.scale = torch.lerp(self.scale.square(), noise.var(0), len(states) / (len(states) + 100)).sqrt()

    def _weigh(self, state: Tensor) -> Weighed:
        points, noise = state.split([self.size, self.target.hidden], dim=-1)
        weighed = self.target.evaluate(points, noise)
        return weighed._replace(
            log_prob=(weighed.log_prob + self.target.noise_log_prob(noise)).nan_to_num(-math.inf, -math.inf, -math.inf)
        )

    def _slope(self, state: Tensor) -> Tensor:
        """Of the guide, in the whitened coordinates."""
        with torch.inference_mode(False), torch.enable_grad():
            points, noise = (part.clone().requires_grad_() for part in state.split([self.size, self.target.hidden], -1))
            height = self.target.guide(points, noise) + self.target.noise_log_prob(noise)
            along, across = torch.autograd.grad(height.sum(), (points, noise))
        return torch.cat([along, across], dim=-1).nan_to_num(0.0, 0.0, 0.0)

    def _turn(self, values: Tensor, root: Tensor) -> Tensor:
        return torch.cat([values[:, : self.size] @ root, values[:, self.size :] * self.scale], dim=-1)

    def _advance(self) -> float:
        """One trajectory of every chain. Gives the mean chance of acceptance."""
        step = self.step * torch.from_numpy(self.rng.uniform(0.4, 1.4, (self.chains, 1)))
        first = self._normal(self.state.shape[1])
        state, slope, momentum = self.state, self.slope, first
        for _ in range(min(MOST_STEPS, math.ceil(PATH / self.step))):
            momentum = momentum + step / 2 * self._turn(slope, self.root)
            state = state + step * self._turn(momentum, self.root.T)
            slope = self._slope(state)
            momentum = momentum + step / 2 * self._turn(slope, self.root)
        weighed = self._weigh(state)
        gain = weighed.log_prob - self.weighed.log_prob + (first.square() - momentum.square()).sum(-1) / 2
        gain = gain.nan_to_num(-math.inf)
        moved = gain > -torch.from_numpy(self.rng.standard_exponential(self.chains))
        self.state, self.slope = state.where(moved[:, None], self.state), slope.where(moved[:, None], self.slope)
        self.weighed = Weighed(
            *(
                new.where(moved.view(-1, *[1] * (new.dim() - 1)), old)
                for new, old in zip(weighed, self.weighed, strict=True)
            )
        )
        self.trajectories += self.chains
        self.divergent += int((gain < -DIVERGENCE).sum())
        return float(gain.clamp(max=0).exp().mean())

    def run(self, length: int) -> Tensor:
        """The next `length` draws of every chain: (chain, draw, parameter)."""
        draws = []
        for _ in range(length):
            self._advance()
            self.keep(self.weighed.parameters, self.weighed.effects)
            draws.append(self.weighed.parameters)
        return torch.stack(draws, dim=1)

    def doubts(self) -> list[str]:
        if self.divergent <= MOST_DIVERGENT * self.trajectories:
            return []
        return [
            f"The sampler's steps failed in {self.divergent / self.trajectories:.0%} of its moves, so it may have "
            "missed part of the density. The data may say too little about a random effect: try a simpler group term."
        ]
