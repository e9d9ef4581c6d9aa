"""What a form has in common with the model that it is wrapped round."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.models.base import Model


class Wrapping(Model):
    """Hands every question to `model`, unless a subclass answers it. `adds` are the features that it takes care of."""

    adds: frozenset[str] = frozenset()
    adapts = False

    def __init__(self, model: Model) -> None:
        self.model, self.handles = model, model.handles | self.adds
        self.kinds, self.kinds_at, self.identified = model.kinds, model.kinds_at, model.identified

    def inner(self, design: Design) -> Design:
        """The design as `model` is to see it."""
        return design

    def whole(self, design: Design, theta: Mapping) -> Mapping:
        """θ as `model` is to see it."""
        return theta

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(self.inner(design), self.adds | besides)

    def names(self, design: Design) -> tuple[str, ...]:
        return self.model.names(self.inner(design))

    def ranges(self, design: Design) -> dict[str, tuple[float, float]]:
        return self.model.ranges(self.inner(design))

    def notices(self, design: Design) -> list[str]:
        return self.model.notices(self.inner(design))

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        return self.model._problem(design, start)

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        return self.model.predict(self.inner(design), self.whole(design, theta), kind, rng)

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        return self.model.predict_at(self.inner(design), self.whole(design, theta), kind, at)

    def cautions(self, design: Design, theta: Mapping[str, Tensor], kind: str) -> list[str]:
        return self.model.cautions(self.inner(design), self.whole(design, theta), kind)

    def tests(self, design: Design, theta: Mapping[str, np.ndarray]) -> dict[str, float]:
        return self.model.tests(self.inner(design), self.whole(design, theta))

    def implied(self, design: Design, theta: Mapping[str, float]) -> dict[str, float]:
        return self.model.implied(self.inner(design), {**design[0].fixed, **theta})

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        return self.model.simulate(design, {**design[0].fixed, **theta}, rng)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return self.model.term_parameters(self.inner(design))

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self.model.ratios(self.inner(design))

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        return self.model.residuals(self.inner(design), self.whole(design, theta), rng)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return self.model.statistics(design, self.whole(design, theta))

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        return self.model.pictures(self.inner(design), self.whole(design, theta), level)
