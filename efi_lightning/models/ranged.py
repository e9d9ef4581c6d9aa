"""What the models of counts, classes and censored numbers share: a predictor, and a law of the response about it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.suggest import counted, listing
from efi_lightning.inference import pipeline as pilot
from efi_lightning.inference.boundary.pieces import survey_near
from efi_lightning.inference.curved import curved_problem
from efi_lightning.inference.laws.base import Law, draw_scores
from efi_lightning.inference.problems import LastWord
from efi_lightning.inference.search.first_guess import curve_starts, start_at
from efi_lightning.inference.target.density import Height, climb
from efi_lightning.inference.target.likelihood import Curve, Table
from efi_lightning.inference.target.linear import LinearRegression
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.censoring import recorded_like

SHIFT = "__shift__"  # in `theta`: (draw, row), to add to the predictor, as random effects do
LIKELIHOOD_STEPS = 25  # enough to come within rounding of a maximum that lies at infinity


class Ranged(Model):
    """The parameters are the predictor's, and then the law's own."""

    handles = frozenset({"offset"})

    def response_law(self, design: Design) -> Law:
        raise NotImplementedError

    def mean_names(self, design: Design) -> tuple[str, ...]:
        """The predictor's parameters."""
        return design[0].names if design[0].mean is None else design[0].unknowns

    def _law_names(self, design: Design) -> tuple[str, ...]:
        names, formulas = self.response_law(design).names, design[0].submodels
        for name in formulas.keys() - set(names):
            raise InputError(f"'{name}' has a formula of its own, but is not a parameter of this model's noise.")
        return tuple(f"sigma:{name}" for name in formulas["sigma"].names) if formulas else names

    def names(self, design: Design) -> tuple[str, ...]:
        own, others = self.mean_names(design), self._law_names(design)
        for name in set(own) & set(others):
            raise InputError(f"'{name}' is a parameter of this model. Rename it, or write I({name}) for a column.")
        return own + others

    def _columns(self, design: Design) -> Tensor:
        (data,) = design
        return data.x if data.mean is not None else data.x[:, len(data.names) - len(self.mean_names(design)) :]

    def _likelihood(self, design: Design) -> LinearRegression | Curve:
        (data,), law = design, self.response_law(design)
        spread = data.submodels["sigma"].x if data.submodels else None
        table = Table.of(law.observe(data), self._columns(design), data.offset, spread)
        if data.mean is None:
            return LinearRegression(self.names(design), table, law)
        return Curve(self.names(design), table, law, data.mean, data.names)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        return self._problem_of(self._likelihood(design), design[0], start)

    def _problem_of(
        self,
        likelihood: LinearRegression | Curve,
        data: Equation,
        start: Mapping[str, float],
        last_words: Sequence[LastWord] = (),
        engine: pilot.Engine | None = None,
    ) -> Problem:
        if data.steps:
            raise InputError(
                f"The formula jumps as {listing(data.steps)} moves, and this kind of response needs a smooth one. "
                "Write the step as a steep curve, such as 1/(1 + exp(-(x - change)/0.5))."
            )
        if likelihood.rows < likelihood.columns + bool(likelihood.law.names):
            raise InputError(
                f"The model has {len(likelihood.names)} parameters and the data only {counted(likelihood.rows, 'row')}."
            )
        if not isinstance(likelihood, Curve):
            return pilot.linear_problem(likelihood, last_words, engine)
        return curved_problem(
            likelihood,
            curve_starts(likelihood, start),
            bool(start or data.bounds),
            lambda peak: survey_near(likelihood, peak.free, start, data.bounds),
            last_words,
        )

    def predictor(self, design: Design, theta: Mapping[str, Tensor]) -> Tensor:
        """(draw, row), with the offset."""
        (data,), names = design, self.mean_names(design)
        if data.mean is None:
            value = _stacked(theta, names) @ self._columns(design).T
        else:
            columns = dict(zip(data.names, data.x.T, strict=True))
            value = data.mean(columns | {name: theta[name][:, None] for name in names}).expand(-1, len(data.x))
        return value + (0.0 if data.offset is None else data.offset) + theta.get(SHIFT, 0.0)

    def extras(self, design: Design, theta: Mapping[str, Tensor]) -> Tensor:
        """The law's own parameters as it takes them: (draw, extra, 1 or row)."""
        values = _stacked(theta, self._law_names(design))
        if design[0].submodels:
            return (values @ design[0].submodels["sigma"].x.T)[:, None]
        return self.response_law(design).unconstrain(values)[..., None]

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
        law, (seen, predictor, extras) = self._at(design, single_draw(theta))
        (data,), y = design, law.sample(seen, predictor, extras, rng)[0]
        if data.limits is not None:
            return (recorded_like(data, y, rng),)
        return (replace(data, y=torch.where(data.y < 0, data.y, y[:, None]) if data.levels else y[:, None]),)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        (data,), (law, (seen, predictor, extras)) = design, self._at(design, theta)
        y, fitted = data.y[:, 0], law.mean(seen, predictor, extras)[0]
        scores = draw_scores(*law.scores(seen, predictor, extras), torch.as_tensor(rng.random(len(y))))[0]
        if fitted.dim() > 1:
            fitted = fitted[:, 1] if fitted.shape[1] == 2 else torch.full_like(y, math.nan)
        residual = (y if data.trials is None else y / data.trials) - fitted
        residual[seen.low.isinf() | seen.high.isinf()] = math.nan
        if data.levels:
            residual[y < 0] = scores[y < 0] = math.nan
        return Residuals(fitted.numpy(), residual.numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        likelihood = self._likelihood(design)
        free = likelihood.unconstrain(_stacked(theta, likelihood.names)[0])
        _, root = start_at(likelihood, free[: likelihood.columns])
        return best_fit(likelihood.log_likelihood, likelihood.rows, free, root)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        terms = super().term_parameters(design)
        for name, own in design[0].submodels.items():
            named = {f"{name}:{term}": tuple(f"{name}:{one}" for one in own.terms[term]) for term in own.terms}
            terms |= {term: columns for term, columns in named.items() if term != f"{name}:Intercept"}
        return terms

    def _ratios(self, design: Design, kinds: Mapping[str, str]) -> dict[str, dict[str, str]]:
        return {} if design[0].mean is not None else ratios_of(self.mean_names(design), kinds)


def ratios_of(names: Sequence[str], kinds: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """`kinds` gives the log of each kind of ratio, with {} for the coefficient."""
    slopes = [name for name in names if name.rpartition(":")[2] != "Intercept"]
    return {
        kind: {name: f"exp({form.format(f'`{name}`')})" for name in slopes} for kind, form in kinds.items() if slopes
    }


def best_fit(log_likelihood: Height, rows: int, free: Tensor, root: Tensor) -> dict[str, float]:
    with torch.inference_mode(False), torch.no_grad():
        height = climb(log_likelihood, rows, free, root, steps=LIKELIHOOD_STEPS, plateau=True).height
    return {"log_likelihood": height, "aic": 2 * len(free) - 2 * height} if math.isfinite(height) else {}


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
