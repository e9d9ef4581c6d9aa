"""Random effects and known errors for the built-in models: the effects are added to the predictor."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, NO_GROUP, Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.latent.entry import gaussian_target, is_gaussian, law_problem
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.predictors.means import Curve
from efi_lightning.inference.predictors.origin import moved
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.goodness import information
from efi_lightning.models.mixed import pictures
from efi_lightning.models.mixed.shares import intraclass
from efi_lightning.models.mixed.values import bare, few_groups, in_rows
from efi_lightning.models.ranged import SHIFT, Ranged


class Mixed(Model):
    """`model` serves the same design with no effects and no known errors."""

    def __init__(self, model: Ranged) -> None:
        self.model, self.handles = model, model.handles - {"submodels"} | {"groups", "error", "errors"}
        self.kinds, self.kinds_at = model.kinds, model.kinds_at

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(bare(design), besides)
        if design[0].submodels:
            raise InputError("A formula for sigma cannot be combined with random effects or measured(). Use weights.")
        if getattr(self.model, "ridge", 0) or self.reading.unlabelled:
            raise InputError("Random effects and measured() cannot be combined with model.ridge or semi_supervised.")

    def names(self, design: Design) -> tuple[str, ...]:
        own, size = self.model.names(bare(design)), len(self.model.mean_names(design))
        spreads = Layout(design[0].groups).names
        for name in set(own) & set(spreads):
            raise InputError(f"'{name}' is the name of a random effect's parameter. Rename that column.")
        return (*own[:size], *spreads, *own[size:])

    def notices(self, design: Design) -> list[str]:
        notices = self.model.notices(bare(design))
        if design[0].error is not None:
            notices.append("Each row has its known error, and sigma is the spread between rows beyond that.")
        if design[0].errors:
            notices.append(
                f"The true values of {', '.join(design[0].errors)} are taken as normal, given the other terms."
            )
        return notices

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        names, coefficients = self.names(design), self.model.mean_names(design)
        problem = law_problem(names, design[0], coefficients, self.model.response_law(design), start)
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
        """θ with what the effects add to the predictor. With `whole`, a row of no group gets fresh effects too."""
        (data,), layout = design, Layout(design[0].groups)
        fresh: list[Tensor | float] = [0.0] * len(layout.effects)
        new = [
            (e.index == NEW_GROUP) | (whole and (e.index == NO_GROUP) | (e.vector not in theta)) for e in layout.effects
        ]
        if any(rows.any() for rows in new):
            drawn = self._fresh(layout, theta, [len(data.x)] * len(new), rng)
            fresh = [values * rows for values, rows in zip(drawn, new, strict=True)]
        effects = [in_rows(theta.get(e.vector), e.index, other) for e, other in zip(layout.effects, fresh, strict=True)]
        return {**theta, SHIFT: self._shift(data, layout, theta, effects)}

    def _shift(self, data: Equation, layout: Layout, theta: Mapping[str, Tensor], effects: list[Tensor]) -> Tensor:
        if data.mean is None:
            parts = (effect.x * values for effect, values in zip(layout.effects, effects, strict=True))
            return sum(parts, data.x.new_zeros(()))
        curve, values = Curve(layout, data), [theta[name][:, None] for name in data.unknowns]
        # The curve of no effects may not be finite where a group's own is, but then neither is the population's.
        return curve.at(values, effects) - curve.at(values, [0 * effect for effect in effects])

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """For a row of no group, the mean is that of a typical group, whose effects are zero."""
        whole, error = kind == "observation", design[0].error
        values = self.model.predict(bare(design), self._shifted(design, theta, rng, whole), kind, rng)
        return (
            values + error * torch.from_numpy(rng.standard_normal(values.shape))
            if whole and error is not None
            else values
        )

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        return self.model.predict_at(bare(design), self._shifted(design, theta, np.random.default_rng(0)), kind, at)

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        """With fresh effects. A measured predictor's column is taken as its true values, and gets fresh errors."""
        (data,), layout, values = design, Layout(design[0].groups), single_draw(theta)
        shift = self._shift(data, layout, values, layout.by_row(self._fresh(layout, values, layout.groups, rng)))
        offset = shift.reshape(-1) + (torch.zeros(len(data.x)) if data.offset is None else data.offset)
        (fresh,) = self.model.simulate(bare((replace(data, offset=offset),)), theta, rng)
        x, y = data.x.clone(), fresh.y
        for name, error in data.errors.items():
            x[:, data.names.index(name)] += error * torch.from_numpy(rng.standard_normal(len(x)))
        if data.error is not None:
            y = y + (data.error * torch.from_numpy(rng.standard_normal(len(x))))[:, None]
        return (replace(data, x=x, y=y, limits=fresh.limits),)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return self.model.term_parameters(bare(design))

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        shares = intraclass(design[0], self.model.response_law(design))
        return self.model.ratios(bare(design)) | ({"intraclass correlation": shares} if shares else {})

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        """Given each group's effects. Known errors add to a normal noise, and leave any other with no law to check."""
        (data,) = design
        found = self.model.residuals(bare(design), self._shifted(design, theta, rng), rng)
        if found is None or (data.error is None and not data.errors):
            return found
        if not is_gaussian(data, law := self.model.response_law(design)):
            return found._replace(score=np.full(len(data.x), math.nan))
        own = theta.get("sigma", getattr(law, "sigma", 0.0)) ** 2 / (1.0 if data.weights is None else data.weights)
        known = [data.error, *(theta[name] * error for name, error in data.errors.items())]
        variance = torch.as_tensor(own + sum(error**2 for error in known if error is not None))
        return found._replace(score=found.residual / variance.sqrt().numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """By maximum likelihood and not REML, so that models with different terms can be compared."""
        (data,), law = design, self.model.response_law(design)
        if not is_gaussian(data, law) or data.mean is not None or data.errors:
            return {}
        with torch.no_grad():
            return information(
                gaussian_target(replace(data, groups=moved(data.groups)), getattr(law, "sigma", None)).log_likelihood(),
                len(self.names(design)),
            )

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        found = pictures.of_groups(self, design[0], theta, level)
        if design[0].error is None:
            return found
        return [pictures.forest(self, design[0], theta, level), *found]
