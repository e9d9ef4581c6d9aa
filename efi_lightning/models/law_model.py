"""A model that is a law of the response, and a predictor for each of the law's parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.suggest import listing
from efi_lightning.inference.laws.base import Law, draw_scores
from efi_lightning.inference.laws.truncated import truncated
from efi_lightning.inference.pipeline import problem_of
from efi_lightning.inference.predictors.mean import WHOLE, Curve, Line
from efi_lightning.inference.search.first_guess import start_at
from efi_lightning.inference.target.base import Target
from efi_lightning.inference.target.likelihood import Table
from efi_lightning.inference.target.linear import LinearRegression
from efi_lightning.inference.target.regression import Regression
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.censoring import recorded_like
from efi_lightning.models.goodness import information

SHIFT = "__shift__"  # in `theta`, before a parameter's name: (draw, row), what random effects add to that parameter
LIKELIHOOD_STEPS = 25  # enough to come within rounding of a maximum that lies at infinity


class LawModel(Model):
    """The parameters are the predictor's, and then the law's own, each of which may have a formula.

    A subclass says how its formula is read, and gives `response_law`.
    """

    handles = frozenset({"offset", "limits", "window", "submodels"})
    counts_rows = True

    def response_law(self, design: Design) -> Law:
        raise NotImplementedError

    def as_law(self) -> "LawModel":
        return self

    def mean_names(self, design: Design) -> tuple[str, ...]:
        """The predictor's parameters."""
        return design[0].names if design[0].mean is None else design[0].unknowns

    def formulas(self, design: Design) -> Mapping[str, Equation]:
        """Those of the law's own parameters."""
        return design[0].submodels

    def groups(self, design: Design) -> tuple[Grouping, ...]:
        """The group terms, each with the parameters that its effects belong to."""
        return design[0].groups

    def _law_names(self, design: Design) -> dict[str, tuple[str, ...]]:
        """For each of the law's own parameters, itself or its formula's coefficients."""
        names, formulas = self.response_law(design).names, self.formulas(design)
        for name, own in formulas.items():
            if name not in names:
                others = f"Its own are {listing(names)}." if names else "It has none of its own."
                cure = " For counts that vary more than Poisson's, use model=negative_binomial."
                cure *= self.reading.left == "counts" and "shape" not in names
                raise InputError(f"'{name}' has a formula, but is not a parameter of this model's law. {others}{cure}")
            if own.net is not None:
                raise InputError(f"The formula of '{name}' cannot hold net(...) here.")
        return {name: _coefficients(name, formulas[name]) if name in formulas else (name,) for name in names}

    def names(self, design: Design) -> tuple[str, ...]:
        own, others = self.mean_names(design), self._law_names(design)
        for name in set(own) & set(others):
            raise InputError(f"'{name}' is a parameter of this model. Rename it, or write I({name}) for a column.")
        return own + tuple(name for names in others.values() for name in names)

    def ranges(self, design: Design) -> dict[str, tuple[float, float]]:
        law = self.response_law(design)
        ends = law.constrain(torch.tensor([[-math.inf], [math.inf]]).double().expand(2, len(law.names)))
        found = {name: (min(own), max(own)) for name, own in zip(law.names, ends.T.tolist(), strict=True)}
        by_level = {name: own for name, own in design[0].submodels.items() if own.levels}
        return found | {each: found[name] for name, own in by_level.items() for each in _coefficients(name, own)}

    def notices(self, design: Design) -> list[str]:
        law = self.response_law(design)
        names = [name for name, own in design[0].submodels.items() if not own.levels]
        return [f"The coefficients of {name} are on the {law.scale_of(name)} scale." for name in names]

    def _columns(self, design: Design) -> Tensor:
        (data,) = design
        return data.x if data.mean is not None else data.x[:, len(data.names) - len(self.mean_names(design)) :]

    def likelihood(self, design: Design) -> Regression:
        """That of the parameters which are not fixed."""
        (data,), law, formulas, own = design, self.response_law(design), self.formulas(design), self._law_names(design)
        fixed, x, unknowns = dict(data.fixed), self._columns(design), self.mean_names(design)
        by_level = [each for name, formula in formulas.items() if formula.levels for each in own[name]]
        for name in fixed.keys() & by_level:
            law.holding({law.names[0]: fixed[name]})  # It refuses a value that is out of range.
            fixed[name] = float(law.unconstrain(x.new_tensor([fixed[name]])))
        law, mean = _as_seen(law.holding({name: fixed[name] for name in law.names if name in fixed}), data), data.mean
        offset = torch.zeros_like(data.y[:, 0]) if data.offset is None else data.offset
        if mean is None:
            x, known = _without_fixed(x, unknowns, fixed)
            offset = offset + known
        table, spans = Table.of(law.observe(data), x, offset), []
        for name in law.names if formulas else ():
            x, known = (
                _without_fixed(formulas[name].x, own[name], fixed) if name in formulas else (x[:, :0], 0 * offset)
            )
            spans.append(slice(len(table.others), len(table.others) + x.shape[1]) if name in formulas else None)
            table = table._replace(others=torch.cat([table.others, x.T]), known=torch.cat([table.known, known[None]]))
        names = [name for name in self.names(design) if name not in fixed]
        if mean is None:
            return LinearRegression(names, table, law, Line(len(table.x)), spans, bool(by_level))
        held = {name: torch.tensor(fixed[name], dtype=torch.float64) for name in unknowns if name in fixed}
        free = [name for name in unknowns if name not in held]
        curve = Curve(lambda values: mean({**values, **held}), data.names, free)
        return Regression(names, table, law, curve, spans, bool(by_level))

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        return problem_of(self.likelihood(design), start, design[0].bounds, jumps(design[0]))

    def predictor(self, design: Design, theta: Mapping[str, Tensor]) -> Tensor:
        """(draw, row), with the offset."""
        (data,), names = design, self.mean_names(design)
        shifts = {name.removeprefix(SHIFT): shift for name, shift in theta.items() if name.startswith(SHIFT)}
        if data.mean is None:
            value = _stacked(theta, names) @ self._columns(design).T + shifts.get(WHOLE, 0.0)
        else:
            value = Curve(data.mean, data.names, names)(data.x.T, _stacked(theta, names)[:, None], shifts)
        return value if data.offset is None else value + data.offset

    def extras(self, design: Design, theta: Mapping[str, Tensor]) -> Tensor:
        """The law's own parameters as it takes them: (draw, extra, 1 or row)."""
        law, formulas, own = self.response_law(design), self.formulas(design), self._law_names(design)
        plain = law.unconstrain(_stacked(theta, [names[0] for names in own.values()]))[..., None]
        if not formulas or not own:
            return plain
        values = list(plain.unbind(1))
        for at, (name, names) in enumerate(own.items()):
            if name in formulas:
                coefficients = _stacked(theta, names)
                coefficients = law.unconstrain(coefficients) if formulas[name].levels else coefficients
                values[at] = coefficients @ formulas[name].x.T + theta.get(SHIFT + name, 0.0)
        return torch.stack(torch.broadcast_tensors(*values), dim=1)

    def _at(self, design: Design, theta: Mapping[str, Tensor]) -> tuple[Law, tuple]:
        """The law, and the arguments of its methods."""
        law = self.response_law(design)
        return law, (law.observe(design[0]), self.predictor(design, theta), self.extras(design, theta))

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        law, (seen, predictor, extras) = self._at(design, theta)
        if kind == "observation" and not design[0].levels:
            return law.sample(seen, predictor, extras, rng)
        return law.mean(seen, predictor, extras)

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        return self.simulate_at(design, single_draw(theta), rng)

    def simulate_at(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Design:
        """At one draw, which may have shifts."""
        law, (seen, predictor, extras) = self._at(design, theta)
        (data,), y = design, _as_seen(law, design[0]).sample(seen, predictor, extras, rng)[0]
        if data.limits is not None:
            return (recorded_like(data, y, rng, law.step),)
        return (replace(data, y=torch.where(data.y < 0, data.y, y[:, None]) if data.levels else y[:, None]),)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        (data,), (law, (seen, predictor, extras)) = design, self._at(design, theta)
        y, fitted = data.y[:, 0], law.mean(seen, predictor, extras)[0]
        ends = _as_seen(law, data).scores(seen, predictor, extras)
        scores = draw_scores(*ends, torch.as_tensor(rng.random(len(y))))[0]
        if fitted.dim() > 1:
            fitted = fitted[:, 1] if fitted.shape[1] == 2 else torch.full_like(y, math.nan)
        residual = (y if data.trials is None else y / data.trials) - fitted
        residual[seen.low.isinf() | seen.high.isinf()] = math.nan
        if data.levels:
            residual[y < 0] = scores[y < 0] = math.nan
        return Residuals(fitted.numpy(), residual.numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        if jumps(design[0]):
            return {}
        likelihood = self.likelihood(design)
        free = likelihood.unconstrain(_stacked(theta, likelihood.names)[0])
        return best_fit(likelihood, free, start_at(likelihood, free[: likelihood.columns])[1])

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        terms = super().term_parameters(design)
        for name, own in ((name, own) for name, own in design[0].submodels.items() if not own.levels):
            terms |= {f"{name}:{term}": prefixed(name, own.terms[term]) for term in own.terms if term != "Intercept"}
        return terms

    def _ratios(self, design: Design, kinds: Mapping[str, str]) -> dict[str, dict[str, str]]:
        return {} if design[0].mean is not None else ratios_of(self.mean_names(design), kinds)


def jumps(data: Equation) -> bool:
    """Whether the predictor has a change point that is not known."""
    return not set(data.steps) <= set(data.fixed)


def prefixed(parameter: str, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{parameter}:{name}" for name in names)


def _coefficients(parameter: str, formula: Equation) -> tuple[str, ...]:
    return tuple(f"{parameter}[{level}]" for level in formula.levels) or prefixed(parameter, formula.names)


def _as_seen(law: Law, data: Equation) -> Law:
    """The law of these rows, which may be censored or truncated."""
    if data.window is not None:
        return truncated(law, capped=bool(data.window[:, 1].isfinite().any()))
    return law if data.limits is None else law.censored()


def _without_fixed(x: Tensor, names: Sequence[str], fixed: Mapping[str, float]) -> tuple[Tensor, Tensor]:
    """The columns whose coefficients are free, and the sum of the others, each times its value."""
    if fixed.keys().isdisjoint(names):
        return x, x.new_zeros(len(x))
    return x[:, [name not in fixed for name in names]], x @ x.new_tensor([fixed.get(name, 0.0) for name in names])


def ratios_of(names: Sequence[str], kinds: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """`kinds` gives the log of each kind of ratio, with {} for the coefficient."""
    slopes = [name for name in names if name.rpartition(":")[2] != "Intercept"]
    return {
        kind: {name: f"exp({form.format(f'`{name}`')})" for name in slopes} for kind, form in kinds.items() if slopes
    }


def best_fit(target: Target, free: Tensor, root: Tensor) -> dict[str, float]:
    with torch.inference_mode(False), torch.no_grad():
        value = target.best_fit(free, root, steps=LIKELIHOOD_STEPS, plateau=True).value
    return information(value, len(free)) if math.isfinite(value) else {}


def scale_notice(data: Equation, link: str, what: str) -> list[str]:
    """Which scale a nonlinear right side is on."""
    if data.mean is None:
        return []
    if link == "identity":
        return [f"The right side is the {what} itself."]
    return [f"The right side is the {link} of the {what}. To write the {what} itself, set model.link=identity."]


def _stacked(theta: Mapping[str, Tensor], names: Sequence[str]) -> Tensor:
    """(draw, name), of which there may be none."""
    draws = len(next(iter(theta.values())))
    return torch.stack([theta[name] for name in names], dim=-1) if names else torch.zeros(draws, 0, dtype=torch.float64)
