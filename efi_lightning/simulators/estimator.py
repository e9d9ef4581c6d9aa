"""Step 1: the estimate `T(y) = head(mean over rows of g(y_i, x_i), statistics)`, trained to be the mean of θ."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_choice, check_flag, check_number
from efi_lightning.simulators.features import Features, soften
from efi_lightning.simulators.layers import (
    ACTIVATIONS,
    Learner,
    covariance_root,
    least_squares,
    perceptron,
    silent,
    stack,
)

_SCORES = 4  # outputs of g that are also averaged against each predictor, as the score of a regression is
_RIDGE = 1.0  # Statistics have sd 1, so this is worth one table. It only tames those that are nearly the same.
_CELLS = 2**16  # rows that go through g at once outside training


@dataclass
class Architecture:
    """The `estimator` group.

    Attributes:
        widths: The layers of the per-row network g. With none, only the statistics are used.
        window: How many earlier rows g sees with each row.
        statistics: Whether the head gets all the standard statistics. Otherwise it gets only each table's
            least-squares fit, without which g's standardised rows would say nothing of it, and the user's own.
        sparse: Whether g's weights have the prior of the `prior` group.
    """

    widths: Sequence[int]
    activation: str
    window: int
    statistics: bool
    sparse: bool
    learning_rate: float

    def __post_init__(self) -> None:
        if not isinstance(self.widths, list | tuple):
            raise InputError(f"estimator.widths must be a list such as [32,32], not {self.widths!r}.")
        for width in self.widths:
            check_number("each of estimator.widths", width, least=1, most=10_000, whole=True)
        check_choice("estimator.activation", self.activation, ACTIVATIONS)
        check_number("estimator.window", self.window, least=0, most=100, whole=True)
        check_flag("estimator.statistics", self.statistics)
        check_flag("estimator.sparse", self.sparse)
        check_number("estimator.learning_rate", self.learning_rate, above=0, most=1)


class RowNetwork(nn.Module):
    """The means of g over each table's rows: (table, output) from (table, row, channel)."""

    basis: Tensor
    context: Tensor

    def __init__(self, architecture: Architecture, features: Features, channels: int) -> None:
        super().__init__()
        widths, self.window = architecture.widths, architecture.window
        self.register_buffer("basis", features.basis / len(features.basis), persistent=False)
        self.register_buffer("context", features.context, persistent=False)
        self.of_context = nn.Linear(features.context.shape[1], widths[0])
        self.of_rows = nn.Linear(channels * (self.window + 1), widths[0], bias=False)
        self.layers = nn.Sequential(ACTIVATIONS[architecture.activation](), *stack(widths, architecture.activation))
        self.outputs = widths[-1] + min(_SCORES, widths[-1]) * (features.basis.shape[1] - 1)

    def forward(self, channels: Tensor) -> Tensor:
        rows = channels.shape[1]
        padded = nn.functional.pad(channels, (0, 0, self.window, 0))
        windows = torch.cat([padded[:, lag : lag + rows] for lag in range(self.window + 1)], -1)
        values = self.layers(self.of_rows(windows) + self.of_context(self.context))
        means = self.basis.T @ values
        return torch.cat([means[:, 0], means[:, 1:, :_SCORES].flatten(1)], 1)


class Estimator(Learner):
    """Least squares on the statistics, and a network for what that leaves. θ is whitened."""

    middle: Tensor
    spread: Tensor
    intercept: Tensor
    slopes: Tensor
    root: Tensor
    whitening: Tensor
    pooled_mean: Tensor
    pooled_sd: Tensor
    used: Tensor

    def __init__(self, rows: RowNetwork | None, used: Tensor, parameters: int) -> None:
        """`used` lists the statistics that the head gets."""
        super().__init__()
        self.rows, pooled, statistics = rows, rows.outputs if rows else 0, len(used)
        self.register_buffer("used", used, persistent=False)
        shapes = {
            "middle": (statistics,),
            "spread": (statistics,),
            "intercept": (parameters,),
            "slopes": (statistics, parameters),
            "root": (parameters, parameters),
            "whitening": (parameters, parameters),
            "pooled_mean": (pooled,),
            "pooled_sd": (pooled,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape))
        inputs = parameters + statistics + pooled
        self.head, self.straight = perceptron(inputs, 2 * parameters), silent(inputs, parameters, bias=False)

    def begin(self, statistics: Tensor, channels: Tensor, theta: Tensor) -> None:  # type: ignore[override]
        statistics = statistics[:, self.used]
        low, middle, high = statistics.quantile(torch.tensor([0.16, 0.5, 0.84]), 0)
        spread = torch.where(high > low, (high - low) / 2, statistics.std(0))
        # One that never varies, or only by rounding, is switched off.
        self.middle, self.spread = middle, torch.where(spread > 1e-6 * middle.abs(), spread, torch.inf)
        intercept, slopes, residuals = least_squares(self._standard(statistics), theta, _RIDGE)
        root = covariance_root(residuals)
        self.intercept, self.slopes = intercept.float(), slopes.float()
        self.root, self.whitening = root.float(), root.inverse().float()

    def settle(self, statistics: Tensor, channels: Tensor, theta: Tensor) -> Tensor:  # type: ignore[override]
        pooled = self._pooled(channels)
        if self.rows:
            self.pooled_mean, self.pooled_sd = _moments(pooled)
        return self._loss(statistics, pooled, theta)

    def forward(self, statistics: Tensor, channels: Tensor) -> Tensor:
        """T, as (table, parameter)."""
        return self._law(statistics, self._pooled(channels))[0]

    def loss(self, statistics: Tensor, channels: Tensor, theta: Tensor) -> Tensor:  # type: ignore[override]
        return self._loss(statistics, self._pooled(channels), theta)

    def _loss(self, statistics: Tensor, pooled: Tensor, theta: Tensor) -> Tensor:
        """A normal law with a learnt spread, so that tables which say little of θ do not drown the others."""
        estimate, log_sd = self._law(statistics, pooled)
        return ((((theta - estimate) @ self.whitening.T) * (-log_sd).exp()).square() / 2 + log_sd).mean()

    def sparse_weights(self) -> list[Tensor]:
        return list(self.rows.parameters()) if self.rows else []

    def _standard(self, statistics: Tensor) -> Tensor:
        return soften(((statistics - self.middle) / self.spread).clamp(-1e6, 1e6))

    def _pooled(self, channels: Tensor) -> Tensor:
        if self.rows is None:
            return channels[:, 0, :0]
        if self.training:
            return self.rows(channels)
        return torch.cat([self.rows(part) for part in channels.split(max(1, _CELLS // channels.shape[1]))])

    def _law(self, statistics: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
        standard = self._standard(statistics[:, self.used])
        first = self.intercept + standard @ self.slopes
        parts = [first, standard]
        if self.rows:  # Means over many rows differ little between tables, so they are standardised too.
            mean, sd = _moments(pooled) if self.training else (self.pooled_mean, self.pooled_sd)
            parts.append((pooled - mean) / sd)
        inputs = torch.cat(parts, 1)
        shift, log_sd = self.head(inputs).chunk(2, 1)
        # Adam moves every weight alike, which is too much for a layer that leads straight to the answer.
        shift = shift + self.straight(inputs) / 4
        return first + shift @ self.root.T, 5 * torch.tanh(log_sd / 5)


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    mean = values.mean(0)
    return mean, ((values - mean).square().mean(0) + 1e-8).sqrt()
