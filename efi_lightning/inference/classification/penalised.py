"""Class responses under a ridge."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from efi_lightning.core.metric import Metric, project
from efi_lightning.core.problem import Solution
from efi_lightning.inference.classification.density import LogitDensity
from efi_lightning.inference.classification.links import Link
from efi_lightning.inference.classification.problem import ClassificationProblem

SPREAD_POINTS = 32  # near the pilot, over which the information is averaged. It only sets scales, so few will do


class PenalisedProblem(ClassificationProblem):
    """A ridge is one more equation for each coefficient, `0 = √ridge θ_j + z_j`, whose noise is imputed with the rest.

    That noise determines θ, so there is nothing left for Newton's method to solve. It ends Z, as `size` more values
    on a scale at which they move as readily as the rows' do. A penalty inside the solve would not serve: with about
    as many columns as rows near the boundary, the set that Z leaves to θ is far from Gaussian.
    """

    penalty: Tensor
    pull: Tensor
    stride: Tensor
    pace: Tensor

    def __init__(
        self, names: Sequence[str], x: Tensor, classes: Tensor, link: Link, density: LogitDensity, point: Tensor
    ) -> None:
        super().__init__(names, x, classes, link, density, point)
        self.hold(penalty=density.penalty.float(), pull=(density.penalty @ point)[None].float())
        # Rows that are far from the boundary at the pilot come close to it at other plausible values of θ.
        noise = torch.randn(SPREAD_POINTS, self.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        nearby = point + noise @ _inverse_root(density.information(point) + density.penalty)
        information = sum(density.information(near) for near in nearby) / SPREAD_POINTS
        root = _inverse_root(self.lam * information + density.penalty)
        # One row must not cross the hinge in a single step.
        reach = (root[:, : self.columns] @ density.basis).square().sum(0)
        stiffness = self.lam**2 * link.stiffness * float(reach.square().sum() / reach.sum())
        pace = (2 + stiffness) ** -0.5
        self.hold(stride=(root * pace / super().metric(self.lam).across).float(), pace=torch.tensor(pace))

    def metric(self, lam: float) -> Metric:
        metric = super().metric(lam)
        return replace(metric, slowest=metric.slowest * float(self.pace.min()))

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        return torch.nn.functional.pad(super().initial_latent(chains, lam, generator), (0, self.size))

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        # Each rank holds a share of the ridge's noise.
        total, stride = self.shard.total, self.stride / math.sqrt(self.shard.ranks)
        point = total(torch.bmm(latent[..., -self.size :], stride))
        scores = self._change(point[:, :, None]).add_(self._base(offset))
        slopes = self.link.slopes(scores, self.by_row(latent), self.labels, lam)
        gradient = total(project(slopes.gradient.flatten(1, 2), self.basis)).reshape(point.shape) * lam
        to_ridge = torch.bmm(gradient.baddbmm_(point, self.penalty).add_(self.pull), stride.mT).neg_()
        to_rows = self.link.push(slopes, scores.zero_(), self.labels).mul_(lam).flatten(2)
        return Solution(point, torch.cat([to_rows, to_ridge], dim=-1), total(slopes.loss.sum(-1)) / lam)


def _inverse_root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.rsqrt()) @ vectors.T
