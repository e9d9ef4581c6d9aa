"""Which of a curve's several best fits to take, once it has random effects.

Two terms that can be swapped give one fit under two names. If their random effects differ, they give two models.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from torch import Tensor

from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.latent.laplace import Laplace
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.latent.working import WorkingModel
from efi_lightning.inference.pipeline import SAME_FIT, apart
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.search.first_guess import start_at
from efi_lightning.inference.search.modes import RIVAL_GAP, describe, second_mode
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.target.regression import Regression

MOST_RIVALS = 3  # each costs a fit. Three terms that can be swapped have three neighbours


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
    points = [survey.profile.point, *survey.others[:MOST_RIVALS]]
    models = [WorkingModel(LawRows(layout, regression, start_at(regression, point[:size])[0])) for point in points]
    targets = [Laplace(model.rows, names) for model in models]
    if len(models) == 1 or models[0].flat or not targets[0].affordable:
        return Found(models[0], doubts=list(survey.doubts))
    modes = [target.fit(model.values()) for target, model in zip(targets, models, strict=True)]
    terms = [target.by_row(mode.free[None])[0] for target, mode in zip(targets, modes, strict=True)]
    top = max(range(len(modes)), key=lambda at: modes[at].value)
    best = 0 if chosen or modes[0].value > modes[top].value - RIVAL_GAP else top
    found, values = Found(models[best]), [targets[0].constrain(mode.free) for mode in modes]
    for at, mode in enumerate(modes):
        if at == best or not mode.value > modes[best].value - RIVAL_GAP or not apart(modes[best], mode.free):
            continue
        if (terms[at] - terms[best]).norm() < 10 * SAME_FIT and abs(mode.value - modes[best].value) < SAME_FIT:
            found.allowed = None if best else partial(_within, survey.profile.surface.region, size)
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


def _within(region: Region, size: int, values: Tensor) -> Tensor:
    return (values[:, :size] @ region.walls[:, :size].T >= region.offsets).all(-1)
