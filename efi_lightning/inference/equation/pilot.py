"""The pilot for a general equation whose best fit is an ordinary maximum: the geometry that the samplers start from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, ExpTransform, constraints

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.inference.search.likelihood import EquationLikelihood, Linearisation
from efi_lightning.inference.search.modes import describe
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.survey import Survey, run_survey

WIDE = 100.0  # the ratio of a parameter's plausible values beyond which it is sampled as a logarithm


@dataclass
class Pilot:
    """The best fit, from which the samplers start. `region` has the walls at which a symmetry folds the law."""

    mode: Linearisation
    likelihood: EquationLikelihood
    affine: bool
    region: Region
    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def run_pilot(equation: GeneratingEquation, x: Tensor, y: Tensor, response: str, start: Mapping[str, float]) -> Pilot:
    """The best mode in the equation's own free values, whatever kind of problem it makes. `x` is (column, row)."""
    return pilot_of(run_survey(equation, x, y, response, start, {}), equation)


def pilot_of(survey: Survey, equation: GeneratingEquation) -> Pilot:
    point, surface = survey.profile.point, survey.profile.surface
    likelihood = EquationLikelihood(equation, surface.deviance.x, surface.deviance.y)
    likelihood.affine = affine = surface.deviance.affine
    mode = likelihood.mode(equation.unconstrain(point))
    if mode is None:
        raise InputError(f"The model is not finite on some rows at ({describe(equation.names, point)}).")
    return Pilot(mode, likelihood, affine, surface.region, survey.doubts, survey.warnings, survey.notices)


def on_log_scales(survey: Survey) -> GeneratingEquation:
    """The equation with a logarithm for each parameter that keeps its sign and spans orders of magnitude."""
    equation, paths = survey.equation, survey.profile.paths
    transforms, spaces = list(equation.transforms), list(equation.space.values())
    for down, up in zip(paths[::2], paths[1::2], strict=True):
        values = torch.tensor([down.value(-1), up.value(-1)], dtype=torch.float64)
        # A value that merely comes close to zero spans much on one side only.
        logs = (values / down.value(0)).log().abs()
        wide = logs.sum() > torch.tensor(WIDE).log() and logs.max() < 3 * logs.min()
        extreme = logs.isfinite().all() and not 1e-60 < abs(down.value(0)) < 1e60
        if spaces[down.index] is constraints.real and down.closed and up.closed and (wide or extreme):
            transforms[down.index] = ComposeTransform([ExpTransform(), AffineTransform(0.0, float(values[0].sign()))])
    return equation.through(transforms)
