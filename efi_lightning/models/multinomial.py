"""Multinomial logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from efi_lightning.core.design import Design, Equation, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.core.validation import check_flag
from efi_lightning.inference.classification.links import Gumbel, Link, Rivals
from efi_lightning.inference.laws.categorical import Categorical
from efi_lightning.inference.predictors.mean import WHOLE
from efi_lightning.inference.target.linear import Classes
from efi_lightning.inference.target.regression import Regression
from efi_lightning.models.classifier import Classifier
from efi_lightning.models.law_model import prefixed, ratios_of

MOST_COEFFICIENTS = 1000  # more are nearly always a response that is no class, such as an id


@dataclass
class Multinomial(Classifier):
    """`y = argmax_k (xᵀθ_k + z_k)` with Gumbel z. `hinge` puts the paper's multiclass hinge in its place."""

    hinge: bool = False

    handles = frozenset()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("model.hinge", self.hinge)

    def hinge_link(self, classes: int) -> Link:
        return Rivals() if self.hinge else Gumbel(classes)

    def response_law(self, design: Design) -> Categorical:
        (data,) = design
        if len(data.levels) < 2:
            raise InputError(f"'{data.responses[0]}' has only one class, so there is nothing to tell apart.")
        if (count := (len(data.levels) - 1) * len(data.names)) > MOST_COEFFICIENTS:
            raise InputError(
                f"{len(data.levels)} classes and {len(data.names)} columns make {count} coefficients, and the limit is "
                f"{MOST_COEFFICIENTS}. Is '{data.responses[0]}' really a class?"
            )
        return Categorical(data.levels)

    def mean_names(self, design: Design) -> tuple[str, ...]:
        self.response_law(design)  # It refuses a response that does not suit it.
        return prefixed(design[0].levels[1], design[0].names)

    def formulas(self, design: Design) -> Mapping[str, Equation]:
        return dict.fromkeys(design[0].levels[2:], replace(design[0], levels=()))

    def groups(self, design: Design) -> tuple[Grouping, ...]:
        """Each class has effects of its own. They are correlated, or the fit would depend on the reference class."""
        classes = design[0].levels[1:]
        return tuple(
            replace(
                group,
                names=tuple(name for level in classes for name in prefixed(level, group.names)),
                x=group.x.repeat(1, len(classes)),
                parameters=tuple(level for level in (WHOLE, *classes[1:]) for _ in group.names),
            )
            for group in design[0].groups
        )

    def notices(self, design: Design) -> list[str]:
        return [f"Each coefficient compares its class with the reference class '{design[0].levels[0]}'."]

    def likelihood(self, design: Design) -> Regression:
        plain = super().likelihood(design)
        if design[0].fixed or not plain.spans:
            return plain
        shared = Classes(plain.names, plain.table, plain.law, plain.mean, plain.spans)
        shared.penalty = getattr(plain, "penalty", None)
        return shared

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

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return {} if self.hinge else super().statistics(design, theta)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        (data,) = design
        return {
            term: tuple(name for level in data.levels[1:] for name in prefixed(level, columns))
            for term, columns in data.terms.items()
        }

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return ratios_of(self.names(design), {"odds ratio": "{}"})
