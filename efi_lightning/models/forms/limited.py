"""Censored, limited and rounded responses, for any model that has a `generate`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.curved import curved_problem
from efi_lightning.inference.equation.pilot import pilot_of
from efi_lightning.inference.laws.base import Observed, draw_scores
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.standard import Gaussian, Tabulated
from efi_lightning.inference.search.survey import run_survey
from efi_lightning.inference.target.generated import Generated
from efi_lightning.inference.target.likelihood import Table
from efi_lightning.models.base import Model
from efi_lightning.models.censoring import recorded_like
from efi_lightning.models.forms.varying import Varying, widened
from efi_lightning.models.linear import Linear
from efi_lightning.models.nonlinear import Nonlinear
from efi_lightning.models.ranged import Ranged, best_fit
from efi_lightning.models.robust import Robust

ORDER = 20


def adapt(model: Model, design: Design) -> Model | None:
    if len(design) > 1 or design[0].limits is None:
        return None
    if type(model) in (Linear, Robust, Nonlinear):
        return LimitedMean(model)
    if not model._generates(design) or not isinstance(getattr(model, "noise", None), Distribution):
        return None
    return LimitedEquation(model if design[0].features == {"limits"} else Varying(model))


class LimitedMean(Ranged):
    """`y = mean + σz`. Predictions are of y itself, beyond the limits too."""

    handles = frozenset({"limits", "offset", "weights", "submodels"})

    def __init__(self, model: Model) -> None:
        self.model = model
        standard = Tabulated(model._noise()) if isinstance(model, Robust) else Gaussian()
        self._law = LocationScale(standard, getattr(model, "sigma", None))

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(design, self.handles | besides)

    def response_law(self, design: Design) -> LocationScale:
        return self._law

    def mean_names(self, design: Design) -> tuple[str, ...]:
        self.model.bind(design)  # It refuses a formula that does not suit it.
        return super().mean_names(design)

    def notices(self, design: Design) -> list[str]:
        (data,), notices = design, self.model.notices(design)
        if data.submodels:
            notices = [*notices, "The coefficients of sigma are on the log scale."]
        if data.limits is not None and data.limits.kind == "censored" and data.mean is None:
            notices = [
                *notices,
                f"This is a regression on {data.responses[0]} itself. For lifetimes, use model=survival.",
            ]
        return notices


class LimitedEquation(Model):
    """A user's own equation."""

    def __init__(self, model: Model) -> None:
        self.model, self.handles = model, model.handles | {"limits"}
        self.kinds, self.kinds_at = model.kinds, model.kinds_at

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(design, self.handles | besides)

    def names(self, design: Design) -> tuple[str, ...]:
        return self.model.names(design)

    def notices(self, design: Design) -> list[str]:
        return self.model.notices(design)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return self.model.term_parameters(design)

    def _parts(self, design: Design) -> tuple[GeneratingEquation, Table, bool]:
        """The equation, its rows, and whether a range can have two ends."""
        (data,), bound, limits = widened(design), self.model.bind(design), design[0].limits
        assert limits is not None
        equation = GeneratingEquation(bound.generate, bound.parameters, self.model._noise(), data.names)
        table = Table.of(Observed(limits.low, limits.high, torch.ones_like(limits.low)), data.x)
        return equation, table, limits.kind in ("between", "rounded")

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        equation, table, two_sided = self._parts(design)
        # Taking each range as one value gives a start, and checks the equation.
        survey = run_survey(equation, table.x, table.seen.recorded(), design[0].responses[0], start, design[0].bounds)
        rough = pilot_of(survey, equation)
        mode = rough.mode
        likelihood = Generated(equation, table, mode.free, rough.affine, two_sided)
        root = torch.linalg.cholesky(mode.covariance).T @ mode.whitening
        problem = curved_problem(likelihood, [(mode.free, root)], False, lambda _: survey)
        problem.doubts += rough.doubts
        return problem

    def _likelihood(self, design: Design, theta: Mapping[str, Tensor]) -> tuple[Generated, Tensor]:
        equation, table, two_sided = self._parts(design)
        pairs = zip(equation.names, equation.transforms, strict=True)
        free = torch.cat([transform.inv(theta[name]) for name, transform in pairs])
        return Generated(equation, table, free, False, two_sided), free

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        return self.model.predict(design, theta, kind, rng)

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        return self.model.predict_at(design, theta, kind, at)

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (fresh,) = self.model.simulate((replace(design[0], limits=None),), theta, rng)
        return (recorded_like(design[0], fresh.y[:, 0], rng),)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        likelihood, free = self._likelihood(design, theta)
        table, fitted = likelihood.table, self.predict(design, theta, "mean", rng)[0]
        scores = draw_scores(*likelihood.scores(table, free[None]), torch.as_tensor(rng.random(len(fitted))))
        # A score is high where the response is, whichever way the noise enters.
        scores *= likelihood.equation.slope(table.x, table.guess[0], free[None])[1].sign()
        residual = (design[0].y[:, 0] - fitted).masked_fill(table.low.isinf() | table.high.isinf(), math.nan)
        return Residuals(fitted.numpy(), residual.numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        likelihood, free = self._likelihood(design, theta)
        _, jacobian, slope = likelihood.equation.linearise(likelihood.table.x, likelihood.table.guess[0], free[None])
        root = torch.diag(1 / (jacobian / slope).nan_to_num(0.0, 0.0, 0.0).norm(dim=-1))
        return best_fit(likelihood.log_likelihood, likelihood.rows, free, root)
