"""An independence sampler with a heavy-tailed proposal, in θ or in coordinates that straighten a ridge."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core import threads
from efi_lightning.core.density import Density, Weighed
from efi_lightning.exact.mixture import Mixture
from efi_lightning.exact.surface import TangentChart

INDEPENDENCE_CHAINS = 16  # enough for R-hat, and a step of them all costs what a step of one does
LIGHT_TAILS, HEAVY_TAILS = 8.0, 4.0  # degrees of freedom
MIXTURE_PARTS = 6  # of the mixture: enough to follow a bend or a long tail
TRIAL_POINTS = 600  # they give a covariance to about a tenth
EFFICIENT = 0.7  # the share of proposals that count, from which a refit is not worth its cost
LEAST_EFFICIENCY = 0.04  # the same, below which even Hamiltonian steps on all the effects are quicker
PASSES = 10  # a batch of proposals that fills fewer chunks is over before threads would help
# A weight this many times the mean holds a chain for about as many steps, and hints at tails that were missed.
HEAVIEST = 20.0
HEAVY_SHARE = 0.01  # of the mass that such weights may carry: less than half of a tail of a 95% interval
WEIGHT_LEEWAY = 5.0  # how many times more of both is allowed where the weights are random
MOST_PATIENT = 4000  # iterations with such weights: enough for the default ess at the least efficiency
MOST_LOST = 0.08  # a chart that places fewer of the proposals than this allows may not cover the density


class Proposal(Protocol):
    def sample(self, count: int, rng: np.random.Generator) -> Tensor: ...

    def log_prob(self, points: Tensor) -> Tensor: ...


class IndependenceSampler:
    """Metropolis–Hastings with proposals that are fitted to the density by importance sampling.

    It starts with one light-tailed t law, which is efficient near a Gaussian. `widen` goes on to a mixture with heavy
    tails, which copes with skew, few rows or a hard edge. A density's weights may be random, and the chain is exact all
    the same: it keeps the weight with which its state was accepted.

    Args:
        given: A proposal that is used as it is, whatever its weights.
    """

    def __init__(
        self,
        density: Density,
        rng: np.random.Generator,
        chart: TangentChart | None = None,
        given: Proposal | None = None,
    ) -> None:
        self.density, self.rng, self.chart, self._given = density, rng, chart, given
        self.carried: list[Tensor] = []
        self._widened = self._insists = False
        if given is not None:
            self._start(*self._weigh(given.sample(TRIAL_POINTS, rng)))
            self.insist()
            return
        self.size = len(density.covariance)
        guess = density.covariance if chart is None else torch.eye(self.size, dtype=torch.float64)
        self.mixture = Mixture.around_origin(guess, LIGHT_TAILS + 2 * self.size)
        self._fit(max(TRIAL_POINTS, 30 * self.size), 3)

    @property
    def proposal(self) -> Proposal:
        return self._given or self.mixture

    def widen(self) -> None:
        self.density.steady()
        self.mixture, self._widened = self.mixture.split(MIXTURE_PARTS, HEAVY_TAILS, self.rng), True
        self._fit(max(4 * TRIAL_POINTS, 200 * self.size), 6)

    def insist(self) -> None:
        """There is no other sampler to turn to, so the tests of mixing are to judge any heavy weights."""
        self.suitable = self._insists = True
        if self._patient:
            self.slow, self.longest = True, MOST_PATIENT

    @property
    def _patient(self) -> bool:
        """Random weights are uneven whatever the proposal, and the sampler that would come next is far slower."""
        return self.density.noisy and self._widened

    def _fit(self, count: int, rounds: int) -> None:
        """Match the proposal to the density, and judge whether the weights are then even enough."""
        before = 0.0
        for rounds_left in reversed(range(rounds)):
            proposals = self.mixture.sample(count, self.rng)
            weighed, log_weights = self._weigh(proposals)
            weights = torch.softmax(log_weights, 0).nan_to_num(0.0)
            efficiency, heaviest = float(1 / weights.square().sum()) / count, float(weights.max()) * count
            # Capping the weights steadies the fit, while the heavy points still draw it outwards.
            capped = weights.clamp(max=count**-0.5)
            capped /= capped.sum()
            hopeless = not 1 / capped.square().sum() > 2 * self.size + 2
            even = heaviest < HEAVIEST / 4 and rounds_left < rounds - 1
            stalled = self.density.noisy and 2 * LEAST_EFFICIENCY < efficiency < 1.1 * before
            if hopeless or efficiency > EFFICIENT or even or stalled or not rounds_left:
                break
            self.mixture, before = self.mixture.fitted(proposals, capped), efficiency
        self._start(weighed, log_weights)
        covered = self.chart is None or float(log_weights.isinf().double().mean()) < MOST_LOST
        self.suitable = (
            not hopeless and covered and (efficiency > LEAST_EFFICIENCY if self._patient else heaviest < HEAVIEST)
        )

    def _start(self, weighed: Weighed, log_weights: Tensor) -> None:
        weights = torch.softmax(log_weights, 0).nan_to_num(1 / len(log_weights))
        first = self.rng.choice(len(weights), INDEPENDENCE_CHAINS, p=weights.numpy())
        self.state = [part[first] for part in weighed[1:] if part is not None]
        self.log_weight, self.carried = log_weights[first].numpy(), []

    def _weigh(self, proposals: Tensor) -> tuple[Weighed, Tensor]:
        """The density at `proposals`, and their log importance weights."""
        parts = []
        for part in self.density.chunks(proposals):
            points, volume = (part, 0.0) if self.chart is None else self.chart.locate(part)
            found = self.density.weigh(points, self.rng)
            parts.append(found._replace(log_prob=found.log_prob + volume))
        weighed = Weighed(*(torch.cat(values) for values in zip(*parts, strict=True) if values[0] is not None))
        return weighed, weighed.log_prob - self.proposal.log_prob(proposals)

    def run(self, length: int) -> Tensor:
        """The next `length` draws of every chain: (chain, draw, parameter)."""
        proposals = self.proposal.sample(length * INDEPENDENCE_CHAINS, self.rng)
        with threads.sized(len(proposals) * self.density.rows / PASSES):
            weighed, log_weights = self._weigh(proposals)
        weights = torch.softmax(log_weights, 0)
        # Rare heavy weights show up only in a long run. They matter once they carry a visible share of the mass.
        heaviest, share = (
            (WEIGHT_LEEWAY * HEAVIEST, WEIGHT_LEEWAY * HEAVY_SHARE) if self._patient else (HEAVIEST, HEAVY_SHARE)
        )
        self.suitable = self._insists or float(weights[weights * len(weights) > heaviest].sum()) < share
        proposed = log_weights.numpy().reshape(length, INDEPENDENCE_CHAINS)
        bars = proposed - np.log(self.rng.random(proposed.shape))
        accepted = np.empty(proposed.shape, dtype=bool)
        for step in range(length):
            np.copyto(
                self.log_weight, proposed[step], where=np.greater(bars[step], self.log_weight, out=accepted[step])
            )
        # Each draw's place among the proposals, or −1 where its chain has not yet moved.
        latest = np.where(accepted, np.arange(accepted.size).reshape(accepted.shape), -1)
        places = torch.from_numpy(np.maximum.accumulate(latest, axis=0).T.copy())
        chains = [new[places] for new in weighed[1:] if new is not None]
        for draws, old in zip(chains, self.state, strict=True):
            draws[places < 0] = old[(places < 0).nonzero()[:, 0]]
        self.state = [draws[:, -1].clone() for draws in chains]
        self.carried += chains[1:]
        return self.density.parameters(chains[0])
