"""Numbers that may be censored, limited or rounded: `y = predictor + σ t`."""

import math

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.standard import Extreme, Gaussian, Standard


class LocationScale(Law):
    """The extra is log σ, unless `sigma` is known. A row of weight w has the scale `σ/√w`."""

    discrete = False

    def __init__(self, standard: Standard, sigma: float | None = None) -> None:
        self.standard, self.sigma = standard, sigma
        self.names = ("sigma",) if sigma is None else ()

    def observe(self, data: Equation) -> Observed:
        y = data.y[:, 0].contiguous()
        low, high = (y, y) if data.limits is None else (data.limits.low, data.limits.high)
        return Observed(low, high, torch.ones_like(y) if data.weights is None else data.weights)

    def log_scale(self, extras: Tensor) -> Tensor:
        """(..., 1 or row)."""
        return extras[..., 0, :] if self.sigma is None else extras.new_full((1,), math.log(self.sigma))

    def _precision(self, seen: Observed, extras: Tensor) -> Tensor:
        """One over each row's scale."""
        return self.log_scale(extras).neg().exp() * seen.size.sqrt()

    def _range(self, seen: Observed, predictor: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        # An infinite end is kept out of the arithmetic, where it would spoil the gradient.
        low, high = (
            torch.where(end.isinf(), end, (end.nan_to_num(0, 0, 0) - predictor) * precision) for end in seen[:2]
        )
        return low, high

    def log_likelihood(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        precision, standard = self._precision(seen, extras), self.standard
        if seen.kind == "above":
            return standard.log_above((seen.low - predictor) * precision)
        if seen.kind == "below":
            return standard.log_below((seen.high - predictor) * precision)
        if seen.kind == "between":
            return standard.log_between((seen.low - predictor) * precision, (seen.high - predictor) * precision)
        density = standard.log_pdf((seen.recorded() - predictor) * precision) - self.log_scale(extras)
        density = density + self._constant(seen)
        if seen.kind == "exact":
            return density
        exact = seen.low == seen.high
        ranged = seen._replace(high=seen.high.masked_fill(exact, math.inf))
        return torch.where(exact, density, standard.log_between(*self._range(ranged, predictor, precision)))

    def _constant(self, seen: Observed) -> Tensor:
        """The rest of the log density of a response that was seen exactly."""
        return seen.size.log() / 2

    def slopes(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        precision, exact = self._precision(seen, extras), seen.low == seen.high
        _, first, second = self.standard.log_mass(*self._range(seen, predictor, precision))
        t = (seen.recorded() - predictor) * precision
        first = torch.where(exact, -self.standard.score(t), first)
        return first * precision, torch.where(exact, self.standard.bend(t), second) * precision.square()

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        return Information(torch.broadcast_tensors(self._precision(seen, extras).square(), predictor)[0])

    def log_sharpness(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        """The log of the information about the predictor in knowing on which side of its one limit a row fell."""
        precision = self._precision(seen, extras)
        return self.standard.log_sharpness((seen.recorded() - predictor) * precision) + 2 * precision.log()

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._range(seen, predictor, self._precision(seen, extras))
        return self.standard.normal_score(low), self.standard.normal_score(high)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        predictor, precision = torch.broadcast_tensors(predictor, self._precision(seen, extras))
        return predictor + self.standard.sample(tuple(predictor.shape), rng) / precision

    def working(self, seen: Observed) -> Tensor:
        return seen.recorded()

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        widths = (seen.high - seen.low).nan_to_num(0, 0, 0)
        spread = (((seen.recorded() - predictor).square() + widths.square() / 12) * seen.size).mean().sqrt()
        return torch.where(spread > 0, spread, 1.0).log().expand(len(self.names))

    def sides(self, seen: Observed) -> Tensor:
        return seen.high.isinf().double() - seen.low.isinf().double()

    def events(self, seen: Observed) -> float:
        return float((seen.low.isfinite() & seen.high.isfinite()).sum())


class Lifetime(LocationScale):
    """`log(time) = predictor + σ t`. Ranges are held as logs, while means, new values and densities are of times."""

    def observe(self, data: Equation) -> Observed:
        low, high, size, _ = super().observe(data)
        return Observed(low.clamp(min=0).log(), high.log(), size)

    def _constant(self, seen: Observed) -> Tensor:
        return super()._constant(seen) - seen.recorded()

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        scale = 1 / self._precision(seen, extras)
        if isinstance(self.standard, Gaussian):
            return (predictor + scale.square() / 2).exp()
        if isinstance(self.standard, Extreme):
            return (predictor + torch.lgamma(1 + scale)).exp()
        return predictor.exp() * torch.where(scale < 1, 1 / torch.sinc(scale), math.inf)

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return super().sample(seen, predictor, extras, rng).exp()

    def surviving(self, seen: Observed, predictor: Tensor, extras: Tensor, time: Tensor) -> Tensor:
        """The chance of living beyond `time`."""
        return self.standard.log_above((time.log() - predictor) * self._precision(seen, extras)).exp()

    def life(self, seen: Observed, predictor: Tensor, extras: Tensor, share: float) -> Tensor:
        """The time by which `share` have failed."""
        return (predictor + self.standard.quantile(np.array([share])) / self._precision(seen, extras)).exp()
