"""Mediation by linear equations."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.validation import check_flag
from efi_lightning.inference.regression.multivariate import correlated_noise, moments, one_by_one
from efi_lightning.inference.regression.pilot import LinearModel, RegressionFit, least_squares
from efi_lightning.inference.regression.problem import RegressionProblem
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.goodness import information, regression_log_likelihood
from efi_lightning.models.linear import Linear
from efi_lightning.models.paths import Paths

FINEST_LEVEL = 1000  # the minimax test is tried at the levels 1/2, 1/3, ..., 1/1000
PLAIN_CORRELATION = 3.0  # standard errors


@dataclass
class Mediation(Model):
    """`y ~ t + m + ...; m ~ t + ...`: the outcome's equation, then each mediator's, with normal errors.

    Mediators that have the same terms have correlated errors. Otherwise all errors are independent.

    Attributes:
        treatment: The treatment's term. By default, the first of the first mediator's equation.
        minimax: Also test the indirect effect by the minimax test of Miles and Chambaz.
    """

    treatment: str | None = None
    minimax: bool = False

    handles = frozenset({"weights"})
    counts_rows = True
    noise = Normal(0.0, 1.0)

    def __post_init__(self) -> None:
        check_flag("model.minimax", self.minimax)

    @property
    def reading(self) -> Reading:
        return Reading(equations=2, more_equations=True)

    def _roles(self, design: Design) -> tuple[str, str]:
        """The columns of the treatment and of the first mediator."""
        return Paths.of(design, self.treatment).treatment, design[1].responses[0]

    def names(self, design: Design) -> tuple[str, ...]:
        paths = Paths.of(design, self.treatment)
        if self.minimax and len(design) > 2:
            raise InputError("The minimax test is for one mediator. Set model.minimax=false.")
        # Mediators with the same terms share the first one's columns, and so its order of them.
        columns = [design[min(place, 1)] if _correlations(design) else data for place, data in enumerate(design)]
        inner = [
            f"{data.responses[0]}:{name}"
            for data, own in zip(design, columns, strict=True)
            for name in Linear().names((own,))[:-1]
        ]
        scales = [f"{data.responses[0]}:sigma" for data in design]
        return (*inner, *scales, *_correlations(design), *paths.effects(defaultdict(float)))

    def notices(self, design: Design) -> list[str]:
        paths = Paths.of(design, self.treatment)
        return [f"The effects are those of {paths.treatment} on {paths.outcome}, through {' and '.join(paths.causes)}."]

    def implied(self, design: Design, theta: Mapping[str, float]) -> dict[str, float]:
        return Paths.of(design, self.treatment).effects(theta)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return {
            f"{data.responses[0]}:{term}": tuple(f"{data.responses[0]}:{name}" for name in names)
            for data in design
            for term, names in data.terms.items()
            if term != "Intercept"
        }

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        names, fits = self.names(design), [least_squares(regression) for regression in _regressions(design)]
        sizes = [len(fit.coefficients) for fit in fits] if _correlations(design) else None
        derive = partial(_reported, names, sizes, Paths.of(design, self.treatment))
        problem = RegressionProblem(names, fits, self._noise(), derive)
        problem.warnings += [] if sizes else _dependence(design[1:], fits[1:])
        return problem

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """The outcome, given the mediators."""
        return Linear().predict(design[:1], _own(design[0], theta), kind, rng)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        return Linear().residuals(design[:1], _own(design[0], theta), rng)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """The outcome's R², and the likelihood of all the equations."""
        regressions = _regressions(design)
        size = sum(regression.x.shape[1] + 1 for regression in regressions)
        whole = information(sum(map(regression_log_likelihood, regressions)), size)
        return Linear().statistics(design[:1], _own(design[0], theta)) | whole

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        equations, rows = {data.responses[0]: data for data in design}, len(design[0].y)
        noise = {}
        if pairs := _correlations(design):
            together = correlated_noise([theta[name] for name in pairs], (rows, len(design) - 1), rng)
            noise = dict(zip(list(equations)[1:], together.T[:, None], strict=True))
        paths = Paths.of(design, self.treatment)
        for name in (*paths.causes, paths.outcome):
            data = equations[name]
            x = data.x.clone()
            for cause in set(data.names) & set(paths.causes):
                x[:, data.names.index(cause)] = equations[cause].y[:, 0]
            z = noise[name] if noise.get(name) is not None else self._noise().sample((1, rows), rng)
            y = Linear()._respond((replace(data, x=x),), z, single_draw(_own(data, theta)))
            equations[name] = replace(data, x=x, y=y.T)
        return tuple(equations.values())

    def tests(self, design: Design, theta: Mapping[str, np.ndarray]) -> dict[str, float]:
        if not self.minimax:
            return {}
        treatment, mediator = self._roles(design)
        paths = [theta[f"{mediator}:{treatment}"], theta[f"{design[0].responses[0]}:{mediator}"]]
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


def _correlations(design: Design) -> list[str]:
    """Their names, if the mediators have the same terms."""
    alike = all(set(data.names) == set(design[1].names) for data in design[1:])
    return [f"corr[{a.responses[0]},{b.responses[0]}]" for a, b in combinations(design[1:], 2) if alike]


def _regressions(design: Design) -> list[LinearModel]:
    if not _correlations(design):
        return [LinearModel.of(data) for data in design]
    y, names = torch.cat([data.y for data in design[1:]], dim=1), [data.responses[0] for data in design[1:]]
    return [LinearModel.of(design[0]), *one_by_one(design[1].x, y, names, design[1])]


def _reported(names: tuple[str, ...], sizes: list[int] | None, paths: Paths, theta: Tensor) -> Tensor:
    """`sizes` are those of the regressions, where the mediators' are each on those before it."""
    if sizes:
        outcome, *mediating, scales = theta.split([*sizes, len(sizes)], dim=-1)
        coefficients, spreads, correlations = moments(mediating, scales[..., 1:])
        theta = torch.cat([outcome, coefficients, scales[..., :1], spreads, correlations], dim=-1)
    effects = paths.effects(dict(zip(names, theta.unbind(-1), strict=False)))
    return torch.cat([theta, torch.stack(list(effects.values()), dim=-1)], dim=-1)


def _dependence(mediating: Design, fits: list[RegressionFit]) -> list[str]:
    return [
        f"The errors of '{one.responses[0]}' and '{other.responses[0]}' are correlated, and the model takes them as "
        "independent, so the interval of the whole indirect effect may be wrong. Give all mediators the same terms, "
        "which allows for it, or put one in the other's equation."
        for (one, first), (other, second) in combinations(zip(mediating, fits, strict=True), 2)
        if abs(float(first.latent @ second.latent)) > PLAIN_CORRELATION * math.sqrt(len(first.latent))
    ]
