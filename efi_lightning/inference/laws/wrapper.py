"""A law that is made from another, and is the same wherever it does not say otherwise."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.inference.laws.base import Information, Law, Observed

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Wrapper(Law):
    def __init__(self, law: Law) -> None:
        self.law, self.names, self.link, self.step, self.power = law, law.names, law.link, law.step, law.power
        self.largest_mean, self.limits, self.levels_off = law.largest_mean, law.limits, law.levels_off
        self.location_scale, self.dispersed = law.location_scale, law.dispersed

    def inner(self, extras: Tensor) -> Tensor:
        """The wrapped law's extras."""
        return extras

    def outer(self, information: Information) -> Information:
        """From the wrapped law's."""
        return information

    def own_scale(self, y: Tensor) -> Tensor:
        return self.law.own_scale(y)

    def observe(self, data: Equation) -> Observed:
        return self.law.observe(data)

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return self.law.log_prob(seen, predictor, self.inner(extras))

    def cdf(self, y: Tensor, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        return self.law.cdf(y, seen, predictor, self.inner(extras))

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        return self.law.scores(seen, predictor, self.inner(extras))

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        return self.outer(self.law.information(seen, predictor, self.inner(extras)))

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        return self.outer(self.law.weight(seen, predictor, self.inner(extras)))

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return self.law.sample(seen, predictor, self.inner(extras), rng)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return self.law.mean(seen, predictor, self.inner(extras))

    def working(self, seen: Observed) -> Tensor:
        return self.law.working(seen)

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        return self.law.start(seen, predictor)

    def constrain(self, extras: Tensor) -> Tensor:
        return self.law.constrain(extras)

    def unconstrain(self, values: Tensor) -> Tensor:
        return self.law.unconstrain(values)

    def sides(self, seen: Observed) -> Tensor:
        return self.law.sides(seen)

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        return self.law.margins(seen)

    def events(self, seen: Observed) -> float:
        return self.law.events(seen)
