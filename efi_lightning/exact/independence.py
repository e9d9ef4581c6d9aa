"""An independence sampler with a heavy-tailed proposal, in θ or in coordinates that straighten a ridge."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core import threads
from efi_lightning.core.density import Density
from efi_lightning.exact.mixture import Mixture
from efi_lightning.exact.surface import TangentChart

CHAINS = 16
LIGHT_TAILS, HEAVY_TAILS = 8.0, 4.0  # degrees of freedom
PARTS = 6
TRIAL_POINTS = 600
PASSES = 10  # a batch of proposals that fills fewer chunks is over before threads would help
# A weight this many times the mean holds a chain for about as many steps, and hints at tails that were missed.
HEAVIEST = 20.0
MOST_LOST = 0.08  # a chart that places fewer of the proposals than this allows may not cover the density


class IndependenceSampler:
    """Metropolis–Hastings with proposals that are fitted to the density by importance sampling.

    It starts with one light-tailed t law, which is efficient near a Gaussian. `widen` goes on to a mixture with heavy
    tails, which copes with skew, few rows or a hard edge.
    """

    def __init__(self, density: Density, rng: np.random.Generator, chart: TangentChart | None = None) -> None:
        self.density, self.rng, self.chart = density, rng, chart
        self.size = len(density.covariance)
        guess = density.covariance if chart is None else torch.eye(self.size, dtype=torch.float64)
        self.proposal = Mixture.around_origin(guess, LIGHT_TAILS + 2 * self.size)
        self._fit(max(TRIAL_POINTS, 30 * self.size), 3)

    def widen(self) -> None:
        self.proposal = self.proposal.split(PARTS, HEAVY_TAILS, self.rng)
        self._fit(max(4 * TRIAL_POINTS, 200 * self.size), 6)

    def _fit(self, count: int, rounds: int) -> None:
        """Match the proposal to the density, and judge whether the weights are then even enough."""
        self.suitable = False
        for rounds_left in reversed(range(rounds)):
            proposals = self.proposal.sample(count, self.rng)
            points, log_weights = self._weigh(proposals)
            weights = torch.softmax(log_weights, 0)
            effective = float(1 / weights.square().sum())
            # Capping the weights steadies the fit, while the heavy points still draw it outwards.
            capped = weights.clamp(max=count**-0.5)
            capped /= capped.sum()
            if not 1 / capped.square().sum() > 2 * self.size + 2:
                return
            even = float(weights.max()) * count < HEAVIEST / 4
            if effective > 0.7 * count or (even and rounds_left < rounds - 1) or not rounds_left:
                break
            self.proposal = self.proposal.fitted(proposals, capped)
        first = self.rng.choice(count, CHAINS, p=weights.numpy())
        self.state, self.log_weight = points[first], log_weights[first].numpy()
        covered = self.chart is None or float(log_weights.isinf().double().mean()) < MOST_LOST
        self.suitable = covered and float(weights.max()) * count < HEAVIEST

    def _weigh(self, proposals: Tensor) -> tuple[Tensor, Tensor]:
        """The density's points that go with `proposals`, and their log importance weights."""
        points, log_probs = [], []
        for part in self.density.chunks(proposals):
            point, volume = (part, 0.0) if self.chart is None else self.chart.locate(part)
            points.append(point)
            log_probs.append(self.density.log_prob(point) + volume)
        return torch.cat(points), torch.cat(log_probs) - self.proposal.log_prob(proposals)

    def run(self, length: int) -> Tensor:
        """The next `length` draws of every chain: (chain, draw, parameter)."""
        proposals = self.proposal.sample(length * CHAINS, self.rng)
        with threads.sized(len(proposals) * self.density.rows / PASSES):
            points, log_weights = self._weigh(proposals)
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
        return self.density.parameters(chains)
