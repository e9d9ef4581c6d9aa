"""Cox's model with random effects: normal frailties on the log hazard."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from torch import Tensor

from efi_lightning.core.design import Design
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.inference.hazards.frailty import frailty_problem
from efi_lightning.models.cox import Cox
from efi_lightning.models.mixed import pictures
from efi_lightning.models.mixed.laws import Mixed
from efi_lightning.models.mixed.values import bare, few_groups


class Frailty(Mixed):
    model: Cox
    adds, counts_rows = frozenset({"groups"}), False

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), names = design, [name for name in self.names(design) if name not in design[0].fixed]
        problem = frailty_problem(names, lambda rows: self.model.partial((rows,)), data)
        problem.warnings += few_groups(data)
        shifted = partial(self._shifted, design, rng=np.random.default_rng(0))
        return self.model.with_baseline(problem, design, self.model.partial(design), shifted)

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        population, plain = self._population(design, theta, np.random.default_rng(0)), bare(design)

        def surviving(time: Tensor) -> Tensor:
            return population.mean(lambda own: self.model.surviving(plain, own, time))

        return self.model.curve_at(plain, theta, kind, at, surviving)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return {}

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        def shifted(rows: Tensor, draws: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
            return self._shifted((design[0].take(rows),), draws, np.random.default_rng(0))

        return [*self.model.curves(design, theta, level, shifted), *pictures.of_effects(design[0], theta, level)]
