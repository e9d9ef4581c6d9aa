"""The pipeline for a regression with latent terms: the mode and its rivals, the open ends, and the better method."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.suggest import listing
from efi_lightning.inference.boundary.openings import open_ends
from efi_lightning.inference.boundary.separation import Separation, find_separation
from efi_lightning.inference.engine.grouped_law import LawImputation
from efi_lightning.inference.engine.grouped_normal import NormalImputation
from efi_lightning.inference.engine.surface import SurfaceImputation
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.ends import open_with_effects, separated_within_groups
from efi_lightning.inference.latent.gaussian import GaussianTarget
from efi_lightning.inference.latent.joint import JointTarget
from efi_lightning.inference.latent.laplace import Laplace
from efi_lightning.inference.latent.measured import Measured, MeasuredRows, ReversedTarget
from efi_lightning.inference.latent.problem import GroupProblem
from efi_lightning.inference.latent.rivals import Found, best_of
from efi_lightning.inference.latent.rows import LawRows, Rows
from efi_lightning.inference.latent.working import WorkingModel
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.standard import Gaussian
from efi_lightning.inference.pipeline import hopeless
from efi_lightning.inference.predictors.identifiability import refuse_constant_groups, refuse_unidentified
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.predictors.origin import carry_back, centred
from efi_lightning.inference.problems import Concluding, NoEngine
from efi_lightning.inference.regression.pilot import LinearModel, least_squares
from efi_lightning.inference.search.first_guess import rough_survey, starts_of
from efi_lightning.inference.search.modes import unidentified
from efi_lightning.inference.target.regression import Regression

JOINT_COST = 20  # a row of any other likelihood costs about this many of a plain regression's
NO_SMOOTHS = "With a smooth, EFI needs a linear model with normal noise of one size, and no random effects."
NO_ENGINE = "EFI does not run with a measured predictor, or on a model of one's own with several noises."


def is_normal(data: Equation, law: Law) -> bool:
    """Whether the response is seen exactly, and has normal noise."""
    return type(law) is LocationScale and isinstance(law.standard, Gaussian) and data.limits is None


class Latent:
    """A regression with the latent terms of its equation, `data`, whose groups must have their effects' parameters."""

    def __init__(self, regression: Regression, data: Equation) -> None:
        law, self.data, self.terms = regression.law, data, list(centred(data.groups, data))
        self.normal = is_normal(data, law)
        if data.error is not None:
            regression = self._with_known_errors(regression, data.error)
        self.regression, self.layout = regression, Layout(self.terms, known=data.fixed)

    def _with_known_errors(self, regression: Regression, error: Tensor) -> Regression:
        """Beside a known error, σz is one more effect, with a group for each row."""
        data, table = self.data, regression.table
        if not self.normal:
            raise InputError("measured(y, se) needs a number with normal noise. Use model=linear or model=nonlinear.")
        if regression.varying:
            raise InputError("With measured(y, se), sigma is one spread between rows, and cannot have a formula.")
        if not regression.law.names and "sigma" not in data.fixed:
            raise InputError(
                "With measured(y, se), sigma is the spread between rows, and is estimated. Remove model.sigma. If the "
                'known errors are all the noise, write y alone, with weights="1/se^2" and model.sigma=1.'
            )
        x = torch.ones_like(error) if data.weights is None else data.weights.rsqrt()
        self.terms.append(Grouping("", ("",) * len(x), torch.arange(len(x)), ("sigma",), x[:, None]))
        table = table._replace(seen=table.seen._replace(size=error**-2))
        return Regression(
            regression.names[: regression.columns], table, LocationScale(Gaussian(), 1.0), regression.mean
        )

    @property
    def given(self) -> list[str]:
        """The parameters, in the order that every target here has them."""
        return [*self.regression.names, *self.layout.names]

    def gaussian(self) -> GaussianTarget | None:
        """The closed form, for a linear model with normal noise of one size, and nothing but spreads to propose."""
        regression, layout = self.regression, self.layout
        if not (self.normal and regression.mean.linear) or regression.varying or self.data.errors or layout.known:
            return None
        table, sigma = regression.table, getattr(regression.law, "sigma", None)
        seen, response = table.seen, self.data.responses[0]
        fit = least_squares(LinearModel(table.x.T, seen.low - table.offset, response, seen.size, seen.frequency), sigma)
        self._refuse_unidentified()
        target = GaussianTarget(layout, fit, seen.size, seen.frequency)
        target.find_mode(response)
        return target

    def _refuse_unidentified(self) -> None:
        regression, law, seen = self.regression, self.regression.law, self.regression.table.seen
        # Equal rows show the noise by themselves.
        own_noise = bool(law.names) and law.dispersed and seen.frequency is None
        refuse_unidentified(self.layout, regression.table.x.T[:, : None if regression.mean.linear else 0], own_noise)
        if self.data.levels or (self.data.trials is not None and law.sides(seen).all()):
            refuse_constant_groups(self.layout, seen.low / seen.size, self.data.responses[0])

    def log_likelihood(self, theta: Mapping[str, Tensor]) -> float | None:
        """At its maximum, from one typical draw. None with a measured predictor, whose likelihood is not of y alone."""
        if self.data.errors:
            return None
        if (target := self.gaussian()) is not None:
            return target.log_likelihood()
        # The draw is at the user's origin, which a maximum does not depend on.
        layout = Layout([*self.data.groups, *self.terms[len(self.data.groups) :]], known=self.data.fixed)
        values = torch.cat([theta[name] for name in self.given])
        rows = LawRows(layout, self.regression, values[: len(self.regression.names)])
        laplace = Laplace(rows, self.given)
        return laplace.fit(values).value if laplace.affordable else None

    def problem(self, names: Sequence[str], start: Mapping[str, float]) -> Problem:
        """`names` are the reported parameters."""
        problem = self._problem(names, start)
        if isinstance(problem, Concluding):
            problem.last_words = [*problem.last_words, partial(carry_back, self.data.groups, self.data)]
        return problem

    def _problem(self, names: Sequence[str], start: Mapping[str, float]) -> Problem:
        data = self.data
        if data.steps:
            raise InputError(f"The formula jumps as {listing(data.steps)} moves, and random effects need a smooth one.")
        if (target := self.gaussian()) is not None:
            given = [*self.regression.names[: self.regression.columns], *self.layout.names, "sigma"]
            density = GroupDensity(target, self.layout, names, given, self.regression.rows)
            reason = None if target.differentiable else "EFI takes many groups in only one grouping."
            return self.normal_problem(names, density, target, reason)
        if self.terms:
            self._refuse_unidentified()
        separation = find_separation(self.regression)
        self.regression = separation.likelihood if separation else self.regression
        if reason := hopeless(self.regression, separation):
            return Unsolvable(names, reason)
        if data.errors:
            return self._measured(names, separation)
        return self._joint(names, start, separation)

    def normal_problem(
        self, names: Sequence[str], density: GroupDensity, target: GaussianTarget, reason: str | None
    ) -> Concluding:
        """`reason` says why the engine cannot run, if that is known already."""
        if self.layout.lead and any(effect.basis is not None for effect in self.layout.effects):
            reason = NO_SMOOTHS
        engine = NormalImputation if self.layout.lead else SurfaceImputation
        return with_effects(names, density, reason, partial(engine, target=target))

    def _joint(self, names: Sequence[str], start: Mapping[str, float], separation: Separation | None) -> Problem:
        regression, layout, data = self.regression, self.layout, self.data
        if regression.mean.linear:
            found = Found(WorkingModel(LawRows(layout, regression, starts_of(regression, {})[0][0])))
        else:
            survey = rough_survey(regression, start, data.bounds, data.responses[0])
            found = best_of(survey, regression, layout, self.given, bool(start or data.bounds))
        working = found.working
        if isinstance(density := joint_density(names, working, self.given), Problem):
            return density
        rows, laplace = working.rows, Laplace(working.rows, self.given)
        assert isinstance(rows, LawRows)
        density.allowed, edges, reason = found.allowed, [], _why_no_engine(rows)
        if separation:
            edges, reason = separation.edges(rows.plain(working.free[None])[0]), separation.reason
            found.warnings.append(separation.warning)
        else:
            found.doubts += separated_within_groups(rows, working.free)
        problem = with_effects(names, density, reason, partial(LawImputation, rows=rows, mode=working.mode()))
        problem.last_words = [
            *problem.last_words,
            partial(open_with_effects, laplace, working.values(), edges),
            found.tell,
        ]
        return problem

    def _measured(self, names: Sequence[str], separation: Separation | None) -> Problem:
        regression, data = self.regression, self.data
        if not regression.mean.linear:
            raise InputError("measured(x, se) needs a right side of terms, and not a nonlinear formula.")
        if regression.varying or data.fixed.keys() & data.errors.keys():
            raise InputError(
                "measured(x, se) needs one predictor, with a free coefficient for x. So it cannot be combined with a "
                "formula for another parameter, with model=multinomial, or with a fixed value for x."
            )
        measured, table = Measured(data, regression.names[: regression.columns]), regression.table
        density: GroupDensity | Problem
        if self.normal and regression.law.names and measured.has_constant and not self.terms and data.weights is None:
            target = ReversedTarget(measured, table.seen.low - table.offset, data.responses[0])
            target.find_mode(data.responses[0])
            density = GroupDensity(target, target.layout, names, [*measured.names, "sigma"], target.rows)
        else:
            true = measured.term(torch.arange(len(data.y)), measured.x.new_zeros(measured.x.shape[::-1]))
            layout = Layout([*self.terms, true], known=data.fixed)
            rows = MeasuredRows(layout, regression, starts_of(regression, {})[0][0], measured)
            density = joint_density(names, WorkingModel(rows), [*regression.names, *layout.names])
        if isinstance(density, Problem):
            return density
        problem = with_effects(names, density, NO_ENGINE)
        problem.warnings += measured.warnings()
        if separation:
            edges = separation.edges(rows.plain(rows.start[None])[0])
            problem.last_words = [*problem.last_words, partial(open_ends, regression, edges)]
            problem.warnings.append(separation.warning)
        return problem


def own_problem(names: Sequence[str], rows: Rows, given: Sequence[str]) -> Problem:
    """For a model of one's own with several noises. `given` names the target's parameters."""
    density = joint_density(names, WorkingModel(rows), given)
    return density if isinstance(density, Problem) else with_effects(names, density, NO_ENGINE)


def joint_density(names: Sequence[str], working: WorkingModel, given: Sequence[str]) -> GroupDensity | Unsolvable:
    if working.flat:
        return Unsolvable(names, unidentified(working.flat))
    layout, target = working.layout, JointTarget(working)
    if not target.found():
        return Unsolvable(names, "The search for a first fit failed. Try a simpler group term, or give a `start`.")
    return GroupDensity(target, layout, names, given, JOINT_COST * working.rows.length)


def _why_no_engine(rows: LawRows) -> str | None:
    if any(effect.basis is not None for effect in rows.layout.effects):
        return NO_SMOOTHS
    if rows.layout.rest:
        return "With several groupings, EFI needs a linear model with normal noise."
    if rows.regression.varying or rows.layout.known:
        return "With random effects, EFI needs one predictor, and every spread to be unknown."
    return None


def with_effects(
    names: Sequence[str], density: GroupDensity, reason: str | None, engine: Callable[..., Concluding] | None = None
) -> Concluding:
    """`reason` says why the engine cannot run, if it cannot."""
    problem: Concluding
    if reason or engine is None:
        problem = NoEngine(names, density, reason or NO_ENGINE)
    else:
        problem = GroupProblem(names, density, density.target.layout, density.target.table_rows, engine)
    problem.last_words = [density.conclude]
    return problem
