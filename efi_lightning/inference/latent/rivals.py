"""Which of a curve's several best fits to take, once it has random effects.

Two terms that can be swapped give one fit under two names. If their random effects differ, they give two models.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.latent.laplace import Laplace
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.latent.working import WorkingModel
from efi_lightning.inference.pipeline import SAME_FIT, apart
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.search.first_guess import start_at
from efi_lightning.inference.search.modes import RIVAL_GAP, describe, second_mode
from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.target.regression import Regression

MOST_RIVALS = 3  # each costs a fit. Three terms that can be swapped have three neighbours
PARALLEL = 0.9995  # the cosine of two columns that differ only by the error of their fits


@dataclass
class Found:
    """The working model at the chosen mode, and what is to be said of the others.

    Attributes:
        allowed: See `GroupDensity`.
    """

    working: WorkingModel
    allowed: Callable[[Tensor], Tensor] | None = None
    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def tell(self, outcome: Outcome) -> None:
        outcome.reasons += self.doubts
        outcome.warnings += self.warnings
        outcome.notices += self.notices


def best_of(survey: Survey, regression: Regression, layout: Layout, names: Sequence[str], chosen: bool) -> Found:
    """From the survey of the fit with no effects. `chosen` says that a start or bounds picked its first point."""
    size = regression.columns
    points = [survey.profile.point]
    for other in survey.others if layout.effects else ():
        if len(points) <= MOST_RIVALS and not any(torch.allclose(other, point, rtol=1e-2) for point in points):
            points.append(other)
    models = [WorkingModel(LawRows(layout, regression, start_at(regression, point[:size])[0])) for point in points]
    targets = [Laplace(model.rows, names) for model in models]
    if len(models) == 1 or models[0].flat or not targets[0].affordable:
        return Found(models[0], doubts=list(survey.doubts))
    modes = [target.fit(model.values()) for target, model in zip(targets, models, strict=True)]
    moves = [_moves(model, mode) for model, mode in zip(models, modes, strict=True)]
    top = max(range(len(modes)), key=lambda at: modes[at].value)
    best = 0 if chosen or modes[0].value > modes[top].value - RIVAL_GAP else top
    found, values = Found(models[best]), [targets[0].constrain(mode.free) for mode in modes]
    for at, mode in enumerate(modes):
        if at == best or not mode.value > modes[best].value - RIVAL_GAP or not apart(modes[best], mode.free):
            continue
        if abs(mode.value - modes[best].value) < SAME_FIT and _alike(moves[at], moves[best]):
            found.allowed = None if best else partial(within_region, survey.profile.surface.region, size)
            found.notices = survey.notices[:1]
        elif chosen:
            found.warnings = [
                f"The random effects make ({describe(names, values[at])}) another fit, and the data find it "
                f"{'better' if mode.value > modes[best].value + 1 else 'about as good'}. The intervals assume the one "
                f"that `start` or `bounds` chose, near ({describe(names, values[best])})."
            ]
        else:
            found.doubts = [second_mode(names, values[best], values[at]) + " `start` or `bounds` can choose one."]
    return found


def _moves(model: WorkingModel, mode: Mode) -> Tensor:
    """(1 + effect, row), each of unit length: the typical curve, and how each effect changes it."""
    rows, zero = model.rows, [0 * effect.x[None] for effect in model.layout.effects]
    assert isinstance(rows, LawRows)
    free = mode.free[None, : len(rows.names)]
    columns = [column[: len(zero[0][0])] for column in rows.curvature(free, model.spread.scales, zero)[1]]
    return normalize(torch.stack([rows.parts(free, zero)[0][0], *columns]), dim=-1)


def _alike(one: Tensor, other: Tensor) -> bool:
    """Whether two fits are one model under other names. Their maxima cannot tell: a spread may be zero in both."""
    return bool(((one @ other.T).abs().amax(-1) > PARALLEL).all())


def within_region(region: Region, size: int, values: Tensor) -> Tensor:
    return (values[:, :size] @ region.walls[:, :size].T >= region.offsets).all(-1)
