"""Multinomial logistic regression."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.validation import check_flag
from efi_lightning.inference.boundary import separation
from efi_lightning.inference.boundary.cone import find_cone
from efi_lightning.inference.boundary.openings import open_ends
from efi_lightning.inference.classification.jeffreys import LogitTarget
from efi_lightning.inference.classification.links import Gumbel, Link, Rivals, with_reference
from efi_lightning.inference.classification.pilot import margins, maximise
from efi_lightning.inference.classification.problem import impute_labels
from efi_lightning.inference.crowding import warn_of_drift
from efi_lightning.inference.engine.ranges import score_quantiles
from efi_lightning.inference.laws.base import draw_scores
from efi_lightning.inference.problems import Concluding, Deferred, Separated
from efi_lightning.models.base import single_draw
from efi_lightning.models.classifier import RIDGE_CURE, RIDGE_WARNING, STEPS, UNIDENTIFIED, Classifier
from efi_lightning.models.ranged import best_fit, ratios_of

MOST_COEFFICIENTS = 1000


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
        problem = self._logit_problem(design[0])
        if self.hinge:
            if isinstance(problem, ExactOnly):
                return Unsolvable(problem.names, f"{problem.prefers_exact} Set model.hinge=false, or model.ridge=1.")
            problem.density = problem.prefers_exact = None  # The exact method knows only the logit model.
            problem.doubts.append(
                "model.hinge asks the true class to have the largest score with no noise. That is not the multinomial "
                "logit model, so its intervals are not calibrated. Use it to classify, or set model.hinge=false."
            )
        return problem

    def _logit_problem(self, data: Equation) -> Problem:
        names, classes, count = self.names((data,)), data.y[:, 0].long(), len(data.levels)
        if len(names) > MOST_COEFFICIENTS:
            raise InputError(
                f"{count} classes and {len(data.names)} columns make {len(names)} coefficients, and the limit is "
                f"{MOST_COEFFICIENTS}. Is '{data.responses[0]}' really a class?"
            )
        if not self._identified(data):
            return Unsolvable(names, UNIDENTIFIED)
        likelihood, known, cone = self._logit_density(data), classes[classes >= 0], None
        point = maximise(likelihood, STEPS)
        if point is None and not self.ridge:
            cone = find_cone(margins(data.x[classes >= 0].numpy(), known, count))
        density = LogitTarget(names, likelihood).density(data.x.new_zeros(len(names)) if point is None else point)
        if not density.peak.converged:
            return Unsolvable(names, UNIDENTIFIED)
        problem: Concluding
        if cone:
            used = np.asarray(cone.used.reshape(count - 1, -1).any(0))
            columns = separation.culprits(data.x.numpy(), used, data.names)
            problem = Separated(names, cone.cut(density), separation.separated(columns))
            problem.warnings.append(separation.separation_warning(columns) + RIDGE_CURE)
        else:
            problem = Deferred(density, partial(self._hinge_problem, data, likelihood, density.peak.free))
            problem.warnings += [RIDGE_WARNING] * bool(self.ridge)
            if not self.ridge:
                few = separation.few_events(float(likelihood.labels.sum(1).min()), len(data.names))
                problem.prefers_exact = few or separation.far_from_normal(*density.lopsided)
        problem.noise = score_quantiles(*_score_ranges(likelihood.log_chances(density.peak.free).exp().T, known))
        problem.last_words = [
            partial(impute_labels, data.x[classes < 0]),
            partial(open_ends, cone.edges() if cone else []),
        ]
        if not self.ridge and not self.hinge:
            peak = density.target.constrain(density.peak.free).numpy()
            problem.last_words = [partial(warn_of_drift, peak), *problem.last_words]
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
        y, chances = design[0].y[:, 0], self.predict(design, theta, "mean", rng)[0]
        low, high = _score_ranges(chances, y.long().clamp(min=0))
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


def _score_ranges(chances: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    """The normal scores of each class's share of the unit interval, with the classes in their order."""
    edges = torch.nn.functional.pad(chances.cumsum(-1).clamp(max=1), (1, 0))
    low, high = torch.special.ndtri(edges.gather(1, classes[:, None] + torch.arange(2))).T
    return low, high
