"""Logistic regression."""

from dataclasses import dataclass, replace

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.families.classification.links import Binary, Link
from efi_lightning.models.classifier import Classifier


@dataclass
class Logistic(Classifier):
    """`y = 1` when `z < xᵀθ`, with logistic z. `success` is the class that counts as 1: by default the later."""

    success: str | None = None

    @property
    def reading(self) -> Reading:
        return replace(super().reading, last_level=None if self.success is None else str(self.success))

    def link(self, classes: int) -> Link:
        return Binary()

    def names(self, design: Design) -> tuple[str, ...]:
        (data,) = design
        if len(data.levels) != 2:
            raise InputError(
                f"logistic needs a response with two classes, and '{data.responses[0]}' has {len(data.levels)}: "
                f"{', '.join(data.levels[:8])}." + " Use model=multinomial." * (len(data.levels) > 2)
            )
        return data.names

    def notices(self, design: Design) -> list[str]:
        (data,) = design
        return [
            f"Modelling the probability that {data.responses[0]} is '{data.levels[-1]}' and not '{data.levels[0]}'. "
            "Choose the other with model.success."
        ]
