"""Logistic regression, with its other links and with successes out of several trials."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.validation import check_choice
from efi_lightning.inference.classification.links import Binary, Link
from efi_lightning.inference.classification.problem import IMPUTING_DRAWS
from efi_lightning.inference.laws.counts import Binomial
from efi_lightning.inference.problems import Separated
from efi_lightning.inference.target.density import Peak
from efi_lightning.inference.target.likelihood import Curve
from efi_lightning.inference.target.linear import LinearRegression
from efi_lightning.models.classifier import RIDGE_CURE, RIDGE_WARNING, UNIDENTIFIED, Classifier
from efi_lightning.models.ranged import Ranged, scale_notice

RATIOS = {"logit": {"odds ratio": "{}"}, "probit": {}, "cloglog": {"hazard ratio": "{}"}, "identity": {}}


@dataclass
class Logistic(Ranged, Classifier):
    """`y = 1` when `z < xᵀθ`, where z has the law of the `link`.

    `success` is the class that counts as 1: by default the later.
    """

    success: str | None = None
    link: str = "logit"

    handles = frozenset({"offset", "trials"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("model.link", self.link, tuple(RATIOS))

    @property
    def reading(self) -> Reading:
        last = None if self.success is None else str(self.success)
        return replace(super().reading, last_level=last, binary=True, right="either")

    def hinge_link(self, classes: int) -> Link:
        return Binary()

    def response_law(self, design: Design) -> Binomial:
        return Binomial(self.link)

    def names(self, design: Design) -> tuple[str, ...]:
        (data,) = design
        if data.trials is None and len(data.levels) != 2:
            raise InputError(
                f"logistic needs a response with two classes, and '{data.responses[0]}' has {len(data.levels)}: "
                f"{', '.join(data.levels[:8])}." + " Use model=multinomial." * (len(data.levels) > 2)
            )
        return super().names(design)

    def notices(self, design: Design) -> list[str]:
        (data,), scale = design, scale_notice(design[0], self.link, "probability")
        if data.trials is not None:
            return scale
        return [
            f"Modelling the probability that {data.responses[0]} is '{data.levels[-1]}' and not '{data.levels[0]}'. "
            "Choose the other with model.success.",
            *scale,
        ]

    def _likelihood(self, design: Design) -> LinearRegression | Curve:
        (data,) = design
        likelihood = super()._likelihood((data.take(data.y[:, 0] >= 0),) if self.semi_supervised else design)
        if self.ridge:
            if isinstance(likelihood, Curve):
                raise InputError(
                    "model.ridge shrinks the slopes of terms, and a nonlinear formula has none. Set it to 0."
                )
            likelihood.penalty = self.ridge * data.x.var(0)
        return likelihood

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), last_words, engine = design, [], None
        if (unlabelled := data.y[:, 0] < 0).any():
            if data.mean is None and not self._identified(data):
                return Unsolvable(self.names(design), UNIDENTIFIED)
            last_words.append(partial(self._impute, data.take(unlabelled)))
        if self.link == "logit" and data.mean is None and not data.features:
            engine = partial(self._at_peak, data)  # the paper's own hinge
        problem = self._problem_of(self._likelihood(design), data, start, last_words, engine)
        if self.ridge:
            problem.warnings.append(RIDGE_WARNING)
        elif isinstance(problem, Separated) and data.mean is None:
            problem.warnings[-1] += RIDGE_CURE
        return problem

    def _at_peak(self, data: Equation, peak: Peak) -> Problem:
        likelihood = self._logit_density(data)
        return self._hinge_problem(data, likelihood, likelihood.points(peak.free))

    def _impute(self, unlabelled: Equation, outcome: Outcome) -> None:
        draws = torch.as_tensor(outcome.draws).flatten(0, 1)
        theta = dict(zip(outcome.names, draws[:: max(1, len(draws) // IMPUTING_DRAWS)].T, strict=True))
        outcome.imputed = self.predict((unlabelled,), theta, "mean", np.random.default_rng(0)).mean(0).numpy()

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """The chances of both classes, (draw, row, class). For trials, that of a success, or a count of them."""
        values = super().predict(design, theta, kind, rng)
        return torch.stack([1 - values, values], dim=-1) if design[0].levels else values

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return {} if self.ridge else super().statistics(design, theta)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, RATIOS[self.link])
