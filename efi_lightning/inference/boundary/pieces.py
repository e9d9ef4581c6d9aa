"""A curve whose fits run off to an edge, as `v·x/(k + x)` does towards a straight line.

The survey of least squares knows such edges, and which side of one to report. It is shown a normal stand-in for the
data. What runs off is then sampled as a logarithm, which keeps to that side and straightens the ridge.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import constraints

from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Bounds
from efi_lightning.inference.laws.base import Kind
from efi_lightning.inference.predictors.mean import Curve
from efi_lightning.inference.search.modes import RIVAL_GAP
from efi_lightning.inference.search.newton import Mode, evaluate, inverse_root
from efi_lightning.inference.search.survey import Survey, run_survey
from efi_lightning.inference.target.likelihood import Embedding, Likelihood, Table
from efi_lightning.inference.target.regression import Regression

SCALE = "__scale__"  # no column of a design has this name
LOOSER = 1.3  # the stand-in's noise, so that it misses no edge that the data leave open
RUNNING = 3.0  # the factor by which a parameter that runs off changes between two far points of a profile


def survey_near(likelihood: Regression, free: Tensor, start: Mapping[str, float], bounds: Bounds) -> Survey | None:
    """Of the weighted least squares that has the likelihood's slope and curvature in each row's predictor."""
    table, curve, law = likelihood.table, likelihood.mean, likelihood.law
    assert isinstance(curve, Curve)
    predictor, extras = likelihood.predictor(table, free[None]), likelihood.extras(table, free[None])
    slope, bend = law.slopes(table.seen, predictor, extras)
    weight = law.information(table.seen, predictor, extras).predictor
    if law.location_scale:
        weight = (-bend).clamp(weight / 100, weight)
    y = predictor - table.offset + slope / weight
    usable = y.isfinite() & (weight > 1e-8 * weight.nanmedian()) & (weight < 1e12 * weight.nanmedian())
    equation, names = curve.with_noise(lambda x, z, theta: x[SCALE] * z, columns=[SCALE]), curve.unknowns
    x = torch.cat([table.x, LOOSER * table.seen.counted(weight).rsqrt()[None]])[:, usable]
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
        self.inner, self.columns = inner, inner.columns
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

    def unconstrain(self, values: Tensor) -> Tensor:
        return self.logged(self.inner.unconstrain(values))

    def freedom(self) -> float | None:
        return self.inner.freedom()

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

    def objective(self, free: Tensor) -> Tensor:
        return self.inner.objective(self.plain(free)) + free @ self._signs.abs()

    def embedding(self, mode: Mode) -> Embedding:
        inner = self.inner.embedding(mode._replace(free=self.plain(mode.free), root=mode.root * self.rates(mode.free)))

        def embed(free: Tensor) -> tuple[Tensor, Tensor]:
            place, jacobian = inner(self.plain(free))
            return place, jacobian * self.rates(free)[..., None]

        return embed


def on_its_piece(likelihood: Likelihood, mode: Mode, survey: Survey, chosen: bool) -> tuple[Likelihood, Mode] | None:
    """The likelihood and its mode under the survey's choice of names and signs, unless that is a poorer fit."""
    points, signs = visited(survey), running_signs(survey)
    points = torch.cat([points, mode.free[len(signs) :].expand(len(points), -1)], dim=1)
    own = Logged(likelihood, signs)
    free = own.logged(points)[int(evaluate(own.objective, own.rows, own.logged(points)).argmax())]
    _, jacobian = own.embedding(mode._replace(free=free))(free[None])
    found = own.mode(free, inverse_root(jacobian[0]))
    theirs, ours = evaluate(likelihood.log_likelihood, own.rows, torch.stack([mode.free, own.plain(found.free)]))
    if not found.converged or (ours < theirs - RIVAL_GAP - len(free) / 2 and not chosen):
        return None
    return (own if signs.any() else likelihood), found
