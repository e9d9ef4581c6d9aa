"""Any likelihood whose predictor jumps at a change point."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.problem import Bounds, Problem, Unsolvable
from efi_lightning.inference.problems import NoEngine
from efi_lightning.inference.search.cells import Cells
from efi_lightning.inference.search.first_guess import rough_survey, start_at
from efi_lightning.inference.search.modes import unidentified
from efi_lightning.inference.search.newton import GRADIENT_SPACING, gradients
from efi_lightning.inference.search.objectives import Local, in_chunks, local_of
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.target.base import Target
from efi_lightning.inference.target.likelihood import Likelihood
from efi_lightning.inference.target.regression import Regression
from efi_lightning.inference.target.steps import JUMPS, StepDensity, warn_at_the_ends


def change_point_problem(likelihood: Regression, start: Mapping[str, float], bounds: Bounds) -> Problem:
    """Least squares on rough predictors finds the change points. The likelihood then weighs every place for them."""
    survey, size = rough_survey(likelihood, start, bounds), likelihood.columns
    thresholds = [threshold for threshold in survey.thresholds if threshold.jumps]
    unknown = survey.flat or [likelihood.names[threshold.index] for threshold in thresholds]
    unsolvable = Unsolvable(likelihood.names, unidentified(unknown or likelihood.names))
    if survey.flat or not thresholds:
        return unsolvable
    likelihood.jumps = [threshold.index for threshold in thresholds]
    best = start_at(likelihood, survey.profile.point[:size])[0]
    held = torch.zeros(len(best), dtype=torch.bool).index_fill_(0, torch.tensor(likelihood.jumps), True)
    objective: Any = partial(in_chunks, partial(_scored, likelihood), rows=likelihood.rows * len(best))
    surface = replace(
        survey.profile.surface,
        deviance=objective,
        region=_region(survey, size, len(best)),
        held=held,
        linear=held & False,
    )
    cells = Cells(surface, Target(), best, thresholds, partial(_curvature, likelihood))
    if not cells.usable.any():
        return unsolvable
    curve = likelihood.mean.equation  # type: ignore[union-attr]
    density = StepDensity(cells, likelihood.log_density, curve, likelihood.table.x, likelihood.constrain)
    problem = NoEngine(likelihood.names, density, JUMPS.format(unknown[0]))
    problem.last_words = [partial(warn_at_the_ends, thresholds)]
    if _runs_off(likelihood, cells):
        problem.doubts.append(
            "The data do not bound every parameter, and an open end cannot be found beside a change point. "
            "Simplify the equation on that side of the change."
        )
    return problem


def _region(survey: Survey, kept: int, size: int) -> Region:
    """The survey's, for the first parameters. The others are free."""
    region, more = survey.profile.surface.region, (0, size - kept)
    low, high = pad(region.low[:kept], more, value=-math.inf), pad(region.high[:kept], more, value=math.inf)
    return Region(low, high, pad(region.walls[:, :kept], more), region.offsets)


def _scored(likelihood: Likelihood, points: Tensor, places: Tensor) -> Local:
    """Minus the log likelihood, with the outer product of the rows' scores for its curvature."""
    seen = likelihood.table.seen
    with torch.enable_grad():
        copies = points[:, None].repeat(1, likelihood.rows, 1).requires_grad_()
        terms = likelihood.terms(likelihood.table, copies)
        (scores,) = torch.autograd.grad(terms.sum(), copies)
    times = seen.counted(torch.ones_like(seen.low)).sqrt()
    return local_of(points, -seen.total(terms.detach()), scores.mT * times, -times.expand(len(points), -1))


def _curvature(likelihood: Likelihood, points: Tensor) -> tuple[Tensor, Tensor]:
    """The observed information, as `Local.gram` and `Local.unit`. The scores' own is poor where a side has few rows."""
    unit = in_chunks(partial(_scored, likelihood), points, torch.arange(len(points)), likelihood.rows).unit
    unit = unit.minimum(10 * unit.median(0).values)
    moves = pad(GRADIENT_SPACING * torch.diag_embed(unit), (0, 0, 1, 0))
    moves[..., likelihood.jumps] = 0
    slopes = gradients(likelihood.log_likelihood, likelihood.rows, (points[:, None] + moves).flatten(0, 1)).view_as(
        moves
    )
    gram = (slopes[:, :1] - slopes[:, 1:]) * unit[:, None] / GRADIENT_SPACING
    return (gram + gram.mT) / 2, unit


def _runs_off(likelihood: Likelihood, cells: Cells) -> bool:
    """Whether the likelihood of the likeliest cell stays high three standard deviations out, as it does at no mode."""
    cell = int(cells.shares.argmax())
    moves = torch.zeros(int(cells.smooth.sum()), len(cells.smooth), dtype=torch.float64)
    moves[:, cells.smooth] = 3 * cells.roots[cell].T
    values = likelihood.log_likelihood(cells.means[cell] + torch.cat([0 * moves[:1], moves, -moves]))
    return bool((values[1:] > values[0] - 0.5).any())
