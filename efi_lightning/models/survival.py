"""Parametric survival regression: accelerated failure times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Picture
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.laws.lifetime import Lifetime
from efi_lightning.inference.laws.standard import of_link
from efi_lightning.models.law_model import LawModel
from efi_lightning.models.survival_curves import survival_picture

# Each law's noise, by the link that has the same law, and the ratios that it has besides that of times.
LAWS = {
    "weibull": ("cloglog", {"hazard ratio": "-{}/`sigma`"}),
    "lognormal": ("probit", {}),
    "loglogistic": ("logit", {"odds ratio": "-{}/`sigma`"}),
    "exponential": ("cloglog", {"hazard ratio": "-{}"}),
}


@dataclass
class Survival(LawModel):
    """`log(time) = xᵀβ + σz`. `law` is that of the time. The exponential is the Weibull with σ = 1."""

    law: str = "weibull"

    kinds = ("mean", "median", "observation")
    kinds_at = ("survival", "quantile")

    def __post_init__(self) -> None:
        check_choice("model.law", self.law, tuple(LAWS))

    @property
    def reading(self) -> Reading:
        return Reading(left="times", right="either")

    def response_law(self, design: Design) -> Lifetime:
        return Lifetime(of_link(LAWS[self.law][0]), 1.0 if self.law == "exponential" else None)

    def notices(self, design: Design) -> list[str]:
        own = f"The right side models log({design[0].responses[0]}), so a positive effect means a longer time."
        return [own, *super().notices(design)]

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        if kind == "median":
            return self.predict_at(design, theta, "quantile", 0.5)
        return super().predict(design, theta, kind, rng)

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        """The chance of surviving beyond the time `at`, or the time by which the share `at` have failed."""
        law, (seen, predictor, extras) = self.response_law(design), self._at(design, theta)[1]
        check_at(kind, at)
        if kind == "survival":
            return law.surviving(seen, predictor, extras, torch.tensor(at, dtype=torch.float64))
        return law.life(seen, predictor, extras, at)

    def surviving(self, design: Design, theta: Mapping[str, Tensor], time: Tensor) -> Tensor:
        """The chance of living beyond each time, which broadcasts against (draw, row)."""
        seen, predictor, extras = self._at(design, theta)[1]
        return self.response_law(design).surviving(seen, predictor, extras, time)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        # Where σ varies, neither hazards nor quantiles keep one ratio.
        return {} if design[0].submodels else self._ratios(design, {"time ratio": "{}", **LAWS[self.law][1]})

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        def surviving(rows: Tensor, draws: Mapping[str, Tensor], times: Tensor) -> Tensor:
            return self.surviving((design[0].take(rows),), draws, times[:, None, None])

        typical = self.predictor(design, {name: values.median(0).values[None] for name, values in theta.items()})[0]
        return [survival_picture(design[0], theta, typical, surviving, level)]


def check_at(kind: str, at: float) -> None:
    if kind == "survival" and not 0 <= at < math.inf:
        raise InputError(f"For kind='survival', `at` is a time, from 0 up, and not {at:g}.")
    if kind == "quantile" and not 0 < at < 1:
        raise InputError(f"For kind='quantile', `at` is the share that have failed, between 0 and 1, not {at:g}.")
