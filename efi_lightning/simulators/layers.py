"""The parts that both networks are built from."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

# Hardswish has nearly the shape of SiLU, whose exponentials take a third of a CPU's time in networks this narrow.
ACTIVATIONS = {
    "hardswish": nn.Hardswish,
    "silu": nn.SiLU,
    "relu": nn.ReLU,
    "softplus": nn.Softplus,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
}
_HIDDEN = (64, 64)


class Learner(nn.Module):
    """A network that `InverseModule` can train. Its arguments are tensors with one entry for each table."""

    def begin(self, *tables: Tensor) -> None:
        """Take scales and a least-squares start from the training tables."""

    def settle(self, *tables: Tensor) -> Tensor:
        """Fix whatever is estimated from the batch during training, and give the loss on these tables."""
        return self.loss(*tables)

    def loss(self, *tables: Tensor) -> Tensor:
        """The mean negative log density, for each parameter."""
        raise NotImplementedError

    def sparse_weights(self) -> list[Tensor]:
        """Those that a sparse prior applies to."""
        return []


def silent(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    """A layer that starts at zero, so that training begins at the least-squares answer."""
    layer = nn.Linear(inputs, outputs, bias)
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


def stack(widths: Sequence[int], activation: str = "hardswish") -> list[nn.Module]:
    return [part for into, out in pairwise(widths) for part in (nn.Linear(into, out), ACTIVATIONS[activation]())]


def perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(*stack([inputs, *_HIDDEN]), silent(_HIDDEN[-1], outputs))


def least_squares(inputs: Tensor, targets: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor]:
    """The intercept, the slopes as (input, target), and the residuals."""
    inputs, targets = inputs.double(), targets.double()
    x, y = inputs - inputs.mean(0), targets - targets.mean(0)
    slopes = torch.linalg.solve(x.T @ x + ridge * torch.eye(x.shape[1]), x.T @ y)
    return targets.mean(0) - inputs.mean(0) @ slopes, slopes, y - x @ slopes


def covariance_root(values: Tensor) -> Tensor:
    """The Cholesky factor of the columns' covariance, which exists even if they are collinear."""
    covariance = torch.atleast_2d(values.double().T.cov())
    return torch.linalg.cholesky(covariance + torch.diag(1e-10 * covariance.diag() + 1e-30))
