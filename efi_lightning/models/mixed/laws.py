"""Random effects and known errors for the built-in models: each effect is added to its parameter's predictor."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.latent.entry import Latent, is_normal
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.models.base import single_draw
from efi_lightning.models.goodness import information
from efi_lightning.models.law_model import LawModel
from efi_lightning.models.mixed import pictures
from efi_lightning.models.mixed.population import Population, of_no_group, with_shifts
from efi_lightning.models.mixed.shares import intraclass
from efi_lightning.models.mixed.values import bare, few_groups, in_rows
from efi_lightning.models.wrapping import Wrapping

MOST_CORRELATED = 12  # effects in one term: they have 66 correlations, and already take minutes


class Mixed(Wrapping):
    """`model` serves the same design with no effects and no known errors.

    For a row of no group, `mean` and the like are averages over the groups' law. `typical` has effects of zero.
    """

    model: LawModel
    adds, counts_rows = frozenset({"groups", "error", "errors"}), True

    def __init__(self, model: LawModel) -> None:
        super().__init__(model)
        self.kinds = (*model.kinds, "typical")

    def inner(self, design: Design) -> Design:
        return bare(design)

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        super().refuse_unhandled(design, besides)
        if getattr(self.model, "ridge", 0) or getattr(self.model, "hinge", False) or self.reading.unlabelled:
            raise InputError(
                "Random effects and measured() cannot be combined with model.ridge, hinge or semi_supervised."
            )

    def _data(self, design: Design) -> Equation:
        return replace(design[0], groups=self.model.groups(design))

    def names(self, design: Design) -> tuple[str, ...]:
        for group in (group for group in self.model.groups(design) if len(group.names) > MOST_CORRELATED):
            raise InputError(
                f"Each group of '{group.name}' would have {len(group.names)} correlated effects, and the limit is "
                f"{MOST_CORRELATED}. For an effect of each level of a factor a, with one spread for them all, write "
                f"(1 | {group.name}/a)."
            )
        own, spreads = super().names(design), Layout(self.model.groups(design)).names
        for name in set(own) & set(spreads):
            raise InputError(f"'{name}' is the name of a random effect's parameter. Rename that column.")
        last = [name for name in own if name in self.model.response_law(design).names]
        return (*(name for name in own if name not in last), *spreads, *last)

    def ranges(self, design: Design) -> dict[str, tuple[float, float]]:
        layout = Layout(self.model.groups(design))
        spreads = {effect.spread: (0.0, math.inf) for effect in layout.effects}
        return super().ranges(design) | spreads | dict.fromkeys(layout.correlations, (-1.0, 1.0))

    def notices(self, design: Design) -> list[str]:
        notices = self.model.notices(bare(design))
        if design[0].error is not None:
            notices.append("Each row has its known error, and sigma is the spread between rows beyond that.")
        if design[0].errors:
            notices.append(
                f"The true values of {', '.join(design[0].errors)} are taken as normal, given the other terms."
            )
        return notices

    def _latent(self, design: Design) -> Latent:
        return Latent(self.model.likelihood(bare(design)), self._data(design))

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        problem = self._latent(design).problem(
            [name for name in self.names(design) if name not in design[0].fixed], start
        )
        problem.warnings += few_groups(design[0])
        return problem

    def _fresh(
        self, layout: Layout, theta: Mapping[str, Tensor], sizes: list[int], rng: np.random.Generator
    ) -> list[Tensor]:
        """New values of each effect, (draw, size)."""
        if not layout.effects:
            return []
        spread = layout.spread_of(torch.stack([theta[name] for name in layout.names], dim=-1))
        noise = [torch.from_numpy(rng.standard_normal((len(spread.log_weight), size))) for size in sizes]
        return [*map(torch.mul, spread.scales, spread.correlated(noise))]

    def _shifted(
        self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator, whole: bool = False
    ) -> dict[str, Tensor]:
        """θ with what the effects add to each parameter. With `whole`, a row of no group gets fresh effects too."""
        layout = Layout(self.model.groups(design))
        fresh: list[Tensor | float] = [0.0] * len(layout.effects)
        new = [(e.index == NEW_GROUP) | (whole and of_no_group(e, theta)) for e in layout.effects]
        if any(rows.any() for rows in new):
            drawn = self._fresh(layout, theta, [len(design[0].x)] * len(new), rng)
            fresh = [values * rows for values, rows in zip(drawn, new, strict=True)]
        effects = [
            in_rows(theta.get(e.vector), e.index, other) if e.basis is None else e.in_rows(theta[e.vector])
            for e, other in zip(layout.effects, fresh, strict=True)
        ]
        return with_shifts(theta, layout.shifts(effects))

    def _population(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Population:
        layout = Layout(self.model.groups(design))
        return Population(layout, self._shifted(design, theta, rng))

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        (data,), plain = design, bare(design)
        if kind == "typical":
            smooths = (replace(data, groups=tuple(group for group in data.groups if group.basis is not None)),)
            return self.model.predict(plain, self._shifted(smooths, theta, rng), "mean", rng)
        if kind == "median":
            return self.predict_at(design, theta, "quantile", 0.5)
        if kind == "observation" and not data.levels:
            values = self.model.predict(plain, self._shifted(design, theta, rng, whole=True), kind, rng)
            return (
                values
                if data.error is None
                else values + data.error * torch.from_numpy(rng.standard_normal(values.shape))
            )
        law = self.model.response_law(design)
        return self._population(design, theta, rng).mean(lambda own: self.model.predict(plain, own, kind, rng), law)

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        population, plain = self._population(design, theta, np.random.default_rng(0)), bare(design)
        if kind != "quantile":
            return population.mean(lambda own: self.model.predict_at(plain, own, kind, at))
        surviving = partial(self.model.surviving, plain)  # type: ignore[attr-defined]
        return population.quantile(lambda own: self.model.predict_at(plain, own, kind, at), surviving, 1 - at)

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        """With fresh effects. A measured predictor's column is taken as its true values, and gets fresh errors."""
        (data,), layout, values = design, Layout(self.model.groups(design)), single_draw(theta)
        shifts = layout.shifts(layout.by_row(self._fresh(layout, values, layout.groups, rng)))
        (fresh,) = self.model.simulate_at(bare(design), with_shifts(values, shifts), rng)
        x, y = data.x.clone(), fresh.y
        for name, error in data.errors.items():
            x[:, data.names.index(name)] += error * torch.from_numpy(rng.standard_normal(len(x)))
        if data.error is not None:
            y = y + (data.error * torch.from_numpy(rng.standard_normal(len(x))))[:, None]
        return (replace(data, x=x, y=y, limits=fresh.limits),)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        shares = intraclass(design[0], self.model.response_law(design))
        return super().ratios(design) | ({"intraclass correlation": shares} if shares else {})

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        """Given each group's effects. Known errors add to a normal noise, and leave any other with no law to check."""
        (data,) = design
        found = self.model.residuals(bare(design), self._shifted(design, theta, rng), rng)
        if found is None or (data.error is None and not data.errors):
            return found
        law = self.model.response_law(design)
        if not is_normal(data, law):
            return found._replace(score=np.full(len(data.x), math.nan))
        own = theta.get("sigma", getattr(law, "sigma", 0.0)) ** 2 / (1.0 if data.weights is None else data.weights)
        known = [data.error, *(theta[name] * error for name, error in data.errors.items())]
        variance = torch.as_tensor(own + sum(error**2 for error in known if error is not None))
        return found._replace(score=found.residual / variance.sqrt().numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """By maximum likelihood and not REML, so that models with different terms can be compared."""
        with torch.inference_mode(False), torch.no_grad():
            best = self._latent(design).log_likelihood(theta)
        return (
            {}
            if best is None or not math.isfinite(best)
            else information(best, len(self.names(design)) - len(design[0].fixed))
        )

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        found = pictures.of_groups(self, self._data(design), theta, level)
        if design[0].error is None:
            return found
        return [pictures.forest(self, design[0], theta, level), *found]
