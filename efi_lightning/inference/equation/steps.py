"""The law of an equation that jumps at a change point.

No noise pins a change point down between two neighbouring rows, so it has no column in the fiducial Jacobian and is
weighed by length alone. Within each cell between rows the other parameters are regular, so a proposal that picks a
cell, and then a t law about that cell's best fit, is close to the whole density.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.lu import log_abs_det
from efi_lightning.core.outcome import Outcome
from efi_lightning.exact.independence import CHAINS, IndependenceSampler
from efi_lightning.inference.equation.problem import FitOnly
from efi_lightning.inference.search.edges import Piece
from efi_lightning.inference.search.profile import trace
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.search.thresholds import Threshold

SCAN_CELLS, MOST_CELLS = 128, 2048
NEGLIGIBLE = 14.0  # a fall in log likelihood
FREEDOM = 5.0
OVERHANG = 0.1  # of a gap, at each end


class Cells:
    """A grid over the change points, with a best fit in each cell that matters, and the proposal made from them.

    Points are free values, but for the change points, which are in their own units.
    """

    def __init__(self, survey: Survey, thresholds: list[Threshold]) -> None:
        self.surface, self.indices = survey.profile.surface, [threshold.index for threshold in thresholds]
        self.smooth = ~self.surface.held
        natural = survey.equation.natural().transforms
        own = survey.equation.transforms
        self.equation = survey.equation.through([(own if kept else natural)[at] for at, kept in enumerate(self.smooth)])
        self.best, self.loss = survey.profile.point, survey.profile.loss
        region = self.surface.region
        self.breaks = [one.breaks.clamp(region.low[one.index], region.high[one.index]).unique() for one in thresholds]
        for _ in range(4):
            before = self.loss
            spans = [self._zoom(axis) for axis in range(len(thresholds))]
            if len(spans) == 1 or self.loss > before - 0.01:
                break
        self.edges = [_thinned(span, int(MOST_CELLS ** (1 / len(spans)))) for span in spans]
        self._fit_all()

    def _fit(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        starts = self.best.repeat(len(positions), 1)
        starts[:, self.indices] = positions
        points, local = self.surface.minimise(starts, sweeps=25)
        if local.loss.min() < self.loss:
            self.best, self.loss = points[int(local.loss.argmin())], float(local.loss.min())
        return points, local.loss, local.gram, local.unit

    def _zoom(self, axis: int) -> Tensor:
        """The breaks of one change point that span all its plausible values, with the others at their best."""
        span = self.breaks[axis]
        while True:
            edges = _thinned(span, SCAN_CELLS)
            positions = self.best[self.indices].repeat(len(edges) - 1, 1)
            positions[:, axis] = (edges[1:] + edges[:-1]) / 2
            losses = self._fit(positions)[1]
            kept = (losses <= losses.min() + NEGLIGIBLE * len(self.indices)).nonzero()[:, 0]
            low, high = edges[max(int(kept[0]) - 1, 0)], edges[min(int(kept[-1]) + 2, len(edges) - 1)]
            narrower = span[(span >= low) & (span <= high)]
            if len(edges) == len(span) or len(narrower) > len(span) / 2:
                return narrower
            span = narrower

    def _fit_all(self) -> None:
        self.shape = [len(edges) - 1 for edges in self.edges]
        grid = torch.tensor(list(itertools.product(*map(range, self.shape))))
        self.low, self.high = (
            torch.stack([edges[grid[:, axis] + side] for axis, edges in enumerate(self.edges)], -1) for side in (0, 1)
        )
        points, losses, gram, unit = self._fit((self.low + self.high) / 2)
        with torch.enable_grad():
            free = self.equation.unconstrain(points).requires_grad_()
            (rate,) = torch.autograd.grad(self.equation.constrain(free).sum(), free)
        gram, unit = gram[:, self.smooth][:, :, self.smooth], (unit / rate)[:, self.smooth]
        values, vectors = torch.linalg.eigh(gram.nan_to_num(0.0))
        # A cell that leaves too few rows on one side to fit them has no fiducial mass.
        self.usable = (values[:, 0] > 1e-13) & losses.isfinite()
        values = values.clamp(min=1e-13)
        self.means, self.roots = free.detach(), unit[..., None] * vectors / values.sqrt()[:, None]
        self.inverses = (vectors * values.sqrt()[:, None]).mT / unit[:, None]
        self.log_sizes = unit.abs().log().sum(-1) - values.log().sum(-1) / 2
        self.log_widths = (self.high - self.low).log().sum(-1)
        heights = (self.log_widths - losses).masked_fill(~self.usable, -math.inf)
        self.shares = 0.9 * heights.softmax(0) + 0.1 * (heights / 2).softmax(0)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        cells, size = torch.as_tensor(rng.choice(len(self.shares), count, p=self.shares.numpy())), len(self.roots[0])
        noise = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        points = self.means[cells]
        points[:, self.smooth] += (self.roots[cells] @ torch.as_tensor(noise)[..., None])[..., 0]
        along = torch.as_tensor(rng.random((count, len(self.indices))))
        points[:, self.indices] = torch.lerp(self.low[cells], self.high[cells], along)
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        """Of the proposal, up to a constant."""
        cells = torch.zeros(len(points), dtype=torch.long)
        for index, edges, count in zip(self.indices, self.edges, self.shape, strict=True):
            cells = cells * count + (torch.searchsorted(edges, points[:, index].contiguous()) - 1).clamp(0, count - 1)
        distance = (self.inverses[cells] @ (points - self.means[cells])[:, self.smooth, None]).square().sum((1, 2))
        tail = (FREEDOM + len(self.roots[0])) / 2 * torch.log1p(distance / FREEDOM)
        return (self.shares.log() - self.log_widths - self.log_sizes)[cells] - tail


def _thinned(breaks: Tensor, most: int) -> Tensor:
    return breaks[torch.linspace(0, len(breaks) - 1, min(most + 1, len(breaks)), dtype=torch.float64).round().long()]


class StepLaw(Density):
    def __init__(self, cells: Cells, thresholds: list[Threshold]) -> None:
        self.cells, self.thresholds, self.deviance = cells, thresholds, cells.surface.deviance
        self.rows = len(self.deviance.y)
        self.scale = self.deviance.image(cells.best[None])[0, self.rows :].exp()

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        yield "cells", _Sampler(self, rng)

    def log_prob(self, points: Tensor) -> Tensor:
        equation, x, y = self.cells.equation, self.deviance.x, self.deviance.y
        latent = equation.invert(x, y, points[:, None], y.new_zeros(len(points), len(y)), self.deviance.affine)
        _, jacobian, slope = equation.linearise(x, latent, points[:, None])
        jacobian = jacobian[:, self.cells.smooth] / self.scale
        volume = log_abs_det(jacobian @ jacobian.mT) / 2
        height = (equation.noise.log_prob(latent) - slope.abs().log()).sum(-1) + volume
        outside = ~self.cells.surface.region.holds(equation.constrain(points))
        return height.nan_to_num(-math.inf, -math.inf, -math.inf).masked_fill(outside, -math.inf)

    def parameters(self, points: Tensor) -> Tensor:
        """All values in a gap fit alike, so some of its draws go to each end, and an interval holds the whole gap."""
        theta = self.cells.equation.constrain(points)
        for threshold in (one for one in self.thresholds if not one.sloping):
            value, breaks = theta[..., threshold.index].contiguous(), threshold.breaks
            above = torch.searchsorted(breaks, value).clamp(1, len(breaks) - 1)
            low, high = breaks[above - 1], breaks[above]
            along = (value - low) / (high - low) * (1 + 2 * OVERHANG) - OVERHANG
            first, last = (0.0, 1 - 1e-9) if self._holds_lower_end(threshold) else (1e-9, 1.0)
            theta[..., threshold.index] = torch.lerp(low, high, along.clamp(first, last))
        return theta

    def _holds_lower_end(self, threshold: Threshold) -> bool:
        low, high = threshold.breaks[(len(threshold.breaks) - 1) // 2 :][:2]
        points = self.cells.best.repeat(2, 1)
        points[:, threshold.index] = torch.stack([low, (low + high) / 2])
        return torch.equal(*self.deviance.equation(self.deviance.x, low.new_ones(2, self.rows), points[:, None]))


class _Sampler(IndependenceSampler):
    def __init__(self, law: StepLaw, rng: np.random.Generator) -> None:
        self.density, self.rng, self.chart, self.suitable = law, rng, None, True
        self.proposal = law.cells  # type: ignore[assignment]
        points, log_weights = self._weigh(law.cells.sample(40 * CHAINS, rng))
        first = rng.choice(len(points), CHAINS, p=log_weights.softmax(0).numpy())
        self.state, self.log_weight = points[first], log_weights[first].numpy()

    def run(self, length: int) -> Tensor:
        draws = super().run(length)
        # There is no other sampler to turn to, so the tests of mixing judge any heavy weights.
        self.suitable = True
        return draws


class StepProblem(FitOnly):
    def __init__(self, survey: Survey, cells: Cells) -> None:
        self.thresholds = [threshold for threshold in survey.thresholds if threshold.jumps]
        name = survey.equation.names[self.thresholds[0].index]
        survey.pieces = [Piece.of(trace(cells.surface, cells.best))]
        super().__init__(
            survey, StepLaw(cells, self.thresholds), f"The equation jumps at {name}, which EFI cannot follow."
        )
        for end in survey.pieces[0].ends[:1]:
            if cells.surface.score(end.drop) < 2.5:
                self.doubts.append(
                    f"The data do not bound {self.names[end.index]}, and an open end cannot be found beside a change "
                    "point. Simplify the equation on that side of the change."
                )

    def conclude(self, outcome: Outcome) -> None:
        super().conclude(outcome)
        for threshold in self.thresholds:
            name, breaks = self.names[threshold.index], threshold.breaks
            low, high = np.quantile(outcome.draws[..., threshold.index], [0.025, 0.975])
            if len(breaks) > 3 and (low < breaks[1] or high > breaks[-2]):
                outcome.warnings.append(
                    f"The interval of {name} reaches the end of the data. The intervals assume that there is a change "
                    f"between {breaks[0]:.6g} and {breaks[-1]:.6g}, and the data may hold none."
                )
