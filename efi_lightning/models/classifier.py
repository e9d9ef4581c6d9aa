"""What the logistic and multinomial models share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.validation import check_flag, check_number
from efi_lightning.families import separation
from efi_lightning.families.classification.density import LogitDensity
from efi_lightning.families.classification.jeffreys import LogitTarget
from efi_lightning.families.classification.links import Link
from efi_lightning.families.classification.penalised import PenalisedProblem
from efi_lightning.families.classification.pilot import margins, maximise, separating_columns
from efi_lightning.families.classification.problem import ClassificationProblem, impute_labels
from efi_lightning.families.cone import cut_off
from efi_lightning.families.openings import open_ends
from efi_lightning.families.weighted import Separated
from efi_lightning.models.base import Model

MOST_COEFFICIENTS = 1000
QUICK_STEPS = 25  # Newton's method needs about ten, unless the coefficients are running off
UNIDENTIFIED = (
    "The labelled rows do not identify every coefficient. Check that each class and each category occurs "
    "among them, or add a penalty with model.ridge=1."
)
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
        likelihood = self._logit_density(data)
        target, point = LogitTarget(names, likelihood), maximise(likelihood, QUICK_STEPS)
        if point is None and not self.ridge and (columns := separating_columns(x, known, count, data.names)):
            return _separated(target, columns, data)
        if point is None and (point := maximise(likelihood, 8 * QUICK_STEPS)) is None:
            return Unsolvable(names, UNIDENTIFIED)
        kind = PenalisedProblem if self.ridge else ClassificationProblem
        problem = kind(names, data.x, classes, self.hinge_link(count), likelihood, point)
        problem.density = density = target.density(point)
        if self.ridge:
            problem.warnings.append(RIDGE_WARNING)
        else:
            few = separation.few_events(float(likelihood.labels.sum(1).min()), len(data.names))
            problem.prefers_exact = few or separation.far_from_normal(*density.lopsided)
        return problem


def _separated(target: LogitTarget, columns: list[str], data: Equation) -> Problem:
    density = target.density(torch.zeros(len(target.names), dtype=torch.float64))
    if not density.peak.converged:
        return Unsolvable(target.names, f"{separation.separated(columns)} {UNIDENTIFIED}")
    classes = data.y[:, 0].long()
    density, edges = cut_off(density, margins(data.x[classes >= 0].numpy(), classes[classes >= 0], len(data.levels)))
    last_words = [partial(impute_labels, data.x[classes < 0]), partial(open_ends, edges)]
    problem = Separated(target.names, density, separation.separated(columns), last_words, None)
    problem.warnings.append(f"{separation.separation_warning(columns)} To shrink it instead, set model.ridge=1.")
    return problem
