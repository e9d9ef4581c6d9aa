"""What the logistic and multinomial models share."""

from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_flag, check_number
from efi_lightning.inference.classification.density import LogitDensity
from efi_lightning.inference.classification.links import Link
from efi_lightning.inference.classification.penalised import PenalisedProblem
from efi_lightning.inference.classification.pilot import maximise
from efi_lightning.inference.classification.problem import ClassificationProblem
from efi_lightning.models.base import Model

STEPS = 25  # Newton's method needs about ten, unless the coefficients are running off
UNIDENTIFIED = (
    "The labelled rows do not identify every coefficient. Check that each class and each category occurs "
    "among them, or add a penalty with model.ridge=1."
)
RIDGE_CURE = " To shrink it instead, set model.ridge=1."
RIDGE_WARNING = (
    "The ridge pulls the slopes towards zero, so the intervals describe the penalised fit. "
    "They cover the true slopes only if those are small."
)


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

    def hinge_link(self, classes: int) -> Link:
        raise NotImplementedError

    def _logit_density(self, data: Equation) -> LogitDensity:
        classes, count = data.y[:, 0].long(), len(data.levels)
        # The rows without a label share the basis, which a ridge needs when the labelled ones leave a column flat.
        whitening = torch.linalg.inv(torch.linalg.qr(data.x, mode="r").R).T
        penalty = (whitening * (self.ridge * data.x.var(0))) @ whitening.T
        return LogitDensity(
            whitening @ data.x[classes >= 0].T,
            (classes[classes >= 0] == torch.arange(count)[:, None]).double(),
            torch.block_diag(*[whitening] * (count - 1)),
            torch.block_diag(*[penalty] * (count - 1)),
        )

    def _identified(self, data: Equation) -> bool:
        """Whether the labelled rows settle every coefficient."""
        x = data.x[data.y[:, 0] >= 0]
        if len(x) <= len(data.names):
            raise InputError(f"There are {len(x)} labelled rows for {len(data.names)} columns. More rows are needed.")
        return bool(self.ridge) or torch.linalg.matrix_rank(x / data.x.norm(dim=0)).item() == len(data.names)

    def _hinge_problem(self, data: Equation, likelihood: LogitDensity, peak: Tensor) -> Problem:
        """The engine's problem. `peak`, the density's, is its pilot where the likelihood's own is hard to find."""
        kind, point = PenalisedProblem if self.ridge else ClassificationProblem, maximise(likelihood, STEPS)
        link, classes = self.hinge_link(len(data.levels)), data.y[:, 0].long()
        return kind(self.names((data,)), data.x, classes, link, likelihood, peak if point is None else point)
