"""What the logistic and multinomial models share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.validation import check_flag, check_number
from efi_lightning.families.classification.density import LogitDensity
from efi_lightning.families.classification.links import Link, with_reference
from efi_lightning.families.classification.penalised import PenalisedProblem
from efi_lightning.families.classification.pilot import maximise, separating_columns
from efi_lightning.families.classification.problem import ClassificationProblem
from efi_lightning.models.base import Model, single_draw

MOST_COEFFICIENTS = 1000
QUICK_STEPS = 25  # Newton's method needs about ten, unless the coefficients are running off


@dataclass
class Classifier(Model):
    """Linear scores for each class but the first, which is the reference.

    Attributes:
        ridge: The precision of a normal penalty on each slope, per standard deviation of its column.
        semi_supervised: Keep the rows with no label. Their noise is imputed with the rest, and gives their labels.
    """

    ridge: float = 0.0
    semi_supervised: bool = False

    def __post_init__(self) -> None:
        check_number("model.ridge", self.ridge, least=0)
        check_flag("model.semi_supervised", self.semi_supervised)

    @property
    def reading(self) -> Reading:
        return Reading(left="classes", unlabelled=self.semi_supervised)

    def link(self, classes: int) -> Link:
        raise NotImplementedError

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), names = design, self.names(design)
        classes, count = data.y[:, 0].long(), len(data.levels)
        x, known = data.x[classes >= 0], classes[classes >= 0]
        if len(names) > MOST_COEFFICIENTS:
            raise InputError(
                f"{count} classes and {len(data.names)} columns make {len(names)} coefficients, and the limit is "
                f"{MOST_COEFFICIENTS}. Is '{data.responses[0]}' really a class?"
            )
        if len(x) <= len(data.names):
            raise InputError(f"There are {len(x)} labelled rows for {len(data.names)} columns. More rows are needed.")
        # The rows without a label share the basis, which a ridge needs when the labelled ones leave a column flat.
        whitening = torch.linalg.inv(torch.linalg.qr(data.x, mode="r").R).T
        penalty = (whitening * (self.ridge * data.x.var(0))) @ whitening.T
        density = LogitDensity(
            whitening @ x.T,
            (known == torch.arange(count)[:, None]).double(),
            torch.block_diag(*[whitening] * (count - 1)),
            torch.block_diag(*[penalty] * (count - 1)),
        )
        point = maximise(density, QUICK_STEPS)
        if point is None and not self.ridge and (columns := separating_columns(x, known, count, data.names)):
            return Unsolvable(
                names,
                f"The classes are separated by {', '.join(columns)}: the larger those coefficients, the better the "
                "fit, so the data put no bound on them. Add a penalty with model.ridge=1, or drop those columns.",
            )
        if point is None and (point := maximise(density, 8 * QUICK_STEPS)) is None:
            return Unsolvable(
                names,
                "The labelled rows do not identify every coefficient. Check that each class and each category occurs "
                "among them, or add a penalty with model.ridge=1.",
            )
        kind = PenalisedProblem if self.ridge else ClassificationProblem
        problem = kind(names, data.x, classes, self.link(count), density, point)
        if self.ridge:
            problem.warnings.append(
                "The ridge pulls the slopes towards zero, so the intervals describe the penalised fit. "
                "They cover the true slopes only if those are small."
            )
        return problem

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """Class probabilities: (draw, row, class)."""
        coefficients = torch.stack([theta[name] for name in self.names(design)], dim=-1)
        scores = coefficients.unflatten(-1, (-1, len(design[0].names))) @ design[0].x.T
        return torch.softmax(with_reference(scores), dim=1).mT

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (data,) = design
        chances = self.predict(design, single_draw(theta), "mean", rng)[0]
        drawn = (chances.log() + torch.as_tensor(rng.gumbel(size=chances.shape))).argmax(-1, keepdim=True)
        return (replace(data, y=torch.where(data.y < 0, data.y, drawn)),)
