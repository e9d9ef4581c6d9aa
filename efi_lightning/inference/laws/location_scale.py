"""Numbers that may be censored, limited or rounded: `y = predictor + σ t`."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.standard import Standard


class LocationScale(Law):
    """The extra is log σ, unless `sigma` is known. A row of weight w has the scale `σ/√w`."""

    link, location_scale = "identity", True

    def __init__(self, standard: Standard, sigma: float | None = None) -> None:
        self.standard, self.sigma = standard, sigma
        self.names = ("sigma",) if sigma is None else ()

    def holding(self, values: Mapping[str, float]) -> Law:
        if values and not values["sigma"] > 0:
            raise InputError(f"fixed gives sigma = {values['sigma']:g}, which is outside that parameter's range.")
        return type(self)(self.standard, values["sigma"]) if values else self

    def censored(self) -> Law:
        """`log_prob` takes ranges itself, with tails that stay in logs."""
        return self

    def log_scale(self, extras: Tensor) -> Tensor:
        """(..., 1 or row)."""
        return extras[..., 0, :] if self.sigma is None else extras.new_full((1,), math.log(self.sigma))

    def precision(self, seen: Observed, extras: Tensor) -> Tensor:
        """One over each row's scale."""
        return self.log_scale(extras).neg().exp() * seen.size.sqrt()

    def standardised(self, seen: Observed, predictor: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's range of t."""
        # An infinite end is kept out of the arithmetic, where it would spoil the gradient.
        low, high = (
            torch.where(end.isinf(), end, (end.nan_to_num(0, 0, 0) - predictor) * precision) for end in seen[:2]
        )
        return low, high

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        precision, standard = self.precision(seen, extras), self.standard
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
        return torch.where(exact, density, standard.log_between(*self.standardised(ranged, predictor, precision)))

    def _constant(self, seen: Observed) -> Tensor:
        """The rest of the log density of a response that was seen exactly."""
        return seen.size.log() / 2

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """That of normal noise. A range with an open end is taken to say nothing of σ."""
        about_mean = torch.broadcast_tensors(self.precision(seen, extras).square(), predictor)[0]
        return Information.diagonal(about_mean, *[2 * (self.sides(seen) == 0).double()] * len(self.names))

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The Jacobian of the equation, as if each row had been seen exactly. Jeffreys' σ^−(p+1) would shrink σ.

        Where σ has a formula, its part is taken apart from the mean's.
        """
        size = seen.size.expand_as(predictor)
        if not self.names or extras.shape[-1] > 1:
            return Information.diagonal(size, *[torch.ones_like(size)] * len(self.names))
        residual = seen.recorded() - predictor
        cross = size * residual
        return Information(size, cross[..., None, :], (cross * residual)[..., None, None, :])

    def cdf(self, y: Tensor, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        t = self.standard.bounded((y - predictor) * self.precision(seen, extras))
        return self.standard.log_below(t).exp(), self.standard.log_above(t).exp()

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.standardised(seen, predictor, self.precision(seen, extras))
        return self.standard.normal_score(low), self.standard.normal_score(high)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return predictor

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        predictor, precision = torch.broadcast_tensors(predictor, self.precision(seen, extras))
        return predictor + self.standard.sample(tuple(predictor.shape), rng) / precision

    def working(self, seen: Observed) -> Tensor:
        return seen.recorded()

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        widths = (seen.high - seen.low).nan_to_num(0, 0, 0)
        spread = (
            seen.total(((seen.recorded() - predictor).square() + widths.square() / 12) * seen.size) / seen.rows
        ).sqrt()
        return torch.where(spread > 0, spread, 1.0).log().expand(len(self.names))

    def sides(self, seen: Observed) -> Tensor:
        return seen.high.isinf().double() - seen.low.isinf().double()
