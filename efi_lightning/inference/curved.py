"""The problem of a nonlinear mean, or of a user's own equation."""

from collections.abc import Callable, Sequence

import torch

from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.inference.boundary import separation
from efi_lightning.inference.boundary.openings import Edge
from efi_lightning.inference.boundary.pieces import Logged, running_signs, visited
from efi_lightning.inference.boundary.profile import poisson_edge, profile_edges
from efi_lightning.inference.pipeline import assemble, best_peak, choose_method, no_peak
from efi_lightning.inference.problems import LastWord
from efi_lightning.inference.search.first_guess import Start, inverse_root
from efi_lightning.inference.search.modes import RIVAL_GAP
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.target.curved_density import CurvedDensity
from efi_lightning.inference.target.density import Peak, heights
from efi_lightning.inference.target.likelihood import Likelihood, Regression

PROFILED = 0.2  # a law that is less lopsided than this has no open end
TWO_PIECES = (
    "The curve may bend either way, and the draws cover only one of them. Choose the signs of its parameters with "
    "`bounds`, or use a simpler equation."
)


def curved_problem(
    likelihood: Likelihood,
    starts: list[Start],
    chosen: bool,
    look: Callable[[Peak], Survey | None],
    last_words: Sequence[LastWord] = (),
) -> Problem:
    """`chosen` says that the user gave a start or bounds. `look` surveys the land around a peak."""
    peak, doubts = best_peak(likelihood, starts, chosen)
    plain, survey = likelihood, None
    columns = getattr(likelihood, "columns", len(peak.free))
    weak = not peak.converged or CurvedDensity(likelihood, peak).lopsided[1] > PROFILED
    if (weak or chosen) and (survey := look(peak)):
        if not survey.flat and (found := _on_its_piece(likelihood, peak, survey, chosen)):
            likelihood, peak = found
            doubts = [TWO_PIECES] if len(survey.pieces) > 1 else survey.doubts if doubts else []
        else:
            survey = None
    if not peak.converged:
        return Unsolvable(likelihood.names, no_peak(likelihood, peak) + " A `start` near the answer may help.")
    density = CurvedDensity(likelihood, peak, survey.profile.surface.region if survey else None)
    edges: list[Edge] = []
    if density.lopsided[1] > PROFILED:
        edges += profile_edges(likelihood, peak, columns)
    unbounded = "The data do not bound every parameter." if edges else None
    if isinstance(plain, Regression):
        edges += poisson_edge(plain.law, likelihood, peak)
    problem = assemble(likelihood, density, edges, unbounded, last_words)
    if not unbounded:
        choose_method(problem, density, separation.few_events(likelihood.events(), len(peak.free)))
    problem.doubts += doubts
    problem.warnings += survey.warnings if survey else []
    return problem


def _on_its_piece(likelihood: Likelihood, peak: Peak, survey: Survey, chosen: bool) -> tuple[Likelihood, Peak] | None:
    """The likelihood and its peak under the survey's choice of names and signs, unless that is a poorer fit."""
    points, signs = visited(survey), running_signs(survey)
    points = torch.cat([points, peak.free[len(signs) :].expand(len(points), -1)], dim=1)
    own = Logged(likelihood, signs)
    free = own.logged(points)[int(heights(own.climbed, own.rows, own.logged(points)).argmax())]
    _, jacobian = own.surface(peak._replace(free=free))(free[None])
    found = own.climb(free, inverse_root(jacobian[0]))
    theirs, ours = heights(likelihood.log_likelihood, own.rows, torch.stack([peak.free, own.plain(found.free)]))
    if not found.converged or (ours < theirs - RIVAL_GAP - len(free) / 2 and not chosen):
        return None
    return (own if signs.any() else likelihood), found
