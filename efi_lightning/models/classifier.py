"""What the logistic and multinomial models share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.core.validation import check_flag, check_number
from efi_lightning.inference.classification.density import LogitDensity
from efi_lightning.inference.classification.links import Link
from efi_lightning.inference.classification.penalised import PenalisedProblem
from efi_lightning.inference.classification.pilot import maximise
from efi_lightning.inference.classification.problem import IMPUTING_DRAWS, ClassificationProblem
from efi_lightning.inference.pipeline import problem_of
from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.target.linear import LinearRegression
from efi_lightning.inference.target.regression import Regression
from efi_lightning.models.law_model import LawModel, jumps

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
class Classifier(LawModel):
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

    def likelihood(self, design: Design) -> Regression:
        (data,) = design
        likelihood = super().likelihood((data.take(data.y[:, 0] >= 0),) if self.semi_supervised else design)
        if self.ridge:
            if not isinstance(likelihood, LinearRegression) or data.fixed:
                raise InputError("model.ridge shrinks every slope of a right side of terms. Here, set it to 0.")
            times = None if data.frequencies is None else data.frequencies.long()
            spread = torch.stack([column.cov(fweights=times) for column in data.x.T])
            likelihood.penalty = (self.ridge * spread).repeat(len(likelihood.names) // likelihood.columns)
        return likelihood

    def _has_hinge(self, data: Equation) -> bool:
        """Whether the engine can take the paper's own form."""
        return data.mean is None and not data.features

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), last_words = design, []
        if (unlabelled := data.y[:, 0] < 0).any():
            if data.mean is None and not self._identified(data):
                return Unsolvable(self.names(design), UNIDENTIFIED)
            last_words.append(partial(self._impute, data.take(unlabelled)))
        engine = partial(self._hinge_problem, data) if self._has_hinge(data) else None
        problem = problem_of(self.likelihood(design), start, data.bounds, jumps(data), last_words, engine)
        if self.ridge:
            problem.warnings.append(RIDGE_WARNING)
        elif isinstance(problem, ExactOnly) and data.mean is None:
            problem.warnings[-1] += RIDGE_CURE
        return problem

    def _hinge_problem(self, data: Equation, mode: Mode) -> Problem:
        """The engine's problem. The density's mode is its pilot where the likelihood's own is hard to find."""
        density, kind = self._logit_density(data), PenalisedProblem if self.ridge else ClassificationProblem
        link, classes, point = self.hinge_link(len(data.levels)), data.y[:, 0].long(), maximise(density, STEPS)
        return kind(
            self.names((data,)), data.x, classes, link, density, density.points(mode.free) if point is None else point
        )

    def _impute(self, unlabelled: Equation, outcome: Outcome) -> None:
        draws = torch.as_tensor(outcome.draws).flatten(0, 1)
        theta = dict(zip(outcome.names, draws[:: max(1, len(draws) // IMPUTING_DRAWS)].T, strict=True))
        theta |= {name: torch.full_like(theta[outcome.names[0]], value) for name, value in unlabelled.fixed.items()}
        outcome.imputed = self.predict((unlabelled,), theta, "mean", np.random.default_rng(0)).mean(0).numpy()

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return {} if self.ridge else super().statistics(design, theta)
