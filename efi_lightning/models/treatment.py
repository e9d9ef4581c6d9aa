"""The effect of a binary treatment, with confounders of unknown form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.suggest import quoted
from efi_lightning.inference.networks.drawn import Drawn
from efi_lightning.inference.networks.pictures import along_each
from efi_lightning.inference.networks.treatment import ARMS, treatment
from efi_lightning.models.unknown import Theta, UnknownFunction, fresh_noise

_SHAPE = "model=treatment needs the treatment first and then the covariates, as in y ~ treated + net(age, weight)."


@dataclass
class Treatment(UnknownFunction):
    """`y(t) = net_t(covariates) + σ_t z_t`. The first term is t, and all the others are covariates."""

    handles = frozenset({"net"})
    kinds = ("mean", "observation", "effect", "individual_effect")

    @property
    def reading(self) -> Reading:
        return Reading(treatment=True)

    def names(self, design: Design) -> tuple[str, ...]:
        return "ate", "sigma"

    def notices(self, design: Design) -> list[str]:
        name, given, _ = _split(design[0])
        return [
            f"ate is the average effect of {name} = {given.max():g} against {given.min():g}. It is a causal effect "
            "only if the covariates hold every confounder."
        ]

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,) = design
        name, given, net = _split(data)
        if (count := len(given.unique())) != 2:
            raise InputError(
                f"The treatment is the first term, {quoted(name)}, and must have two values, not {count:,}. For a "
                "dose, use y ~ dose + net(...) with model=linear."
            )
        problem = treatment(self.names(design), data.responses[0], data.y[:, 0], given, net)
        if len(data.y.unique()) == 2:
            problem.warnings.append(
                f"{quoted(data.responses[0])} has two values, so ate is a difference of proportions. Intervals for an "
                "observation or for an individual's effect assume normal noise, and have no meaning here."
            )
        return problem

    def _functions(self, data: Equation, theta: Theta) -> list[tuple[Drawn, Equation]]:
        return [(Drawn(theta, arm), _split(data)[2]) for arm in ARMS]

    def _arms(self, data: Equation, theta: Theta) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each arm: the mean (draw, row), the noise's sd (draw, 1), and which rows are in it."""
        return [
            (drawn(net), (theta["sigma"] * drawn.frame.noise)[:, None], _split(data)[1] == drawn.frame.arm[0])
            for drawn, net in self._functions(data, theta)
        ]

    def _law(self, data: Equation, theta: Theta) -> tuple[Tensor, Tensor]:
        (mean, sd, untreated), (treated_mean, treated_sd, treated) = self._arms(data, theta)
        mean = torch.where(treated, treated_mean, mean).masked_fill_(~(treated | untreated), torch.nan)
        return mean, torch.where(treated, treated_sd, sd)

    def predict(self, design: Design, theta: Theta, kind: str, rng: np.random.Generator) -> Tensor:
        if kind in ("mean", "observation"):
            return super().predict(design, theta, kind, rng)
        y = design[0].y[:, 0]
        without, under = (
            mean if kind == "effect" else torch.where(rows & y.isfinite(), y, mean + sd * fresh_noise(mean, rng))
            for mean, sd, rows in self._arms(design[0], theta)
        )
        return under - without

    def cautions(self, design: Design, theta: Theta, kind: str) -> list[str]:
        name, given, _ = _split(design[0])
        if kind in ("mean", "observation") and len(given) and given.isnan().all():
            raise InputError(f"kind={kind!r} needs the treatment, {quoted(name)}. Add it, or use kind='effect'.")
        assumption = (
            "An individual's effect assumes that their noises with and without treatment are independent, which no "
            "data can show."
        )
        return super().cautions(design, theta, kind) + [assumption] * (kind == "individual_effect")

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return {}

    def pictures(self, design: Design, theta: Theta, level: float) -> list[Picture]:
        (without, net), (under, _) = self._functions(design[0], theta)
        label = f"mean effect on {design[0].responses[0]}"
        return along_each("effect", label, net, lambda rows: under(rows) - without(rows), level)


def _split(data: Equation) -> tuple[str, Tensor, Equation]:
    """The treatment's name and values, and the covariates, whether they were written inside net(...) or beside it."""
    terms = {term: names for term, names in data.terms.items() if term != "Intercept"}
    if not terms or (len(terms) == 1 and data.net is None):
        raise InputError(_SHAPE)
    first = next(iter(terms))
    name, *more = terms.pop(first)
    if more:
        raise InputError(f"The treatment, {quoted(first)}, must have two levels, and the formula an intercept.")
    names = [name for columns in terms.values() for name in columns]
    net = Equation((), data.y[:, :0], tuple(names), data.x[:, [data.names.index(name) for name in names]], terms=terms)
    if (inner := data.net) is not None:
        net = replace(
            inner, names=net.names + inner.names, x=torch.cat([net.x, inner.x], 1), terms={**terms, **inner.terms}
        )
    if any(first in term.split(":") for term in net.terms):
        raise InputError(
            f"{quoted(first)} is the treatment, so leave it out of the other terms. Its effect may vary with them all."
        )
    return name, data.x[:, data.names.index(name)], net
