"""From an equation and its data to the problem that suits them."""

import math
from collections.abc import Mapping

from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.problem import Bounds, Problem, Unsolvable
from efi_lightning.inference.equation.open_problem import OpenProblem
from efi_lightning.inference.equation.pilot import on_log_scales, pilot_of
from efi_lightning.inference.equation.problem import EquationProblem
from efi_lightning.inference.equation.steps import StepProblem, cells_of
from efi_lightning.inference.search.edges import PLAUSIBLE
from efi_lightning.inference.search.modes import unidentified
from efi_lightning.inference.search.survey import Survey, run_survey

FEWEST_SPARE_ROWS = 9  # rows less parameters. With fewer, an unknown scale has a heavy tail, in which EFI is slow
QUICK_WORK = 2e5  # rows × parameters², the cost of a Newton step. The engine takes some seconds at this size


def problem_of(
    equation: GeneratingEquation,
    x: Tensor,
    y: Tensor,
    response: str,
    start: Mapping[str, float],
    bounds: Bounds | None = None,
) -> Problem:
    """`x` is (column, row). `bounds` guide the choice of a mode and of its name. They do not cut the draws."""
    survey = run_survey(equation, x, y, response, start, bounds or {})
    names = equation.names
    if survey.flat:
        return Unsolvable(names, unidentified(survey.flat))
    if jumps := [threshold for threshold in survey.thresholds if threshold.jumps]:
        cells = cells_of(survey, jumps)
        if not cells.usable.any():
            return Unsolvable(names, unidentified([names[threshold.index] for threshold in jumps]))
        return StepProblem(survey, cells)
    if _is_open(survey):
        return OpenProblem(survey)
    pilot = pilot_of(survey, on_log_scales(survey))
    if pilot.mode.flat.any():
        return Unsolvable(
            names, unidentified([name for name, flat in zip(names, pilot.mode.flat.tolist(), strict=True) if flat])
        )
    problem = EquationProblem(pilot)
    problem.prefers_exact = _too_hard_for_efi(survey)
    if len(y) * len(names) ** 2 > QUICK_WORK:
        problem.exact_is_quicker = f"With {len(y):,} rows and {len(names)} parameters, EFI would take much longer."
    return problem


def _is_open(survey: Survey) -> bool:
    """Whether a plausible fit lies at an edge, a fold or a constraint, where the density would lose its share."""
    surface = survey.profile.surface
    # With other noise a path may stop at the end of the noise's support, where the density is right.
    regular = surface.deviance.affine and surface.deviance.normal
    for path in survey.profile.paths:
        drop, shapes_noise = path.drops[-1], bool(surface.unseen[path.index])
        # A constraint on the shape of the noise truncates the law, as `bounds` do, unless the best fit lies at it.
        truncates = shapes_noise and not surface.deviance.affine and math.isfinite(path.limit) and drop > 0.01
        ended = not truncates if path.open else regular and not path.closed and not shapes_noise
        if ended and surface.score(drop, path.index) < PLAUSIBLE:
            return True
    return False


def _too_hard_for_efi(survey: Survey) -> str | None:
    profile, names = survey.profile, survey.equation.names
    if survey.thresholds:
        return f"The equation has a corner at {names[survey.thresholds[0].index]}, which EFI follows badly."
    if profile.surface.deviance.freedom < FEWEST_SPARE_ROWS and not profile.surface.known_scale:
        return "There are few more rows than parameters, where EFI is slow."
    return None
