"""The pipeline for a regression whose normal errors are correlated."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.inference.boundary.profile import LEAST_SHARE
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.entry import JOINT_COST, Latent, joint_density, with_effects
from efi_lightning.inference.latent.rivals import Found, best_of, within_region
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.latent.working import WorkingModel
from efi_lightning.inference.predictors.layout import Layout, nests
from efi_lightning.inference.regression.pilot import LinearModel, least_squares
from efi_lightning.inference.search.first_guess import rough_survey, starts_of
from efi_lightning.inference.search.newton import inverse_root, maximise
from efi_lightning.inference.serial.rows import CorrelatedRows
from efi_lightning.inference.serial.standardised import StandardisedTarget
from efi_lightning.inference.serial.structures import Unstructured, structure_of
from efi_lightning.inference.serial.target import CorrelatedTarget
from efi_lightning.inference.target.regression import Regression

LEAST_COST = 1000  # rows of a plain regression that cost as much as an effective draw here
MOST_OUTER = 400  # effects and coefficients that are factored together for each draw
NO_ENGINE = "With correlated errors, EFI needs a linear model with one sigma, and no random effects."
SPARSE = (
    "Few subjects have every visit, so the correlations get a flat weight. That draws them towards 0, and their "
    "intervals may miss more often than stated."
)

LOPSIDED = 3.0  # how much longer than the other a tail of the draws is, at the faintest end that is open


class Correlated(Latent):
    """Its `regression` is that of independent errors."""

    def __init__(self, regression: Regression, data: Equation) -> None:
        super().__init__(regression, data)
        assert data.timeline is not None
        self.line, self.structure = data.timeline, structure_of(data)
        self.windows = self.structure.windows(self.line, self.line.order())
        self.layout = Layout(self.terms, known=data.fixed, series=self.line.index)
        for term in self.terms if self.structure.has_scale else ():
            if term.basis is None and nests(self.line.index, term.index):
                raise InputError(
                    f"unstructured(...) already allows any covariance within a subject, so nothing is left for the "
                    f"random effects of '{term.name}'. Remove them."
                )

    def _begin(self, residuals: Tensor, x: Tensor) -> Tensor:
        """The structure's first point. One that has the errors' size takes σ's place."""
        start, plain = self.structure.start(self.line, residuals, x), self.regression
        if isinstance(self.structure, Unstructured):
            law = plain.law.holding({"sigma": self.structure.scale})
            self.regression = Regression(plain.names[: plain.columns], plain.table, law, plain.mean)
        return start

    def gaussian(self) -> CorrelatedTarget | None:
        regression, response = self.regression, self.data.responses[0]
        if not regression.mean.linear or regression.varying or self.layout.known:
            return None
        if (outer := regression.columns + sum(self.layout.groups[at] for at in self.layout.rest)) > MOST_OUTER:
            raise InputError(
                f"Correlated errors can stand beside {MOST_OUTER} coefficients and effects, not counting those of one "
                f"grouping that holds whole series. This model has {outer:,}. Write (1 | subject) for C(subject)."
            )
        table = regression.table
        plain = LinearModel(table.x.T, table.seen.low - table.offset, response, table.seen.size)
        fit = least_squares(plain, getattr(regression.law, "sigma", None))
        self._refuse_unidentified()
        start = self._begin(fit.latent * fit.sigma, fit.basis.T)
        if self.structure.has_scale:
            fit = least_squares(plain, self.regression.law.sigma)  # type: ignore[attr-defined]
        target = CorrelatedTarget(self.layout, fit, table.seen.size, self.structure, self.windows, start)
        target.find_mode(response)
        return target

    def _rows(self, free: Tensor, effects: Sequence[Tensor] = ()) -> CorrelatedRows:
        """From the regression's parameters, and each effect in each row."""
        plain, shifts = self.regression, self.layout.shifts(effects) if effects else {}
        value, jacobian, _ = plain.mean.linearise(plain.table.x, free[None, : plain.columns], shifts)
        seen = plain.table.seen
        start = self._begin((seen.low - plain.table.offset - value[0]) * seen.size.sqrt(), jacobian[0].T)
        return CorrelatedRows(
            self.layout, self.regression, free[: len(self.regression.names)], self.structure, self.windows, start
        )

    def log_likelihood(self, theta: Mapping[str, Tensor]) -> float | None:
        """None where random effects would have to be integrated out numerically."""
        if (target := self.gaussian()) is not None:
            return target.log_likelihood()
        if self.layout.effects:
            return None
        one = torch.ones(1, dtype=torch.float64)
        rows = self._rows(
            self.regression.unconstrain(torch.cat([theta.get(name, one) for name in self.regression.names]))
        )
        root = inverse_root(rows.curvature(rows.start[None], [], [])[0].T)
        best = maximise(
            lambda free: rows.log_prob(free, [], []).sum(-1), self.regression.rows, rows.start, root, plateau=True
        )
        return best.value

    def _problem(self, names: Sequence[str], start: Mapping[str, float]) -> Problem:
        if self.data.steps:
            raise InputError(
                f"The formula jumps as {self.data.steps[0]} moves, and correlated errors need a smooth one."
            )
        if (target := self.gaussian()) is not None:
            given = [
                *self.regression.names[: self.regression.columns],
                *self.layout.names,
                *self.structure.names,
                "sigma",
            ]
            density = GroupDensity(target, self.layout, names, given, max(LEAST_COST, target.cells))
            problem: Problem = self.normal_problem(names, density, target, NO_ENGINE if self.layout.lead else None)
        else:
            problem = self._general(names, start)
        problem.warnings += [SPARSE] * getattr(self.structure, "sparse", False)
        return problem

    def _general(self, names: Sequence[str], start: Mapping[str, float]) -> Problem:
        """It starts from the fit with independent errors, whose search for a curve is wide."""
        regression, layout, data = self.regression, self.layout, self.data
        for effect in layout.effects:
            if effect.basis is not None or not nests(effect.index, self.line.index) or effect.parameter == "sigma":
                raise InputError(
                    "With a curve, a formula for sigma or a fixed spread, correlated errors can stand only beside "
                    f"random effects of the mean whose groups hold whole series. {effect.spread} is not of one."
                )
        self._refuse_unidentified()
        if regression.mean.linear:
            found = Found(WorkingModel(LawRows(layout, regression, starts_of(regression, {})[0][0])))
        else:
            survey = rough_survey(regression, start, data.bounds, data.responses[0])
            found = best_of(survey, regression, layout, self.given, bool(start or data.bounds))
            found.allowed = (
                found.allowed
                if layout.effects
                else partial(within_region, survey.profile.surface.region, regression.columns)
            )
        first = found.working
        assert isinstance(first.rows, LawRows)
        rows = self._rows(first.rows.plain(first.free[None])[0], layout.by_row(first.effects))
        working, given = WorkingModel(rows), [*rows.names, *self.structure.names, *layout.names]
        if layout.effects or working.flat:
            density = joint_density(names, working, given)
        else:
            density = GroupDensity(
                StandardisedTarget(rows, working.free), layout, names, given, JOINT_COST * rows.length
            )
        if isinstance(density, Unsolvable):
            return density
        density.allowed = found.allowed
        problem = with_effects(names, density, NO_ENGINE)
        problem.last_words = [*problem.last_words, found.tell]
        if not regression.mean.linear:
            free = [name for name in regression.names[: regression.columns] if name not in data.bounds]
            problem.last_words = [*problem.last_words, partial(_doubt_open_ends, free)]
        return problem


def _doubt_open_ends(names: Sequence[str], outcome: Outcome) -> None:
    """No profile is followed here, so an end that the data leave open would be drawn as a finite one."""
    draws = outcome.draws[..., [*map(outcome.names.index, names)]]
    tails = np.diff(np.quantile(draws, [LEAST_SHARE, 0.5, 1 - LEAST_SHARE], axis=(0, 1)), axis=0)
    for name in np.array(names)[tails.max(0) > LOPSIDED * tails.min(0)][:1]:
        outcome.reasons.append(
            f"The data may not bound {name} on one side, and with correlated errors such an end is not followed. Give "
            "it `bounds`, or write the curve in terms that the data do bound."
        )
