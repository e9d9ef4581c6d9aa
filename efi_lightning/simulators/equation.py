"""Step 2: the equation `T = h(θ, u)`, a conditional normalising flow with u standard normal and as long as θ."""

import numpy as np
import torch
from torch import Tensor, nn

from efi_lightning.simulators.features import asinh
from efi_lightning.simulators.frame import Frame
from efi_lightning.simulators.layers import Learner, covariance_root, least_squares, perceptron

# A simulator often changes fast next to a limit, as an autoregression does next to 1. So the network also sees the
# logarithm of the distance from each limit, between these two, in the region's sds.
NEAR, _NEAREST = 0.5, 0.003


class Equation(Learner):
    """u is skewed, mixed by a triangular matrix, skewed again along each parameter's own axis, and shifted.

    The skewing is Jones and Pewsey's sinh–arcsinh map. A network of the whitened θ gives every coefficient. Both ways
    through the flow take one pass of it, which the solver needs and an autoregressive flow would not give.
    """

    intercept: Tensor
    slopes: Tensor
    spread: Tensor
    root: Tensor
    whitening: Tensor
    below: Tensor
    faces: Tensor
    clearances: Tensor

    def __init__(self, parameters: int) -> None:
        super().__init__()
        for name in ("intercept", "spread"):
            self.register_buffer(name, torch.ones(parameters))
        for name in ("slopes", "root", "whitening"):
            self.register_buffer(name, torch.eye(parameters))
        self.register_buffer("below", torch.ones(parameters, parameters).tril(-1), persistent=False)
        # The distances from the limits are θ @ faces + clearances, in the region's sds.
        self.register_buffer("faces", torch.zeros(parameters, 2 * parameters))
        self.register_buffer("clearances", torch.ones(2 * parameters))
        self.network = perceptron(3 * parameters, parameters * (6 + parameters))

    def place(self, frame: Frame, box: np.ndarray) -> None:
        """Say where the limits are."""
        root, (low, high) = torch.tensor(frame.root.T).float(), frame.standard(box)
        self.faces, self.clearances = torch.cat([root, -root], 1), torch.cat([-low, high])

    def begin(self, theta: Tensor, estimates: Tensor) -> None:  # type: ignore[override]
        intercept, slopes, residuals = least_squares(theta, estimates, 0.0)
        root = covariance_root(residuals / residuals.std(0))
        self.intercept, self.slopes, self.spread = intercept.float(), slopes.float(), residuals.std(0).float()
        self.root, self.whitening = root.float(), root.inverse().float()

    def forward(self, theta: Tensor, u: Tensor) -> Tensor:
        centre, log_scale, mixing, inner, outer = self._coefficients(theta)
        skewed = _skew(u.T.contiguous(), *inner)
        mixed = (skewed + (mixing * skewed).sum(1)) * log_scale.exp()
        return (centre + self.spread[:, None] * _skew(self.root @ mixed, *outer)).T

    def loss(self, theta: Tensor, estimates: Tensor) -> Tensor:  # type: ignore[override]
        centre, log_scale, mixing, inner, outer = self._coefficients(theta)
        mixed, outer_slope = _unskew((estimates.T.contiguous() - centre) / self.spread[:, None], *outer)
        mixed = (self.whitening @ mixed) * (-log_scale).exp()
        skewed = torch.linalg.solve_triangular(
            mixing.permute(2, 0, 1), mixed.T[..., None], upper=False, unitriangular=True
        )
        u, inner_slope = _unskew(skewed[..., 0].T.contiguous(), *inner)
        return (u.square() / 2 + log_scale - outer_slope - inner_slope).mean()

    def _coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Each has the tables along its last axis, since a CPU is slow on a short one."""
        last = self.network[-1]
        assert isinstance(last, nn.Linear)
        distances = torch.addmm(self.clearances, theta, self.faces).clamp(min=0)
        nearness = ((distances + NEAR) / (distances + _NEAREST)).log() / 3
        outputs = torch.addmm(last.bias[:, None], last.weight, self.network[:-1](torch.cat([theta, nearness], 1)).T)
        shift, shapes, mixing = outputs.unflatten(0, (-1, theta.shape[1])).split([1, 5, theta.shape[1]])
        # Bounded coefficients keep the flow tame where it was not trained.
        log_scale, skew, log_tail, outer_skew, outer_tail = torch.tanh(shapes / 4)
        centre = self.intercept[:, None] + self.slopes.T @ theta.T + self.spread[:, None] * (self.root @ shift[0])
        # Across a thin ridge, a little skew along one axis is a large move.
        room = self.whitening.square().sum(0).rsqrt()[:, None]
        outer = outer_skew * room, outer_tail * room / 2
        return centre, 4 * log_scale, mixing * self.below[..., None] / 2, (skew, log_tail / 2), outer


def _sinh(values: Tensor) -> Tensor:
    grown = values.clamp(-40, 40).exp()
    return (grown - 1 / grown) / 2


def _skew(values: Tensor, skew: Tensor, log_tail: Tensor) -> Tensor:
    return _sinh(asinh(values) * log_tail.exp() + skew) - _sinh(skew)


def _unskew(values: Tensor, skew: Tensor, log_tail: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `_skew`, and the logarithm of its slope."""
    values = values + _sinh(skew)
    result = _sinh((asinh(values) - skew) * (-log_tail).exp())
    return result, (result.square().log1p() - values.square().log1p()) / 2 - log_tail
