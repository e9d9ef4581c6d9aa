"""A density cut to the user's bounds, where they hold too little of it for draws to land there by chance."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Chains, Density

CHAINS = 256
KEPT = 0.3  # of the chains at each level on the way in
MOST_LEVELS = 300
SETTLING, THIN = 12, 4
ACCEPTANCE = 0.3

Excess = Callable[[Tensor], Tensor]


class Truncated(Density):
    """`excess` maps reported parameters to how far they lie outside the bounds, which is 0 within them."""

    def __init__(self, whole: Density, excess: Excess) -> None:
        self.whole, self.excess, self.rows = whole, excess, whole.rows

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        yield "truncated", TruncatedSampler(self.whole, self.excess, rng)


class TruncatedSampler:
    """Metropolis chains that are drawn into the bounds level by level, as in subset simulation.

    Each half of the chains steps along differences between members of the other half, so the steps take the shape of
    whatever is left of the density.
    """

    suitable = slow = True

    def __init__(self, density: Density, excess: Excess, rng: np.random.Generator) -> None:
        self.density, self.excess, self.rng = density, excess, rng
        size = len(density.covariance)
        noise = torch.as_tensor(rng.standard_normal((2 * max(CHAINS // 2, 3 * size), size)))
        self.points = noise @ torch.linalg.cholesky(density.covariance).T
        self.log_prob, self.outside = self._judge(self.points)
        self.level, self.stride = math.inf, size**-0.5
        for _ in range(MOST_LEVELS):
            self._settle(SETTLING + size)
            if not self.level:
                break
            self.level = float(self.outside.quantile(KEPT, interpolation="higher"))
            within = torch.nonzero(self.outside <= self.level)[:, 0]
            chosen = within[rng.integers(len(within), size=len(self.points))]
            self.points, self.log_prob, self.outside = self.points[chosen], self.log_prob[chosen], self.outside[chosen]
        self._settle(10 * (SETTLING + size))

    def run(self, length: int) -> Tensor:
        draws = []
        for _ in range(length):
            for _ in range(THIN):
                self._advance()
            draws.append(self.density.parameters(self.points))
        return torch.stack(draws, dim=1)

    def _settle(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self.stride *= math.exp((self._advance() - ACCEPTANCE) / 2)

    def _judge(self, points: Tensor) -> tuple[Tensor, Tensor]:
        log_prob = torch.cat([self.density.log_prob(part) for part in self.density.chunks(points)])
        outside = self.excess(self.density.parameters(points)).nan_to_num(math.inf, math.inf)
        return log_prob, outside.masked_fill(~log_prob.isfinite(), math.inf)

    def _advance(self) -> float:
        """One step of every chain. Gives the share that moved."""
        half, moved = len(self.points) // 2, 0
        for own, others in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
            first, second = (self.points[others][self.rng.permutation(half)] for _ in range(2))
            lengths = torch.as_tensor(self.stride * np.exp(0.5 * self.rng.standard_normal((half, 1))))
            points = self.points[own] + lengths * (first - second)
            log_prob, outside = self._judge(points)
            threshold = torch.as_tensor(np.log(self.rng.random(half)))
            accepted = (log_prob - self.log_prob[own] > threshold) & (outside <= self.level)
            for state, new in ((self.points, points), (self.log_prob, log_prob), (self.outside, outside)):
                state[own][accepted] = new[accepted]
            moved += int(accepted.sum())
        return moved / len(self.points)
