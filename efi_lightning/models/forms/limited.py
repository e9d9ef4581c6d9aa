"""Censored, limited, rounded and truncated responses, for any model that has a `generate`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from efi_lightning.core.design import Design
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.equation.pilot import pilot_of
from efi_lightning.inference.laws.base import Observed, draw_scores
from efi_lightning.inference.pipeline import curved_problem
from efi_lightning.inference.search.survey import run_survey
from efi_lightning.inference.target.generated import Generated
from efi_lightning.inference.target.likelihood import Table
from efi_lightning.models.base import Model
from efi_lightning.models.censoring import recorded_like
from efi_lightning.models.forms.varying import Varying, widened
from efi_lightning.models.law_model import best_fit
from efi_lightning.models.wrapping import Wrapping

ORDER = 20
MOST_TRIES = 1000  # at a new response within its row's window


def adapt(model: Model, design: Design) -> Model | None:
    if len(design) > 1 or not design[0].features & {"limits", "window"}:
        return None
    if (law := model.as_law()) is not None:
        return law
    if not model._generates(design) or not isinstance(getattr(model, "noise", None), Distribution):
        return None
    return LimitedEquation(model if design[0].features <= {"limits", "window", "fixed"} else Varying(model))


class LimitedEquation(Wrapping):
    """A user's own equation, by the likelihood of its rows' ranges."""

    adds, counts_rows = frozenset({"limits", "window"}), True

    def _parts(self, design: Design) -> tuple[GeneratingEquation, Table, bool]:
        """The equation, its rows, and whether a range can have two ends."""
        (data,), limits, y = widened(design), design[0].limits, design[0].y[:, 0]
        equation = GeneratingEquation(*self.model._free_part(design), self.model._noise(), data.names)
        ends = (y, y) if limits is None else (limits.low, limits.high)
        seen = Observed(*ends, torch.ones_like(y), frequency=data.frequencies)
        seen = seen if limits is None else seen._replace(floor=limits.floor, ceiling=limits.ceiling)
        seen = seen if data.window is None else seen._replace(entry=data.window[:, 0], exit=data.window[:, 1])
        table = Table.of(seen, data.x)
        return equation, table, limits is not None and limits.kind in ("between", "rounded")

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        equation, table, two_sided = self._parts(design)
        # Taking each range as one value gives a start, and checks the equation.
        survey = run_survey(equation, table.x, table.seen.recorded(), design[0].responses[0], start, design[0].bounds)
        if any(threshold.jumps for threshold in survey.thresholds):
            raise InputError(
                "In a model of your own, a change point needs rows that are seen exactly. Write the equation in the "
                "formula, with model=nonlinear."
            )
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

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (data,), whole = design, (replace(design[0], limits=None, window=None),)
        y = self.model.simulate(whole, theta, rng)[0].y[:, 0]
        for tries in range(MOST_TRIES + 1):
            if data.window is None or not (outside := (y < data.window[:, 0]) | (y > data.window[:, 1])).any():
                break
            if tries == MOST_TRIES:
                raise InputError("At the true values, some row almost never lies within the limits of truncated(...).")
            y = self.model.simulate(whole, theta, rng)[0].y[:, 0].where(outside, y)
        return (replace(data, y=y[:, None]) if data.limits is None else recorded_like(data, y, rng),)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        likelihood, free = self._likelihood(design, theta)
        table, fitted = likelihood.table, self.predict(design, theta, "mean", rng)[0]
        scores = draw_scores(*likelihood.scores(table, free[None]), torch.as_tensor(rng.random(len(fitted))))
        # A score is high where the response is, whichever way the noise enters.
        scores *= likelihood.equation.slope(table.x, table.guess[0], free[None])[1].sign()
        residual = (design[0].y[:, 0] - fitted).masked_fill(table.seen.low.isinf() | table.seen.high.isinf(), math.nan)
        return Residuals(fitted.numpy(), residual.numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        likelihood, free = self._likelihood(design, theta)
        _, jacobian, slope = likelihood.equation.linearise(likelihood.table.x, likelihood.table.guess[0], free[None])
        root = torch.diag(1 / (jacobian / slope).nan_to_num(0.0, 0.0, 0.0).norm(dim=-1))
        return best_fit(likelihood, free, root)
