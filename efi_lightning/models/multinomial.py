"""Multinomial logistic regression."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.validation import check_flag
from efi_lightning.families.classification.links import Gumbel, Link, Rivals, with_reference
from efi_lightning.families.ranges.laws import draw_scores
from efi_lightning.models.base import single_draw
from efi_lightning.models.classifier import Classifier
from efi_lightning.models.ranged import best_fit, ratios_of


@dataclass
class Multinomial(Classifier):
    """`y = argmax_k (xᵀθ_k + z_k)` with Gumbel z. `hinge` puts the paper's multiclass hinge in its place."""

    hinge: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("model.hinge", self.hinge)

    def hinge_link(self, classes: int) -> Link:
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
            if isinstance(problem, ExactOnly):
                return Unsolvable(problem.names, f"{problem.prefers_exact} Set model.hinge=false, or model.ridge=1.")
            problem.density = problem.prefers_exact = None  # The exact method knows only the logit model.
            problem.doubts.append(
                "model.hinge asks the true class to have the largest score with no noise. That is not the multinomial "
                "logit model, so its intervals are not calibrated. Use it to classify, or set model.hinge=false."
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

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        """The score is drawn within the class's share of the unit interval, with the classes in their order."""
        y, chances = design[0].y[:, 0], self.predict(design, theta, "mean", rng)[0]
        edges = torch.nn.functional.pad(chances.cumsum(-1).clamp(max=1), (1, 0))
        low, high = torch.special.ndtri(edges.gather(1, y.long().clamp(min=0)[:, None] + torch.arange(2))).T
        scores = draw_scores(low, high, torch.as_tensor(rng.random(len(y)))).masked_fill(y < 0, math.nan)
        fitted = chances[:, 1] if chances.shape[1] == 2 else torch.full_like(y, math.nan)
        return Residuals(fitted.numpy(), (y - fitted).masked_fill(y < 0, math.nan).numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        if self.ridge or self.hinge:
            return {}
        likelihood = self._logit_density(design[0])
        point = likelihood.points(torch.cat([theta[name] for name in self.names(design)]))
        return best_fit(likelihood.log_prob, likelihood.rows, point, torch.eye(len(point), dtype=torch.float64))

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        (data,) = design
        return {
            term: tuple(f"{level}:{column}" for level in data.levels[1:] for column in columns)
            for term, columns in data.terms.items()
        }

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return ratios_of(self.names(design), {"odds ratio": "{}"})
