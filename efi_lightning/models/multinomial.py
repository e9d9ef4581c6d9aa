"""Multinomial logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_flag
from efi_lightning.families.classification.links import Gumbel, Link, Rivals
from efi_lightning.models.classifier import Classifier


@dataclass
class Multinomial(Classifier):
    """`y = argmax_k (xᵀθ_k + z_k)` with Gumbel z. `hinge` puts the paper's multiclass hinge in its place."""

    hinge: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("model.hinge", self.hinge)

    def link(self, classes: int) -> Link:
        return Rivals() if self.hinge else Gumbel(classes)

    def names(self, design: Design) -> tuple[str, ...]:
        (data,) = design
        if len(data.levels) < 2:
            raise InputError(f"'{data.responses[0]}' has only one class, so there is nothing to tell apart.")
        return tuple(f"{level}:{name}" for level in data.levels[1:] for name in data.names)

    def notices(self, design: Design) -> list[str]:
        return [f"Each coefficient compares its class with the reference class '{design[0].levels[0]}'."]

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        problem = super()._problem(design, start)
        if self.hinge:
            problem.doubts.append(
                "model.hinge asks the true class to have the largest score with no noise. That is not the multinomial "
                "logit model, so its intervals are not calibrated. Use it to classify, or set model.hinge=false."
            )
        return problem
