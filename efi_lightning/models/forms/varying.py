"""Weights, and formulas such as `sigma ~ x`, for any model that has a `generate`.

Both become more columns of an ordinary equation, which `inference.equation` then fits.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from efi_lightning.core.density import Density
from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.equation import Named
from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import bijection
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.suggest import listing, nearest
from efi_lightning.exact.sampling import sample_exact
from efi_lightning.models.additive import AdditiveModel
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.goodness import explained
from efi_lightning.models.law_model import prefixed

ORDER = 30
# No column of a design can have these names.
SPREAD, OFFSET = "1/√weights", "+offset"
_ENDS = ("lower_bound", "upper_bound")


def adapt(model: Model, design: Design) -> Model | None:
    if len(design) > 1 or not model._generates(design) or model.names(design) != tuple(model.bind(design).parameters):
        return None
    return Varying(model)


class Widened(Model):
    """The equation of a bound model, on the columns that `widened` gives.

    A parameter with a formula is its linear predictor, mapped into the parameter's range: by exp, if that is positive.
    """

    def __init__(self, bound: Model, data: Equation) -> None:
        self.bound, self.noise, self.columns = bound, bound.noise, data.names
        for name in data.submodels.keys() - bound.parameters.keys():
            raise InputError(
                f"'{name}' has a formula of its own, but is not a parameter of this model."
                f"{nearest(name, bound.parameters)} The parameters are: {listing(bound.parameters)}."
            )
        self.formulas = {name: prefixed(name, own.names) for name, own in data.submodels.items()}
        self.links = {name: bijection(bound.parameters[name]) for name in self.formulas}
        self.parameters = {}
        for name, constraint in bound.parameters.items():
            more = dict.fromkeys(self.formulas[name], constraints.real) if name in self.formulas else {name: constraint}
            self.parameters |= more

    def generate(self, x: Mapping[str, Tensor], z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        values = [
            self.links[name](sum(theta[part] * x[part] for part in self.formulas[name]))
            if name in self.formulas
            else theta[name]
            for name in self.bound.parameters
        ]
        response = self.bound.generate(
            Named("the column", self.columns, [x[name] for name in self.columns]),
            z * x[SPREAD] if SPREAD in x else z,
            Named("the parameter", list(self.bound.parameters), values),
        )
        return response + x[OFFSET] if OFFSET in x else response


class AdditiveWidened(Widened, AdditiveModel):
    def _goodness(self, design: Design, best: Mapping[str, Tensor], log_likelihood: float) -> dict[str, float]:
        (data,) = design
        y, size = data.y[:, 0], sum(name.partition(":")[0] != "sigma" for name in best)
        weights = data.x[:, data.names.index(SPREAD)] ** -2 if SPREAD in data.names else None
        share = explained(y, y - self._mean(design, {**single_draw(data.fixed), **best}, (1, len(y)))[0], weights, size)
        return share | Model._goodness(self, design, best, log_likelihood)


def widened(design: Design) -> Design:
    """The design with its weights, its offset and its parameters' columns moved into x."""
    (data,) = design
    columns = {} if data.weights is None else {SPREAD: data.weights.rsqrt()}
    columns |= {} if data.offset is None else {OFFSET: data.offset}
    for name, own in data.submodels.items():
        columns |= dict(zip(prefixed(name, own.names), own.x.T, strict=True))
    x = torch.column_stack([data.x, *columns.values()])
    return (replace(data, names=(*data.names, *columns), x=x, weights=None, offset=None, submodels={}),)


def _typical(density: Density) -> np.ndarray:
    """The pilot's parameters, or the median of a few draws where the density has only samplers."""
    if hasattr(density, "covariance"):
        return density.parameters(torch.zeros_like(density.covariance[:1]))[0].numpy()
    return np.median(sample_exact(density, np.random.default_rng(0), 1, 20, 20).draws, axis=(0, 1))


class Varying(Model):
    """Hands each question to the `Widened` equation."""

    def __init__(self, model: Model) -> None:
        self.model, self.noise, self.additive = model, model.noise, isinstance(model, AdditiveModel)
        # Dividing z by √w scales the variance only where the noise is spread over the whole line.
        weighted = ["weights"] * (model._noise().law.support is constraints.real)
        self.handles = frozenset(["submodels", *weighted, *["offset"] * self.additive])

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(design, self.handles | besides)

    def bind(self, design: Design) -> Widened:
        return (AdditiveWidened if self.additive else Widened)(self.model.bind(design), design[0])

    def notices(self, design: Design) -> list[str]:
        space = self.model.bind(design).parameters
        ends = {name: sum(hasattr(space.get(name), end) for end in _ENDS) for name in design[0].submodels}
        return self.model.notices(design) + [
            f"The coefficients of {name} are on the {'logit' if count == 2 else 'log'} scale."
            for name, count in ends.items()
            if count
        ]

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        own = design[0].submodels
        terms = {
            f"{name}:{term}": prefixed(name, columns)
            for name in own
            for term, columns in own[name].terms.items()
            if term != "Intercept"
        }
        return super().term_parameters(design) | terms

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        return self.bind(design)._problem(widened(design), self._start(design, start) | dict(start))

    def _start(self, design: Design, start: Mapping[str, float]) -> dict[str, float]:
        """The fit in which no parameter varies. From a blind start, exp of a linear predictor is apt to overflow."""
        (data,), bound = design, self.bind(design)
        if not data.submodels:
            return {}
        plain: Design = (replace(data, submodels={}),)
        model = self.model if data.features - {"submodels", "fixed"} <= self.model.handles else self
        problem = model._problem(plain, {name: start[name] for name in start.keys() & set(model.names(plain))})
        if problem.density is None:
            return {}
        origin = _typical(problem.density)
        values = dict(zip(problem.names, origin.tolist(), strict=True))
        for name, own in data.submodels.items():
            level = bound.links[name].inv(torch.tensor(values.pop(name), dtype=torch.float64))
            coefficients = np.linalg.lstsq(own.x.numpy(), np.full(len(own.x), float(level)))[0]
            values |= dict(zip(bound.formulas[name], coefficients.tolist(), strict=True))
        return values

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        return self.bind(design).predict(widened(design), theta, kind, rng)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        return self.bind(design).residuals(widened(design), theta, rng)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return self.bind(design).statistics(widened(design), theta)
