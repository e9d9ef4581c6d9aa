"""Mediation by two linear equations."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.validation import check_flag
from efi_lightning.families.regression.pilot import least_squares
from efi_lightning.families.regression.problem import RegressionProblem
from efi_lightning.models.base import Model
from efi_lightning.models.linear import Linear

FINEST_LEVEL = 1000  # the minimax test is tried at the levels 1/2, 1/3, ..., 1/1000


@dataclass
class Mediation(Model):
    """`y ~ t + m + ...; m ~ t + ...`: the outcome's equation, then the mediator's, with independent normal errors.

    Attributes:
        treatment: The treatment's term. By default, the first of the mediator's equation.
        minimax: Also test the indirect effect by the minimax test of Miles and Chambaz.
    """

    treatment: str | None = None
    minimax: bool = False

    noise = Normal(0.0, 1.0)

    def __post_init__(self) -> None:
        check_flag("model.minimax", self.minimax)

    @property
    def reading(self) -> Reading:
        return Reading(equations=2)

    def _roles(self, design: Design) -> tuple[str, str]:
        """The columns of the treatment and of the mediator."""
        outcome, mediating = design
        mediator = mediating.responses[0]
        if mediator not in outcome.names:
            raise InputError(
                f"The mediator '{mediator}' must be a term of the first equation. "
                "Put the outcome's equation first, as in y ~ t + m; m ~ t."
            )
        terms = {term: columns for term, columns in mediating.terms.items() if columns != ("Intercept",)}
        term = next(iter(terms), "") if self.treatment is None else str(self.treatment)
        columns = terms.get(term, ())
        if len(columns) != 1 or columns[0] not in outcome.names:
            raise InputError(
                f"The treatment '{term}' must be a number or a two-level category that is a term of both equations. "
                "Name it with model.treatment."
            )
        for other in (*outcome.terms, *terms):
            for role in (term, mediator):
                if other not in (term, mediator) and re.search(rf"(?<![\w.]){re.escape(role)}(?![\w.(])", other):
                    raise InputError(
                        f"The term '{other}' involves '{role}', so the effects are not products of coefficients. "
                        "mediation needs the treatment and the mediator to enter once each, linearly."
                    )
        return columns[0], mediator

    def names(self, design: Design) -> tuple[str, ...]:
        self._roles(design)
        inner = [f"{data.responses[0]}:{name}" for data in design for name in Linear().names((data,))[:-1]]
        return (*inner, *(f"{data.responses[0]}:sigma" for data in design), "direct", "indirect", "total")

    def notices(self, design: Design) -> list[str]:
        treatment, mediator = self._roles(design)
        return [f"The effects are those of {treatment} on {design[0].responses[0]}, through {mediator}."]

    def _paths(self, design: Design) -> tuple[str, str, str]:
        """The coefficients treatment → outcome, treatment → mediator and mediator → outcome."""
        (treatment, mediator), outcome = self._roles(design), design[0].responses[0]
        return f"{outcome}:{treatment}", f"{mediator}:{treatment}", f"{outcome}:{mediator}"

    def implied(self, design: Design, theta: Mapping[str, float]) -> dict[str, float]:
        direct, first, second = (theta[path] for path in self._paths(design))
        return {"direct": direct, "indirect": first * second, "total": direct + first * second}

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        names = self.names(design)
        fits = [least_squares(data.x, data.y[:, 0], data.responses[0]) for data in design]
        paths = [names.index(path) for path in self._paths(design)]
        return RegressionProblem(names, fits, self._noise(), partial(_with_effects, paths))

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """The outcome, given the mediator."""
        return Linear().predict(design[:1], _own(design[0], theta), kind, rng)

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (mediating,) = Linear().simulate(design[1:], _own(design[1], theta), rng)
        x = design[0].x.clone()
        x[:, design[0].names.index(mediating.responses[0])] = mediating.y[:, 0]
        return (*Linear().simulate((replace(design[0], x=x),), _own(design[0], theta), rng), mediating)

    def tests(self, design: Design, theta: Mapping[str, np.ndarray]) -> dict[str, float]:
        if not self.minimax:
            return {}
        paths = [theta[path] for path in self._paths(design)[1:]]
        tails = [min(1.0, 2 * min(float(np.mean(path <= 0)), float(np.mean(path >= 0)))) for path in paths]
        return {"minimax": minimax_p_value(tails[0], tails[1])}


def minimax_rejects(first: float, second: float, alpha: float) -> bool:
    """Whether two two-sided tail probabilities fall in the same bin of width `alpha`."""
    last = math.ceil(1 / alpha - 1e-9) - 1
    return min(int(first / alpha), last) == min(int(second / alpha), last)


def minimax_p_value(first: float, second: float) -> float:
    """The share of levels at which the test does not reject, as its rejection regions are not nested."""
    levels = (np.arange(FINEST_LEVEL) + 0.5) / FINEST_LEVEL
    return float(np.mean([not minimax_rejects(first, second, level) for level in levels]))


def _own(data: Equation, theta: Mapping) -> dict:
    return {name: theta[f"{data.responses[0]}:{name}"] for name in (*data.names, "sigma")}


def _with_effects(paths: list[int], theta: Tensor) -> Tensor:
    direct, first, second = theta[..., paths].unbind(-1)
    return torch.cat([theta, torch.stack([direct, first * second, direct + first * second], dim=-1)], dim=-1)
