"""An independence sampler whose proposals carry all the effects with them."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.exact.mixture import Mixture
from efi_lightning.inference.latent.target import Target, Weighed

CHAINS = 16
LIGHT_TAILS, HEAVY_TAILS = 10.0, 4.0  # degrees of freedom
PARTS = 4
TRIAL_POINTS = 500
EVEN = 0.6  # the share of proposals that must count for a refit not to be worth its cost
ROUNDS = 6
LEAST_EFFICIENCY = 0.08
HEAVIEST = 40.0  # times the mean weight: such a proposal holds its chain for about as many steps


class Recorder:
    """Keeps the effects that go with each draw, and finds them again by the draw's parameters.

    The method that asks for draws may drop some of them, or stop part of the way through a batch.
    """

    def __init__(self) -> None:
        self._keys: list[Tensor] = []
        self._effects: list[Tensor] = []

    def keep(self, parameters: Tensor, effects: Tensor) -> None:
        self._keys.append(parameters[:, 0])
        self._effects.append(effects)

    def doubts(self) -> list[str]:
        """Reasons for distrust that R-hat and the effective sample size would not show."""
        return []

    def effects(self, first: np.ndarray) -> np.ndarray:
        """(chain, draw, effect), from the first parameter of draws that this sampler gave."""
        keys, order = torch.cat(self._keys).sort()
        places = torch.searchsorted(keys, torch.from_numpy(first.copy())).clamp(max=len(keys) - 1)
        return torch.cat(self._effects)[order[places]].numpy()


class Independence(Recorder):
    """Metropolis–Hastings from a mixture of t laws, fitted to the target by importance sampling.

    The weights are random, and exact all the same: a chain keeps the weight with which its state was accepted.

    Attributes:
        proposal: The law of the points, less the target's centre.
    """

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        super().__init__()
        self.target, self.rng = target, rng
        self.size = len(target.centre)
        self.proposal = Mixture.around_origin(target.covariance, LIGHT_TAILS + self.size)
        self._fit(max(TRIAL_POINTS, 60 * self.size), EVEN)

    def widen(self) -> None:
        """Go on to a mixture with more parts and heavy tails, and to steadier weights."""
        self.target.take_care()
        if not self._hopeless:
            self.proposal = self.proposal.split(2 * PARTS, HEAVY_TAILS, self.rng).fitted(*self._last)
        self._fit(max(4 * TRIAL_POINTS, 150 * self.size), EVEN)

    def _fit(self, count: int, aim: float) -> None:
        """Match the proposal to the target until the share `aim` of the proposals count, and start the chains."""
        for done in range(ROUNDS):
            log_weights, weighed = self._weigh(count)
            weights = torch.softmax(log_weights, 0).nan_to_num(1 / count)
            efficiency = float(1 / weights.square().sum()) / count
            self._hopeless = not float(1 / self._last[1].square().sum()) > 2 * self.size + 2
            if self._hopeless:
                break
            if len(self.proposal.shares) == 1 and done == 1 and efficiency < aim:
                self.proposal, count = self.proposal.split(PARTS, LIGHT_TAILS, self.rng), 2 * count
            self.proposal = self.proposal.fitted(*self._last)
            if efficiency > aim * (1 - 0.1 * done):
                break
        first = torch.from_numpy(self.rng.choice(len(weights), CHAINS, p=weights.numpy()))
        self.state, self.log_weight = weighed.parameters[first], log_weights[first].numpy()
        self.keep(self.state, weighed.effects[first])
        self.suitable = efficiency > LEAST_EFFICIENCY and not self._hopeless

    def _weigh(self, count: int) -> tuple[Tensor, Weighed]:
        points = self.proposal.sample(count, self.rng)
        parts = [self.target.propose(self.target.centre + part, self.rng) for part in self.target.chunks(points)]
        weighed = Weighed(*(torch.cat(values) for values in zip(*parts, strict=True)))
        log_weights = weighed.log_prob - self.proposal.log_prob(points)
        lost = ~(log_weights.isfinite() & weighed.parameters.isfinite().all(-1))
        log_weights = log_weights.masked_fill(lost, -math.inf)
        # Capping the weights steadies a fit to them, while the heavy points still draw it outwards.
        capped = torch.softmax(log_weights, 0).clamp(max=count**-0.5)
        self._last = points, capped / capped.sum()
        return log_weights, weighed

    def run(self, length: int) -> Tensor:
        """The next `length` draws of every chain: (chain, draw, parameter)."""
        log_weights, weighed = self._weigh(length * CHAINS)
        weights = torch.softmax(log_weights, 0)
        self.suitable &= float(weights[weights * len(weights) > HEAVIEST].sum()) < 0.02
        proposed = log_weights.numpy().reshape(length, CHAINS)
        bars = proposed + self.rng.standard_exponential(proposed.shape)
        accepted = np.empty(proposed.shape, dtype=bool)
        for step, (bar, offer) in enumerate(zip(bars, proposed, strict=True)):
            np.copyto(self.log_weight, offer, where=np.greater(bar, self.log_weight, out=accepted[step]))
        moved = torch.from_numpy(accepted.ravel())
        self.keep(weighed.parameters[moved], weighed.effects[moved])
        latest = np.maximum.accumulate(accepted * np.arange(1, length + 1)[:, None], axis=0)
        pool = torch.cat([self.state[None], weighed.parameters.view(length, CHAINS, -1)])
        chains = pool[latest, np.arange(CHAINS)].transpose(0, 1)
        self.state = chains[:, -1]
        return chains
