"""The problem of an equation that jumps at a change point, and whose rows are all seen exactly."""

from functools import partial

from torch import Tensor

from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.equation.problem import FitOnly
from efi_lightning.inference.search.cells import Cells
from efi_lightning.inference.search.edges import Piece
from efi_lightning.inference.search.profile import trace
from efi_lightning.inference.search.survey import Survey
from efi_lightning.inference.search.thresholds import Threshold
from efi_lightning.inference.target.steps import JUMPS, StepDensity, warn_at_the_ends
from efi_lightning.inference.target.weight import half_log_det


def _log_prob(cells: Cells, scale: Tensor, points: Tensor) -> Tensor:
    """The fiducial log density, (point,). `scale` has each row's noise scale at the best fit."""
    deviance, equation = cells.surface.deviance, cells.coordinates
    x, y = deviance.x, deviance.y
    latent = equation.invert(x, y, points[:, None], y.new_zeros(len(points), len(y)), deviance.affine)
    _, jacobian, slope = equation.linearise(x, latent, points[:, None])
    jacobian = jacobian[:, cells.smooth] / scale
    return (equation.noise.log_prob(latent) - slope.abs().log()).sum(-1) + half_log_det(jacobian @ jacobian.mT)


def cells_of(survey: Survey, thresholds: list[Threshold]) -> Cells:
    surface, equation = survey.profile.surface, survey.equation
    kinds = zip(surface.held, equation.natural().transforms, equation.transforms, strict=True)
    coordinates = equation.through([natural if held else own for held, natural, own in kinds])
    return Cells(surface, coordinates, survey.profile.point, thresholds)


class StepProblem(FitOnly):
    def __init__(self, survey: Survey, cells: Cells) -> None:
        self.thresholds = [threshold for threshold in survey.thresholds if threshold.jumps]
        name = survey.equation.names[self.thresholds[0].index]
        survey.pieces = [Piece.of(trace(cells.surface, cells.best))]
        deviance = cells.surface.deviance
        scale = deviance.embedding(cells.best[None])[0, len(deviance.y) :].exp()
        law = StepDensity(
            cells, partial(_log_prob, cells, scale), deviance.equation, deviance.x, cells.coordinates.constrain
        )
        super().__init__(survey, law, JUMPS.format(name))
        for end in survey.pieces[0].ends[:1]:
            if cells.surface.score(end.drop) < 2.5:
                self.doubts.append(
                    f"The data do not bound {self.names[end.index]}, and an open end cannot be found beside a change "
                    "point. Simplify the equation on that side of the change."
                )

    def conclude(self, outcome: Outcome) -> None:
        super().conclude(outcome)
        warn_at_the_ends(self.thresholds, outcome)
