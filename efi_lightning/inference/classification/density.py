"""The multinomial logit likelihood, which stands in for the fiducial density of a classifier."""

import torch
from torch import Tensor

from efi_lightning.core.density import Density
from efi_lightning.inference.classification.links import with_reference

JEFFREYS_POINTS = 32  # the term varies slowly, and each point costs a gradient of a log determinant


class LogitDensity(Density):
    """A point holds each class's coefficients on `basis`, (column, row), class by class.

    Args:
        labels: One-hot, (class, row).
        whitening: Maps a point to the reported coefficients.
        penalty: The ridge's precision on points.
    """

    exact = False

    def __init__(self, basis: Tensor, labels: Tensor, whitening: Tensor, penalty: Tensor) -> None:
        self.basis, self.labels, self.whitening, self.penalty = basis, labels, whitening, penalty
        self.rows = basis.shape[-1]

    def parameters(self, points: Tensor) -> Tensor:
        return points @ self.whitening

    def points(self, parameters: Tensor) -> Tensor:
        return parameters @ torch.linalg.inv(self.whitening)

    def log_chances(self, points: Tensor) -> Tensor:
        """The log chance of each class, (point, class, row)."""
        return torch.log_softmax(with_reference(points.unflatten(-1, (-1, len(self.basis))) @ self.basis), dim=-2)

    def log_prob(self, points: Tensor) -> Tensor:
        return (self.log_chances(points) * self.labels).sum((-2, -1)) - (points @ self.penalty * points).sum(-1) / 2

    def information(self, point: Tensor) -> Tensor:
        """The Fisher information at one point, without the ridge."""
        chance = self.log_chances(point).exp()[1:]
        weights = chance[:, None] * (torch.eye(len(chance))[..., None] - chance)
        return torch.cat([torch.cat([(self.basis * w) @ self.basis.T for w in row], 1) for row in weights])

    def jacobian_score(self, points: Tensor) -> Tensor:
        """The gradient of `½ log det(information)`, which stands in for the fiducial Jacobian, averaged over `points`.

        Under a ridge, θ is a linear function of the noise, and the Jacobian is constant.
        """
        total = torch.zeros_like(points[0])
        if self.penalty.any():
            return total
        some = points[:: max(1, len(points) // JEFFREYS_POINTS)]
        with torch.enable_grad():
            for point in some:
                leaf = point.clone().requires_grad_()
                total += torch.autograd.grad(torch.logdet(self.information(leaf)) / 2, leaf)[0]
        return total / len(some)
