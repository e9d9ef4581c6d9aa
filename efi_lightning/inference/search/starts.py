"""Least squares from many starts at once: the first stage of the pilot for a general equation."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import CHUNK
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.core.lu import solve
from efi_lightning.inference.search.descent import descend
from efi_lightning.inference.search.objectives import Squares
from efi_lightning.inference.search.region import Region

STARTS = 48  # they descend as one batch: more find more basins, at a cost in proportion
SWEEPS = 200  # the most, for a start that creeps along a ridge. Hopeless ones are dropped after `PATIENCE`
PATIENCE = 20  # sweeps after which only the starts that could still matter go on
PROBE_ROWS = 32  # on which a parameter is tried for entering linearly: few, as each needs a Jacobian per parameter


def starting_points(equation: GeneratingEquation, x: Tensor, y: Tensor, start: Mapping[str, float]) -> Tensor:
    """(start, parameter), unconstrained. The first is the user's. The others are on the scales of the data."""
    rng = np.random.default_rng(0)
    sizes = [float(size) for size in (*x.abs().mean(-1), *x.std(-1)) if size > 0]
    y_size = float(y.abs().max()) or 1.0
    scales = [1.0, y_size, *sizes, *(1 / size for size in sizes), *(y_size / size for size in sizes)]
    chances = np.array([2.0, 2.0] + [1 / max(1, len(x))] * (len(scales) - 2))
    shape = (STARTS, len(equation.names))
    guesses = rng.choice(scales, shape, p=chances / chances.sum()) * np.exp(0.5 * rng.standard_normal(shape))
    guesses *= rng.choice([1.0, -1.0], shape, p=[0.8, 0.2])
    guesses[0], guesses[1], guesses[2] = 1.0, 0.1, 1e-3
    columns = []
    for index, (name, transform) in enumerate(zip(equation.names, equation.transforms, strict=True)):
        values = torch.as_tensor(guesses[:, index])
        if name in start:
            given = torch.tensor(float(start[name]), dtype=torch.float64)
            if not transform.codomain.check(given) or not transform.inv(given).isfinite():
                raise InputError(f"start gives {name} = {start[name]}, which is outside that parameter's range.")
            near = STARTS // 2
            values[:near] = given * torch.as_tensor(np.exp(rng.standard_normal(near) * np.linspace(0, 1, near)))
        free = transform.inv(values)
        allowed = transform.codomain.check(values) & free.isfinite()
        columns.append(torch.where(allowed, free, torch.as_tensor(rng.standard_normal(STARTS))))
    return torch.stack(columns, dim=-1)


class Search:
    """Least squares for one equation and table, in the parameters' own units.

    Attributes:
        linear: (parameter,): a set in which the fitted values are jointly linear.
        unseen: Those that the fitted values ignore, such as a noise scale.
        curved: All the others. Only these need to be guessed.
    """

    def __init__(self, squares: Squares, region: Region, probes: Tensor, jumping: Tensor) -> None:
        """The kinds are judged at all the `probes`, because where a term has vanished, its parameters are unseen."""
        self.squares, self.region, self.jumping = squares, region, jumping
        few, size = squares.some_rows(PROBE_ROWS), probes.shape[-1]
        points = torch.cat([probes[:, None], probes[:, None] + torch.diag_embed(0.1 * probes.abs() + 0.1)], dim=1)
        unmoved = torch.ones(size, size, dtype=torch.bool)
        for part in points.split(max(1, CHUNK // (size**2 * len(few.y)))):
            jacobians = few.linearise(part.flatten(0, 1))[1].unflatten(0, (-1, size + 1))
            same = torch.isclose(jacobians[:, 1:], jacobians[:, :1], rtol=1e-9, atol=0)
            unmoved &= (same | ~jacobians[:, 1:].isfinite() | ~jacobians[:, :1].isfinite()).all(-1).all(0)
        self.unseen = ~squares.linearise(probes)[1].nan_to_num(0.0).any(-1).any(0) & ~jumping
        self.linear = torch.zeros_like(self.unseen)
        for index in (~self.unseen & ~jumping).nonzero()[:, 0]:
            self.linear[index] = unmoved[index, index] & unmoved[index, self.linear].all()
        self.curved = ~self.linear & ~self.unseen

    def look(self, squares: Squares, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points with their linear parameters at their best values, and the sums of squares there."""
        looks = [self._look(squares, part) for part in points.split(max(1, CHUNK // 4 // len(squares.y)))]
        solved, sums = (torch.cat(parts) for parts in zip(*looks, strict=True))
        return solved, sums

    def _look(self, squares: Squares, points: Tensor) -> tuple[Tensor, Tensor]:
        # Solved from zero, because a step from a coefficient that has strayed to 1e20 is all rounding error.
        value, jacobian = squares.linearise(points.masked_fill(self.linear, 0.0))
        peak = jacobian[:, self.linear].abs().amax(-1).clamp(min=1e-290)
        basis = jacobian[:, self.linear] / peak[..., None]
        gram = basis @ basis.mT
        gram += torch.diag_embed((1e-13 * gram.diagonal(dim1=-2, dim2=-1)).clamp(min=1e-280))
        best = solve(gram, (basis @ (squares.y - value)[..., None])[..., 0]) / peak
        solved = points.clone()
        solved[:, self.linear] = torch.where(basis.any(-1) & best.isfinite(), best, points[:, self.linear])
        # A coefficient of the wrong sign keeps the size that suits it. At its limit, its term would vanish for good.
        outside = (solved < self.region.low) | (solved > self.region.high)
        solved = self.region.clamp(torch.where(outside, -0.1 * solved, solved))
        fitted = value + ((solved[:, self.linear] * peak)[:, None] @ basis)[:, 0]
        return solved, (squares.y - fitted).square().sum(-1).nan_to_num(math.inf, math.inf)

    def run(self, starts: Tensor, lowest: float = math.inf) -> tuple[Tensor, Tensor]:
        """Where least squares ends from each start, and `n/2 · log RSS` there. `lowest` is the best known so far."""
        rows = len(self.squares.y)

        def hopeless(sweep: int, losses: Tensor) -> Tensor:
            allowed = 5 + rows * (PATIENCE / sweep) ** 2 if sweep >= PATIENCE else math.inf
            behind = losses > min(lowest, float(losses.min())) + allowed
            behind[0] &= lowest < math.inf  # the first start of all is the user's
            return behind

        starts = self.look(self.squares, starts)[0]
        ends = descend(self.squares, starts, self.region, self.linear, self.jumping, SWEEPS, 1e-6, 1e-2, hopeless)
        resolved = self.squares.resolved(ends.points) & ends.local.loss.isfinite()
        return ends.points, ends.local.loss.masked_fill(~resolved & (resolved.any() | (lowest < math.inf)), math.inf)
