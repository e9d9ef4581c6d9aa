"""Logistic regression, with its other links and with successes out of several trials."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.classification.links import Binary, Link
from efi_lightning.inference.laws.binomial import Binomial
from efi_lightning.models.classifier import Classifier
from efi_lightning.models.law_model import scale_notice
from efi_lightning.models.zeros import WithZeros

RATIOS = {"logit": {"odds ratio": "{}"}, "probit": {}, "cloglog": {"hazard ratio": "{}"}, "identity": {}}


@dataclass
class Logistic(WithZeros, Classifier):
    """`y = 1` when `z < xᵀθ`, where z has the law of the `link`.

    `success` is the class that counts as 1: by default the later.
    """

    success: str | None = None
    link: str = "logit"
    zeros: str | None = None

    handles = frozenset({"offset", "trials", "window"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("model.link", self.link, tuple(RATIOS))
        self.check_zeros(counts=True)
        if self.zeros is not None:
            if self.ridge:
                raise InputError("model.zeros cannot be combined with model.ridge.")
            self.handles = self.handles | {"submodels"}

    @property
    def reading(self) -> Reading:
        last = None if self.success is None else str(self.success)
        return replace(super().reading, last_level=last, binary=True, right="either")

    def hinge_link(self, classes: int) -> Link:
        return Binary()

    def plain_law(self, design: Design) -> Binomial:
        return Binomial(self.link)

    def names(self, design: Design) -> tuple[str, ...]:
        (data,) = design
        if data.trials is None and len(data.levels) != 2:
            raise InputError(
                f"logistic needs a response with two classes, and '{data.responses[0]}' has {len(data.levels)}: "
                f"{', '.join(data.levels[:8])}." + " Use model=multinomial." * (len(data.levels) > 2)
            )
        if self.zeros is not None and data.trials is None:
            raise InputError("With two classes, extra zeros cannot be told from others. Remove model.zeros.")
        return super().names(design)

    def notices(self, design: Design) -> list[str]:
        (data,), scale = design, scale_notice(design[0], self.link, "probability")
        if data.trials is not None:
            return [*scale, *super().notices(design)]
        return [
            f"Modelling the probability that {data.responses[0]} is '{data.levels[-1]}' and not '{data.levels[0]}'. "
            "Choose the other with model.success.",
            *scale,
        ]

    def _has_hinge(self, data: Equation) -> bool:
        return self.link == "logit" and super()._has_hinge(data)

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """The chances of both classes, (draw, row, class). For trials, that of a success, or a count of them."""
        values = super().predict(design, theta, kind, rng)
        return torch.stack([1 - values, values], dim=-1) if design[0].levels else values

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, RATIOS[self.link])
