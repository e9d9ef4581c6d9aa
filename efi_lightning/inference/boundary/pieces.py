"""A curve whose fits run off to an edge, as `v·x/(k + x)` does towards a straight line.

The general family's survey knows such edges, and which side of one to report. It is shown a normal stand-in for the
data. What runs off is then sampled as a logarithm, which keeps to that side and straightens the ridge.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise
from efi_lightning.core.problem import Bounds
from efi_lightning.inference.laws.base import Kind
from efi_lightning.inference.search.survey import Survey, run_survey
from efi_lightning.inference.target.density import Peak
from efi_lightning.inference.target.likelihood import Curve, Likelihood, Surface, Table

SCALE = "__scale__"
LOOSER = 1.3  # the stand-in's noise, so that it misses no edge that the data leave open
RUNNING = 3.0  # the factor by which a parameter that runs off changes between two far points of a profile


def survey_near(curve: Curve, free: Tensor, start: Mapping[str, float], bounds: Bounds) -> Survey | None:
    """Of the weighted least squares that has the likelihood's slope and curvature in each row's predictor."""
    table, names = curve.table, curve.names[: curve.columns]
    predictor, extras = curve.predictor(table, free[None]), curve.extras(table, free[None])
    slope, bend = curve.law.slopes(table.seen, predictor, extras)
    weight = curve.law.information(table.seen, predictor, extras).predictor
    if not curve.discrete:
        weight = (-bend).clamp(weight / 100, weight)
    y = predictor - table.offset + slope / weight
    usable = y.isfinite() & (weight > 1e-8 * weight.nanmedian()) & (weight < 1e12 * weight.nanmedian())
    equation = GeneratingEquation(
        lambda columns, z, theta: curve.mean({**columns, **theta}) + columns[SCALE] * z,
        dict.fromkeys(names, constraints.real),
        Noise(Normal(0.0, 1.0)),
        (*curve.column_names, SCALE),
    )
    x = torch.cat([table.x, LOOSER * weight.rsqrt()[None]])[:, usable]
    try:
        own = {name: value for name, value in start.items() if name in names}
        return run_survey(equation, x, y[usable], "", own, {name: bounds[name] for name in names if name in bounds})
    except InputError:
        return None  # Too few rows are left for it, though trials or counts may be enough for the likelihood.


def visited(survey: Survey) -> Tensor:
    """The points of the profile, (point, parameter), as the survey's equation has them unconstrained."""
    points = [survey.profile.point, *(point for path in survey.profile.paths for point in path.points)]
    return survey.equation.unconstrain(torch.stack(points))


def running_signs(survey: Survey) -> Tensor:
    """(parameter,): the sign of each free parameter that runs off by a factor and never crosses zero. Otherwise 0."""
    points, ends = visited(survey), survey.pieces[0].ends
    running = torch.zeros_like(points[0], dtype=torch.bool)
    for end in ends:
        running |= (end.last / end.near).abs().log().abs() > math.log(RUNNING)
    real = torch.tensor([space is constraints.real for space in survey.equation.space.values()])
    return points[0].sign() * (running & real & (points * points[0] > 0).all(0))


class Logged(Likelihood):
    """The same law, in which each parameter that has one of `signs` is that sign times an exponential."""

    def __init__(self, inner: Likelihood, signs: Tensor) -> None:
        self.inner, self.discrete = inner, inner.discrete
        self.names, self.table, self.rows = inner.names, inner.table, inner.rows
        self._signs = torch.nn.functional.pad(signs, (0, len(self.names) - len(signs)))

    def plain(self, free: Tensor) -> Tensor:
        signs = self._signs.to(free.device)
        return torch.where(signs == 0, free, signs * (free * signs.abs()).exp())

    def logged(self, plain: Tensor) -> Tensor:
        return torch.where(self._signs == 0, plain, plain.abs().log())

    def rates(self, free: Tensor) -> Tensor:
        """The slope of each plain parameter in its own."""
        return torch.where(self._signs == 0, 1.0, self.plain(free))

    def constrain(self, free: Tensor) -> Tensor:
        return self.inner.constrain(self.plain(free))

    def events(self) -> float:
        return self.inner.events()

    def terms(self, table: Table, free: Tensor, kind: Kind | None = None) -> Tensor:
        return self.inner.terms(table, self.plain(free), kind)

    def scores(self, table: Table, free: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.scores(table, self.plain(free))

    def log_likelihood(self, free: Tensor) -> Tensor:
        return self.inner.log_likelihood(self.plain(free))

    def log_weight(self, free: Tensor) -> Tensor:
        return self.inner.log_weight(self.plain(free)) + free @ self._signs.abs()

    def climbed(self, free: Tensor) -> Tensor:
        return self.inner.climbed(self.plain(free)) + free @ self._signs.abs()

    def surface(self, peak: Peak) -> Surface:
        inner = self.inner.surface(peak._replace(free=self.plain(peak.free), root=peak.root * self.rates(peak.free)))

        def surface(free: Tensor) -> tuple[Tensor, Tensor]:
            place, jacobian = inner(self.plain(free))
            return place, jacobian * self.rates(free)[..., None]

        return surface
