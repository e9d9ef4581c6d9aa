"""A density cut to the user's bounds, where they hold too little of it for draws to land there by chance."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.errors import InputError

CROWD = 256  # the fewest points on the way in: their differences must show the density's shape
WALK_CHAINS = 64  # of the crowd, that go on to give draws
KEPT = 0.3  # of the chains at each level on the way in
MOST_LEVELS = 300  # each keeps `KEPT` of the mass, so these reach bounds that hold about 1e-157 of it
LEAST_LEVEL_FALL = 1e-3  # the share by which a level must lower the distance to the bounds, or the approach has stalled
SETTLING = 12  # sweeps at each level, besides one for each parameter, in which the copies of a point move apart
THIN = 4  # steps for each draw that is kept, since most steps are refused
WALK_ACCEPTANCE = 0.3  # the stride's aim: between a random walk's best in many dimensions, 0.23, and in one, 0.44

Excess = Callable[[Tensor], Tensor]


class Truncated(Density):
    """`excess` maps reported parameters to how far they lie outside the bounds, which is 0 within them."""

    def __init__(self, whole: Density, excess: Excess) -> None:
        self.whole, self.excess, self.rows = whole, excess, whole.rows

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        yield "truncated", TruncatedSampler(self.whole, self.excess, rng)


class TruncatedSampler:
    """Metropolis chains that are drawn into the bounds level by level, as in subset simulation.

    They step along differences between points of a crowd, so the steps take the shape of whatever is left of the
    density. On the way in, the crowd is the chains themselves. It is then frozen, and a few of them go on.
    """

    suitable = slow = True

    def __init__(self, density: Density, excess: Excess, rng: np.random.Generator) -> None:
        self.density, self.excess, self.rng = density, excess, rng
        size = len(density.covariance)
        noise = torch.as_tensor(rng.standard_normal((max(CROWD, 6 * size), size)))
        self.points = noise @ torch.linalg.cholesky(density.covariance).T
        self.log_prob, self.outside = self._judge(self.points)
        self.level, self.stride = math.inf, size**-0.5
        for _ in range(MOST_LEVELS):
            self._settle(SETTLING + size)
            level = float(self.outside.quantile(KEPT, interpolation="higher"))
            if not level < (1 - LEAST_LEVEL_FALL) * self.level:  # They are inside, or no value can be.
                break
            self.level, within = level, torch.nonzero(self.outside <= level)[:, 0]
            self._keep(within[rng.integers(len(within), size=len(self.points))])
        if self.level:
            raise InputError(
                "No values within the bounds could be found. They may ask for what cannot be, such as a negative "
                "sigma, contradict each other, or lie too far from the data."
            )
        self._settle(2 * (SETTLING + size))
        self._keep(slice(WALK_CHAINS))

    def run(self, length: int) -> Tensor:
        points = []
        for _ in range(length):
            for _ in range(THIN):
                self._advance()
            points.append(self.points)
        return self.density.parameters(torch.stack(points, dim=1))

    def _keep(self, chains: Tensor | slice) -> None:
        self.points, self.log_prob, self.outside = self.points[chains], self.log_prob[chains], self.outside[chains]

    def _settle(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self.crowd = self.points
            self.stride *= math.exp((self._advance() - WALK_ACCEPTANCE) / 2)

    def _judge(self, points: Tensor) -> tuple[Tensor, Tensor]:
        log_prob = torch.cat([self.density.log_prob(part) for part in self.density.chunks(points)])
        outside = self.excess(self.density.parameters(points)).nan_to_num(math.inf, math.inf)
        return log_prob, outside.masked_fill(~log_prob.isfinite(), math.inf)

    def _advance(self) -> float:
        """One step of every chain. Gives the share that moved."""
        count = len(self.points)
        first, second = self.crowd[torch.as_tensor(self.rng.integers(len(self.crowd), size=(2, count)))]
        lengths = torch.as_tensor(self.stride * np.exp(0.5 * self.rng.standard_normal((count, 1))))
        points = self.points + lengths * (first - second)
        log_prob, outside = self._judge(points)
        moved = (log_prob - self.log_prob > torch.as_tensor(np.log(self.rng.random(count)))) & (outside <= self.level)
        self.points = torch.where(moved[:, None], points, self.points)
        self.log_prob, self.outside = log_prob.where(moved, self.log_prob), outside.where(moved, self.outside)
        return float(moved.double().mean())
