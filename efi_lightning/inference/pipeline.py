"""From a likelihood to its problem: the mode, the ends that the data leave open, and the better method."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Bounds, Problem, Unsolvable
from efi_lightning.core.suggest import counted
from efi_lightning.inference import crowding, preference
from efi_lightning.inference.boundary.openings import Edge, open_ends
from efi_lightning.inference.boundary.pieces import on_its_piece, survey_near
from efi_lightning.inference.boundary.profile import PROFILED, limit_edges, profile_edges
from efi_lightning.inference.boundary.separation import Separation, find_separation
from efi_lightning.inference.change_points import change_point_problem
from efi_lightning.inference.engine.ranges import RangeProblem, score_quantiles
from efi_lightning.inference.problems import Concluding, Deferred, LastWord, NoEngine
from efi_lightning.inference.search.first_guess import Start, starts_of
from efi_lightning.inference.search.modes import RIVAL_GAP, second_mode
from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.target.base import Target
from efi_lightning.inference.target.curved_density import CurvedDensity
from efi_lightning.inference.target.density import LOPSIDED, WeightedDensity
from efi_lightning.inference.target.likelihood import Likelihood
from efi_lightning.inference.target.regression import Regression

Engine = Callable[[Mode], Problem]
"""What makes the engine's problem, in place of `RangeProblem`."""

SAME_FIT = 0.05  # the distance between two fits' rows' log likelihoods, below which they are one fit
NO_EVENT = (
    "No row has an event, so the data bound the rate on one side, and say nothing of the other parameters. "
    "For that bound, write the right side as 1, and hold any other parameter with `fixed`."
)
TWO_PIECES = (
    "The curve may bend either way, and the draws cover only one of them. Choose the signs of its parameters with "
    "`bounds`, or use a simpler equation."
)


def problem_of(
    likelihood: Regression,
    start: Mapping[str, float],
    bounds: Bounds,
    jumps: bool = False,
    last_words: Sequence[LastWord] = (),
    engine: Engine | None = None,
) -> Problem:
    """For any law about any predictor, with no latent terms. `jumps` says that the predictor has a change point."""
    if not likelihood.names:
        raise InputError("Every parameter is fixed, so there is nothing to estimate.")
    if likelihood.table.seen.rows < likelihood.columns + bool(likelihood.law.names):
        rows = counted(likelihood.table.seen.rows, "row")
        raise InputError(f"The model has {len(likelihood.names)} parameters and the data only {rows}.")
    if jumps:
        return change_point_problem(likelihood, start, bounds)
    if likelihood.mean.linear or not likelihood.columns:
        return _linear_problem(likelihood, last_words, engine)
    if (seen := likelihood.table.seen).low.isinf().all() or seen.high.isinf().all():
        return Unsolvable(likelihood.names, NO_EVENT)
    starts = starts_of(likelihood, start)
    return curved_problem(
        likelihood,
        starts,
        bool(start or bounds),
        lambda mode: survey_near(likelihood, mode.free, start, bounds),
        last_words,
    )


def _linear_problem(likelihood: Regression, last_words: Sequence[LastWord], engine: Engine | None) -> Problem:
    seen, events, penalised = (
        likelihood.table.seen,
        likelihood.events(),
        getattr(likelihood, "penalty", None) is not None,
    )
    # Censored rows leave no mode until the weight knows of them. Other separation can wait to show in the mode's shape.
    censored = bool((seen.low != seen.high).any())
    separation = find_separation(likelihood) if censored else None
    likelihood = separation.likelihood if separation else likelihood
    if reason := hopeless(likelihood, separation):
        return Unsolvable(likelihood.names, reason)
    mode, doubts = best_mode(likelihood, starts_of(likelihood, {}), started=False)
    if not mode.converged:
        return Unsolvable(likelihood.names, no_mode(likelihood, mode))
    density = WeightedDensity(likelihood, mode)
    if not censored and density.lopsided[1] > LOPSIDED:
        separation = find_separation(likelihood)
    edges = law_edges(likelihood, likelihood, mode, lambda: density.gaps)
    size, warnings = likelihood.linear_coefficients, []
    if likelihood.law.location_scale:
        warnings += crowding.censored_warnings(size, seen.rows, events)
    elif not penalised:
        last_words = [partial(crowding.warn_of_drift, mode.free[:size].numpy()), *last_words]
    if separation:
        edges += separation.edges(mode.free)
        warnings.append(separation.warning)
    problem = _assemble(likelihood, density, edges, separation.reason if separation else None, last_words, engine)
    if not separation and not penalised:
        preference.choose_method(problem, density, events, max(1, size))
    if likelihood.law.levels_off:
        problem.exact_is_quicker = "With this law, EFI would take much longer to give the same answer."
    if engine or penalised:
        problem.exact_is_quicker = preference.too_large(likelihood.rows, len(mode.free))
    problem.doubts += doubts
    problem.warnings += warnings
    return problem


def curved_problem(
    likelihood: Likelihood,
    starts: list[Start],
    chosen: bool,
    look: Callable[[Mode], Survey | None],
    last_words: Sequence[LastWord] = (),
) -> Problem:
    """`chosen` says that the user gave a start or bounds. `look` surveys the least squares near a mode."""
    mode, doubts = best_mode(likelihood, starts, chosen)
    plain, survey = likelihood, None
    weak = not mode.converged or CurvedDensity(likelihood, mode).lopsided[1] > PROFILED
    if (weak or chosen) and (survey := look(mode)):
        if not survey.flat and (found := on_its_piece(likelihood, mode, survey, chosen)):
            likelihood, mode = found
            doubts = [TWO_PIECES] if len(survey.pieces) > 1 else survey.doubts if doubts else []
        else:
            survey = None
    if not mode.converged:
        return Unsolvable(likelihood.names, no_mode(likelihood, mode) + " A `start` near the answer may help.")
    density = CurvedDensity(likelihood, mode, survey.profile.surface.region if survey else None)
    edges = list(profile_edges(likelihood, mode, range(likelihood.columns * (density.lopsided[1] > PROFILED))))
    unbounded = "The data do not bound every parameter." if edges else None
    if isinstance(plain, Regression):
        edges += law_edges(plain, likelihood, mode, lambda: density.gaps)
    problem = _assemble(likelihood, density, edges, unbounded, last_words)
    if not unbounded:
        preference.choose_method(problem, density, likelihood.events(), len(mode.free))
    problem.doubts += doubts
    problem.warnings += survey.warnings if survey else []
    return problem


def law_edges(regression: Regression, target: Target, mode: Mode, gaps: Callable[[], Tensor]) -> list[Edge]:
    """The open ends of the law's own parameters. `target` is the regression, or has its parameters first."""
    law, constant, varying = regression.law, [], []
    for name, span, place in zip(law.names, regression.spans, regression.places, strict=True):
        places = range(regression.columns + place.start, regression.columns + place.stop)
        if name in law.limits and span is None:
            constant.append((places[0], law.limits[name]))
        elif name in law.limits:
            varying += [at for at in places if gaps()[at] > (LOPSIDED if name == "zero" else PROFILED)]
    if law.levels_off and regression.mean.linear:
        varying += [at for at in range(regression.columns) if gaps()[at] > LOPSIDED]
    return [*limit_edges(target, mode, constant), *profile_edges(target, mode, varying, linear=True)]


def _assemble(
    likelihood: Likelihood,
    density: WeightedDensity,
    edges: list[Edge],
    unbounded: str | None,
    last_words: Sequence[LastWord],
    engine: Engine | None = None,
) -> Problem:
    mode, engine = density.mode, engine or partial(RangeProblem, likelihood)
    problem: Concluding
    problem = NoEngine(likelihood.names, density, unbounded) if unbounded else Deferred(density, partial(engine, mode))
    problem.last_words = [*last_words, partial(open_ends, likelihood, edges)]
    problem.noise = score_quantiles(*likelihood.scores(likelihood.table, mode.free[None]))
    return problem


def best_mode(likelihood: Likelihood, starts: list[Start], started: bool) -> tuple[Mode, list[str]]:
    """The highest mode, and a doubt if another with a different fit is nearly as high."""
    modes = [likelihood.mode(*start) for start in starts]
    found = [mode for mode in modes if mode.converged]
    if len(modes) == 1 or not found:
        return max(modes, key=lambda mode: mode.value), []
    # A mode's mass goes with its likelihood, since the weight cancels its width. Mirror images tie.
    terms = likelihood.terms(likelihood.table, torch.stack([mode.free for mode in found])[:, None])
    fits = likelihood.table.seen.total(terms).nan_to_num(-torch.inf)
    same = (terms - terms[int(fits.argmax())]).norm(dim=-1) < SAME_FIT
    twins = [mode for mode, is_same in zip(found, same, strict=True) if is_same] or found
    best = twins[0] if started else min(twins, key=lambda mode: (int((mode.free < 0).sum()), mode.free.tolist()))
    for mode, fit, is_same in zip(found, fits, same, strict=True):
        if not is_same and fit > fits.max() - RIVAL_GAP and apart(best, mode.free):
            return best, [second_mode(likelihood.names, *likelihood.constrain(torch.stack([best.free, mode.free])))]
    return best, []


def apart(mode: Mode, free: Tensor) -> bool:
    """Whether a point lies more than two standard deviations from the mode."""
    return float(torch.linalg.solve_ex(mode.root.T, free - mode.free).result.norm()) > 2


def hopeless(likelihood: Regression, separation: Separation | None) -> str | None:
    """Why the rows cannot bound the parameters even on one side, if that is plain before any search."""
    law, table, events = likelihood.law, likelihood.table, likelihood.events()
    seen, held = table.seen, likelihood.columns - (len(separation.cone.moves) if separation else 0)
    if law.location_scale and law.names and events <= held and not (seen.low.isinf().any() and seen.high.isinf().any()):
        # With no more values than coefficients, and limits on one side only, any σ fits however large.
        return (
            f"Only {counted(int(events), 'row')} escaped censoring, for {counted(likelihood.columns, 'coefficient')}, "
            'so the data do not bound sigma. Drop a term, or hold the scale, as in fixed="{sigma: 1}".'
        )
    sides = law.sides(seen)
    if sides[0] and (sides == sides[0]).all() and (law.names or table.x.unique(dim=1).shape[1] > likelihood.columns):
        return NO_EVENT
    return None


def no_mode(likelihood: Likelihood, mode: Mode) -> str:
    if "sigma" in likelihood.names and (likelihood.terms(likelihood.table, mode.free[None, None]).abs() < 0.01).all():
        return (
            "The ranges are so wide that the equation passes through them all with no noise, so the data do not "
            "bound sigma from below. Record the response more finely, or fix the scale by model.sigma."
        )
    return (
        "The likelihood has no single best fit: the data do not identify every parameter, or the equation fits "
        "them with no noise. Remove a term or a parameter, or collect more data."
    )
