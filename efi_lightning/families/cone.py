"""Separation by several continuous columns at once.

Jeffreys' density then runs out along thin spikes, one for each set of rows that a plane can pass through, and no
sampler follows them. They lie at the far end, which the data do not bound anyway. So they are cut off, and that end
is reported as open. The cut moves the near end a little towards no effect.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from efi_lightning.families.openings import FAR, MOST_SHARE, Edge
from efi_lightning.families.separation import free_directions
from efi_lightning.families.weighted import Target, WeightedDensity

if TYPE_CHECKING:
    from scipy.sparse import sparray

LEAST_DIMENSION = 3
REACH = 3.0  # of the cut, as a multiple of the peak's margins


class Cut(Target):
    """`walls`, (wall, parameter), give the margins of the separated rows from the first reported parameters."""

    def __init__(self, whole: WeightedDensity, walls: np.ndarray) -> None:
        self.whole, self.names, self.rows = whole.target, whole.target.names, whole.rows
        self._triangle = torch.as_tensor(np.linalg.qr(walls, mode="r"))
        self._reach = REACH**2 * self.squared_margins(self.constrain(whole.peak.free))

    def squared_margins(self, parameters: Tensor) -> Tensor:
        return (parameters[..., : self._triangle.shape[1]] @ self._triangle.T).square().sum(-1)

    def constrain(self, free: Tensor) -> Tensor:
        return self.whole.constrain(free)

    def log_likelihood(self, free: Tensor) -> Tensor:
        return self.whole.log_likelihood(free)

    def log_weight(self, free: Tensor) -> Tensor:
        return self.whole.log_weight(free) - (self.squared_margins(self.constrain(free)) / self._reach).square() / 2


def cut_off(density: WeightedDensity, margins: "np.ndarray | sparray") -> tuple[WeightedDensity, list[Edge]]:
    """The density to sample and the end to open. No row's fit gets worse along a d with `margins @ d ≥ 0`."""
    from scipy import optimize, sparse

    margins = np.unique(sparse.csr_array(margins).toarray(), axis=0)
    (count, size), lengths = margins.shape, np.linalg.norm(margins, axis=0)
    margins = margins / lengths
    # The direction that separates the most rows, each by a margin of at least 1.
    limits = sparse.hstack([-sparse.csr_array(margins), sparse.eye_array(count)])
    aim, ranges = np.r_[np.zeros(size), -np.ones(count)], [(None, None)] * size + [(0, 1)] * count
    best = optimize.linprog(aim, limits, np.zeros(count), bounds=ranges)
    if best.status != 0:
        return density, []
    inside, separated = best.x[:size], best.x[size:] > 0.5
    basis, walls = np.linalg.qr(free_directions(margins, separated).T).Q, margins[separated]
    if basis.shape[1] < LEAST_DIMENSION or len(walls) <= 2 * basis.shape[1]:
        return density, []
    cut = Cut(density, walls * lengths)

    def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
        # Each draw goes out along its own direction, turned just enough to lie in the cone.
        own = draws[:, :size] * lengths @ basis @ basis.T
        own += (
            (-(own @ walls.T) / (walls @ inside)).max(1, keepdims=True).clip(min=0) * 1.01 * (basis @ basis.T @ inside)
        )
        own *= np.linalg.norm(basis, axis=1) > 1e-6
        return draws + FAR[which] * np.pad(own / lengths, ((0, 0), (0, draws.shape[1] - size)))

    edge = Edge(MOST_SHARE, lambda draws: cut.squared_margins(torch.as_tensor(draws)).numpy(), move)
    return WeightedDensity(cut, density.peak), [edge]
