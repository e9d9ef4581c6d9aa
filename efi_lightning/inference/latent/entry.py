"""The ways in to this family: from a model's parts to the problem that suits them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.suggest import listing
from efi_lightning.inference.boundary import separation
from efi_lightning.inference.engine.grouped_law import LawImputation
from efi_lightning.inference.engine.grouped_normal import NormalImputation
from efi_lightning.inference.equation.pilot import run_pilot
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.gaussian import GaussianTarget
from efi_lightning.inference.latent.joint import JointTarget
from efi_lightning.inference.latent.measured import Measured, MeasuredRows, ReversedTarget
from efi_lightning.inference.latent.pilot import Pilot
from efi_lightning.inference.latent.problem import ExactGroups, GroupProblem
from efi_lightning.inference.latent.rows import LawRows, Rows
from efi_lightning.inference.laws.base import Law, Observed
from efi_lightning.inference.laws.counts import NegativeBinomial
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.standard import Gaussian
from efi_lightning.inference.predictors.identifiability import refuse_constant_groups, refuse_unidentified
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.predictors.means import Curve, Line
from efi_lightning.inference.predictors.origin import moved
from efi_lightning.inference.regression.pilot import Regression, least_squares

JOINT_COST = 20  # a row of any other likelihood costs about this many of a plain regression's
NO_ENGINE = "EFI does not run with a measured predictor, or on a model of one's own with several noises."
TOO_MANY = "EFI takes many groups in only one grouping."


def study_term(data: Equation) -> list[Grouping]:
    """Beside a known error, σz is one more effect, with a group for each row."""
    if data.error is None:
        return []
    rows = len(data.error)
    x = torch.ones_like(data.error) if data.weights is None else data.weights.rsqrt()
    return [Grouping("", ("",) * rows, torch.arange(rows), ("sigma",), x[:, None])]


def is_gaussian(data: Equation, law: Law) -> bool:
    """Whether the response is seen exactly, and has normal noise."""
    return type(law) is LocationScale and isinstance(law.standard, Gaussian) and data.limits is None


def gaussian_target(data: Equation, sigma: float | None) -> GaussianTarget:
    """For a linear model with normal noise, whose σ may be known."""
    weights, terms = data.weights, list(data.groups)
    if data.error is not None:
        weights, sigma, terms = data.error**-2, 1.0, terms + study_term(data)
    layout = Layout(terms)
    fit = least_squares(Regression.of(data)._replace(weights=weights), sigma)
    refuse_unidentified(layout, data.x, sigma is None)
    target = GaussianTarget(layout, fit, torch.ones_like(fit.latent) if weights is None else weights.sqrt())
    target.find_mode(data.responses[0])
    return target


def _gaussian_problem(names: Sequence[str], data: Equation, law: Law) -> Problem:
    target = gaussian_target(data, getattr(law, "sigma", None) if data.error is None else None)
    layout = target.layout
    density = GroupDensity(target, layout, names, [*data.names, *layout.names, "sigma"], target.rows)
    if not target.differentiable:
        return ExactGroups(names, density, TOO_MANY)
    return GroupProblem(names, density, layout, partial(NormalImputation, target=target))


def law_problem(
    names: Sequence[str], data: Equation, coefficients: Sequence[str], law: Law, start: Mapping[str, float]
) -> Problem:
    """For a response with any law about a predictor, which has these `coefficients`."""
    problem = _law_problem(names, replace(data, groups=moved(data.groups)), coefficients, law, start)
    if isinstance(problem.density, GroupDensity):
        problem.density.unmoved = data.groups
    return problem


def _law_problem(
    names: Sequence[str], data: Equation, coefficients: Sequence[str], law: Law, start: Mapping[str, float]
) -> Problem:
    seen = law.observe(data)
    normal = is_gaussian(data, law)
    if data.error is not None and not normal:
        raise InputError("measured(y, se) needs a number with normal noise. Use model=linear or model=nonlinear.")
    if data.error is not None and not law.names:
        raise InputError(
            "With measured(y, se), sigma is the spread between rows, and is estimated. Remove model.sigma. If the "
            "known errors are all the noise, write y alone, with weights of 1/se² and model.sigma=1."
        )
    terms = list(data.groups)
    if data.error is not None:
        law, seen = LocationScale(Gaussian(), 1.0), seen._replace(size=data.error**-2)
        terms += study_term(data)
    if normal and data.mean is None and not data.errors:
        return _gaussian_problem(names, data, law)
    x = data.x if data.mean is None else data.x[:, :0]
    if terms:
        own_noise = isinstance(law, NegativeBinomial) or (not law.discrete and bool(law.names))
        refuse_unidentified(Layout(terms), x, own_noise)
        if data.levels or (data.trials is not None and law.sides(seen).all()):
            refuse_constant_groups(Layout(terms), seen.low / seen.size, data.responses[0])
    unbounded = _separating(x, law.sides(seen), data.names)
    if unbounded and not law.discrete:
        advice = "Merge that group of rows with another, or leave it out."
        return Unsolvable(names, f"{separation.separated(unbounded, 'censored rows')} {advice}")
    if data.errors:
        problem = _measured_problem(names, data, terms, coefficients, law, seen, normal)
    elif data.mean is None:
        layout = Layout(terms)
        line = Line(layout, x[:, len(data.names) - len(coefficients) :], data.offset)
        rows = LawRows(layout, law, seen, line, coefficients, line.closest(law.working(seen)))
        problem = joint_problem(names, rows, [*rows.names, *layout.names])
    else:
        problem = _curved_problem(names, data, Layout(terms), law, seen, start)
    problem.warnings += [separation.separation_warning(unbounded, "rows")] if unbounded else []
    return problem


def joint_problem(names: Sequence[str], rows: Rows, given: Sequence[str]) -> Problem:
    """`given` names the target's parameters."""
    pilot = Pilot(rows)
    if pilot.flat:
        return Unsolvable(
            names,
            f"The data do not identify {listing(pilot.flat)}: other values fit exactly as well. Remove or fix a "
            "parameter, or give a `start` near the answer if the search has strayed.",
        )
    layout, target = rows.layout, JointTarget(pilot)
    if not target.found():
        return Unsolvable(names, "The search for a first fit failed. Try a simpler group term, or give a `start`.")
    density = GroupDensity(target, layout, names, given, JOINT_COST * len(layout.effects[0].index))
    if type(rows) is not LawRows:
        return ExactGroups(names, density, NO_ENGINE)
    if layout.rest:
        return ExactGroups(names, density, "With several groupings, EFI needs a linear model with normal noise.")
    return GroupProblem(names, density, layout, partial(LawImputation, rows=rows, mode=pilot.mode()))


def _separating(x: Tensor, sides: Tensor, names: Sequence[str]) -> list[str]:
    if not (x.shape[1] and sides.any()):
        return []
    rays = separation.rays(x.numpy(), sides.numpy())
    return separation.culprits(x.numpy(), (rays != 0).any(0), names) if len(rays) else []


def _curved_problem(
    names: Sequence[str], data: Equation, layout: Layout, law: Law, seen: Observed, start: Mapping[str, float]
) -> Problem:
    """It starts from least squares with no effects, which searches widely and checks the equation."""
    if data.steps:
        raise InputError(f"The formula jumps as {listing(data.steps)} moves, and random effects need a smooth one.")
    curve = Curve(layout, data)
    space = {**dict.fromkeys(data.unknowns, constraints.real), "sigma": constraints.positive}
    plain = GeneratingEquation(
        lambda x, z, theta: curve.mean({**x, **theta}) + theta["sigma"] * z, space, Noise(Normal(0.0, 1.0)), data.names
    )
    hints = {name: value for name, value in start.items() if name in data.unknowns}
    rough = run_pilot(plain, data.x.T.contiguous(), law.working(seen) - curve.offset, data.responses[0], hints)
    rows = LawRows(layout, law, seen, curve, data.unknowns, rough.mode.free[:-1])
    problem = joint_problem(names, rows, [*rows.names, *layout.names])
    problem.doubts += rough.doubts
    return problem


def _measured_problem(
    names: Sequence[str],
    data: Equation,
    terms: Sequence[Grouping],
    coefficients: Sequence[str],
    law: Law,
    seen: Observed,
    normal: bool,
) -> Problem:
    if data.mean is not None:
        raise InputError("measured(x, se) needs a right side of terms, and not a nonlinear formula.")
    measured = Measured(data, coefficients)
    if normal and law.names and measured.has_constant and not terms and data.weights is None:
        target = ReversedTarget(measured, Regression.of(data).y, data.responses[0])
        target.find_mode(data.responses[0])
        density = GroupDensity(target, target.layout, names, [*measured.names, "sigma"], target.rows)
        problem: Problem = ExactGroups(names, density, NO_ENGINE)
    else:
        rows = MeasuredRows(data, terms, measured, law, seen)
        problem = joint_problem(names, rows, [*rows.names, *rows.layout.names])
    problem.warnings += measured.warnings()
    return problem
