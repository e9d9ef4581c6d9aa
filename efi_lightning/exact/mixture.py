"""A mixture of multivariate t laws, as a proposal that can be fitted to weighted points."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

WIDE_SHARE, WIDE_SCALE = 0.08, 2.2  # a few proposals go further out, to find mass that the rest would miss
EM_SWEEPS = 8  # a proposal need not converge: its misfit costs acceptances, not accuracy


@dataclass(frozen=True)
class Mixture:
    """Shares (part,), means (part, coordinate) and Cholesky factors, with one number of degrees of freedom."""

    shares: Tensor
    means: Tensor
    roots: Tensor
    freedom: float

    @classmethod
    def around_origin(cls, covariance: Tensor, freedom: float) -> "Mixture":
        root = torch.linalg.cholesky(covariance)[None]
        return cls(root.new_ones(1), root.new_zeros(1, len(covariance)), root, freedom)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        scale = np.where(rng.random(count) < WIDE_SHARE, WIDE_SCALE, 1.0)
        scale *= np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        noise = torch.as_tensor(rng.standard_normal((count, self.means.shape[1])) * scale[:, None])
        parts = rng.choice(len(self.shares), count, p=self.shares.numpy())
        return (self.means[:, None] + noise @ self.roots.mT)[parts, np.arange(count)]

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density, (point,), up to a constant."""
        return self._log_parts(points).logsumexp(0)

    def _log_parts(self, points: Tensor) -> Tensor:
        size, offsets = points.shape[1], (points - self.means[:, None]).mT
        distance = torch.linalg.solve_triangular(self.roots, offsets, upper=False).square().sum(1) / self.freedom
        usual, wide = (
            math.log(share / scale**size) - (self.freedom + size) / 2 * torch.log1p(distance / scale**2)
            for share, scale in ((1 - WIDE_SHARE, 1.0), (WIDE_SHARE, WIDE_SCALE))
        )
        log_peaks = self.shares.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(-1)
        return torch.logaddexp(usual, wide) + log_peaks[:, None]

    def split(self, parts: int, freedom: float, rng: np.random.Generator) -> "Mixture":
        """As many narrower parts, scattered over this law."""
        means = (self.sample(parts, rng) + self.shares @ self.means) / 2
        return Mixture(self.shares.new_full((parts,), 1 / parts), means, self.roots[:1].repeat(parts, 1, 1), freedom)

    def fitted(self, points: Tensor, weights: Tensor) -> "Mixture":
        """By expectation–maximisation. Each part keeps a little of its old shape, so that none can collapse."""
        mixture, old = self, self.roots @ self.roots.mT
        kept = (points.shape[1] + 2) * float(weights.square().sum())
        for _ in range(EM_SWEEPS if len(self.shares) > 1 else 1):
            own = torch.softmax(mixture._log_parts(points), 0) * weights
            mass = own.sum(1, keepdim=True)
            means = (own @ points + 1e-9 * self.means) / (mass + 1e-9)
            offsets = points - means[:, None]
            covariance = ((offsets.mT * own[:, None]) @ offsets + kept * old) / (mass[..., None] + kept)
            shares = mass[:, 0] + 0.02
            mixture = replace(self, shares=shares / shares.sum(), means=means, roots=torch.linalg.cholesky(covariance))
        return mixture
