"""Cox's regression: proportional hazards about a baseline of any shape."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.hazards.baseline import MOST_STRATA, Steps
from efi_lightning.inference.hazards.curves import Baseline
from efi_lightning.inference.hazards.entry import cox_problem
from efi_lightning.inference.hazards.lives import new_lives
from efi_lightning.inference.hazards.partial import Partial
from efi_lightning.inference.hazards.risk_sets import RiskSets
from efi_lightning.inference.laws.base import Law, draw_scores
from efi_lightning.inference.laws.standard import Extreme
from efi_lightning.inference.problems import Concluding
from efi_lightning.models.censoring import recorded_like
from efi_lightning.models.law_model import SHIFT, LawModel, best_fit
from efi_lightning.models.survival import check_at
from efi_lightning.models.survival_curves import survival_picture

Theta = Mapping[str, Tensor]
# The coefficients that a draw's baseline goes with, and the predictor at which it is that of the baseline. At an open
# end they are far enough out for every chance to be at its limit.
COEFFICIENTS, LEVEL = "baseline:coefficients", "baseline:level"
HALVINGS = 24  # of the follow-up, in the search for a quantile: all that single precision can tell apart


class _Unspecified(Law):
    """The baseline is left free, so there are no parameters but the coefficients."""

    link = "log hazard"


@dataclass
class Cox(LawModel):
    """`hazard(t) = baseline(t) · exp(xᵀβ)`. A fit keeps draws of the baseline with those of β.

    The `mean` is the restricted one: the time that is lived up to the end of follow-up.
    """

    handles = frozenset({"offset", "limits", "window", "strata"})
    kinds, kinds_at = ("mean", "median"), ("survival", "quantile")
    counts_rows = False

    @property
    def reading(self) -> Reading:
        return Reading(left="times", baseline=True)

    def response_law(self, design: Design) -> Law:
        return _Unspecified()

    def mean_names(self, design: Design) -> tuple[str, ...]:
        return design[0].names[1:]

    def notices(self, design: Design) -> list[str]:
        (data,) = design
        notices = [
            "The coefficients are log hazard ratios, so a positive one means a shorter time. A mean is the time lived "
            f"up to {float(data.y.max()):g}, where follow-up ends."
        ]
        if data.window is not None and (first := float(data.window[:, 0].min())) > 0:
            notices.append(f"No row was seen before {first:g}, so curves and means are for those who get that far.")
        return notices

    def partial(self, design: Design) -> Partial:
        """The partial likelihood of the coefficients that are not fixed."""
        (data,), names, x = design, self.mean_names(design), self._columns(design)
        offset = x @ x.new_tensor([data.fixed.get(name, 0.0) for name in names])
        free = [name not in data.fixed for name in names]
        offset = offset if data.offset is None else offset + data.offset
        return Partial([name for name in names if name not in data.fixed], RiskSets.of(data), x[:, free], offset)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        if not (likelihood := self.partial(design)).names:
            raise InputError("Cox's model has no intercept, so it needs a predictor. With none, use model=survival.")
        return self.with_baseline(cox_problem(likelihood), design, likelihood)

    def with_baseline(
        self, problem: Problem, design: Design, likelihood: Partial, shifted: Callable[[Theta], Theta] | None = None
    ) -> Problem:
        """`shifted` adds what the groups' effects do."""
        if isinstance(problem, Concluding) and likelihood.sets.strata.max() < MOST_STRATA:
            problem.last_words = [*problem.last_words, partial(self._keep_baseline, design, likelihood, shifted)]
        return problem

    @torch.no_grad()
    def _keep_baseline(
        self, design: Design, likelihood: Partial, shifted: Callable[[Theta], Theta] | None, outcome: Outcome
    ) -> None:
        (data,), sets, shape = design, likelihood.sets, outcome.draws.shape[:2]
        draws = torch.as_tensor(outcome.draws).flatten(0, 1)
        theta = {name: draws.new_full((len(draws),), value) for name, value in data.fixed.items()}
        theta |= dict(zip(outcome.names, draws.T, strict=True))
        theta |= {
            name: torch.as_tensor(vector.draws).flatten(0, 1).double() for name, vector in outcome.unlisted.items()
        }
        columns = [theta[name] for name in self.mean_names(design)]
        # The last is the offset's coefficient.
        theta[COEFFICIENTS] = torch.stack([*columns, torch.ones_like(draws[:, 0])], dim=-1)
        theta[LEVEL] = theta[COEFFICIENTS] @ self._with_offset(design).mean(0)[:, None]

        def predictor(chosen: Tensor) -> Tensor:
            own = {name: values[chosen] for name, values in theta.items()}
            return self._relative(design, shifted(own) if shifted else own)

        steps, strata = Steps(sets), torch.as_tensor(sets.strata)
        straight = draws if likelihood.tilt is not None and shifted is None else None
        ends = draws.new_zeros(steps.strata).scatter_reduce(0, strata, torch.as_tensor(sets.stop), "amax")
        times = torch.as_tensor(steps.starts), torch.as_tensor(steps.knots)
        baseline = Baseline(steps.draw(predictor, len(draws), straight), *times, strata.bincount() / len(strata), ends)
        for name, values in {**baseline.vectors(), COEFFICIENTS: theta[COEFFICIENTS], LEVEL: theta[LEVEL]}.items():
            outcome.unlisted[name] = Unlisted(values.unflatten(0, shape).numpy())

    def _with_offset(self, design: Design) -> Tensor:
        x = self._columns(design)
        return torch.column_stack([x, x.new_zeros(len(x)) if design[0].offset is None else design[0].offset])

    def _relative(self, design: Design, theta: Theta) -> Tensor:
        """(draw, row): the log of each row's hazard over that of the kept baseline."""
        return theta[COEFFICIENTS] @ self._with_offset(design).T - theta[LEVEL] + theta.get(SHIFT, 0.0)

    def _rows(self, design: Design, theta: Theta) -> tuple[Baseline, Tensor, Tensor]:
        """The baseline, and the rows' predictors and strata."""
        if COEFFICIENTS not in theta:
            raise InputError(f"With more than {MOST_STRATA} strata no baselines are kept, so there are only ratios.")
        return Baseline.of(theta), self._relative(design, theta), _strata(design[0])

    def predict(self, design: Design, theta: Theta, kind: str, rng: np.random.Generator) -> Tensor:
        if kind == "median":
            return self.predict_at(design, theta, "quantile", 0.5)
        baseline, *rows = self._rows(design, theta)
        return baseline.restricted_mean(*rows)

    def surviving(self, design: Design, theta: Theta, time: Tensor) -> Tensor:
        """The chance of living beyond `time`, which is (1 or draw, 1 or row). It is level after follow-up ends."""
        baseline, *rows = self._rows(design, theta)
        return baseline.surviving(rows[0], rows[1], time)

    def predict_at(self, design: Design, theta: Theta, kind: str, at: float) -> Tensor:
        return self.curve_at(design, theta, kind, at, partial(self.surviving, design, theta))

    def curve_at(
        self, design: Design, theta: Theta, kind: str, at: float, surviving: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The chance of surviving to `at`, or the time by which that share have failed, if follow-up shows it."""
        check_at(kind, at)
        baseline, predictor, strata = self._rows(design, theta)
        time, ends = torch.tensor([[at]], dtype=torch.float64), baseline.last_seen(strata)
        if kind == "survival":
            if time.float() > baseline.ends.max():
                raise InputError(
                    f"Follow-up ends at {float(baseline.ends.max()):g}, and Cox's model says nothing of {at:g}. To "
                    "go beyond the data, use model=survival."
                )
            return surviving(time).masked_fill(time.float() > ends, math.nan)
        low, high = torch.zeros_like(predictor), ends.double().expand_as(predictor)
        never = surviving(high) > 1 - at
        for _ in range(HALVINGS):
            later = surviving(middle := (low + high) / 2) > 1 - at
            low, high = middle.where(later, low), high.where(later, middle)
        # A search that ends at a step gives that step's time.
        near = baseline.knots.double()[
            torch.searchsorted(baseline.knots, low.float()).clamp(max=len(baseline.knots) - 1)
        ]
        return near.where((near - high).abs() <= 4 * (high - low), high).masked_fill(never, math.inf)

    def simulate_at(self, design: Design, theta: Theta, rng: np.random.Generator) -> Design:
        (data,), predictor = design, self.predictor(design, theta)[0]
        lives = new_lives(data, predictor - theta.get(SHIFT, torch.zeros(1, 1))[0], predictor, rng)
        return (replace(data, y=lives[:, None]) if data.limits is None else recorded_like(data, lives, rng),)

    def residuals(self, design: Design, theta: Theta, rng: np.random.Generator) -> Residuals | None:
        """The scores are Cox and Snell's residuals, drawn within the baseline's step or beyond a censored time."""
        if COEFFICIENTS not in theta:
            return None
        (data,), (baseline, predictor, strata) = design, self._rows(design, theta)
        time, entry = data.y[:, 0], None if data.window is None else data.window[:, 0]
        event = torch.ones_like(time, dtype=torch.bool) if data.limits is None else data.limits.high.isfinite()

        def gathered(time: Tensor, before: bool = False) -> Tensor:
            return (baseline.log_hazard(strata, time, before) + predictor)[0].exp()

        start = 0.0 if entry is None else gathered(entry).where(entry > 0, 0.0)
        low, high = gathered(time, before=True).where(event, gathered(time)), gathered(time).where(event, math.inf)
        low, high = (Extreme().normal_score((end - start).clamp(min=0).log()) for end in (low, high))
        fitted = baseline.restricted_mean(predictor, strata)[0]
        scores = draw_scores(low, high, torch.as_tensor(rng.random(len(time))))
        return Residuals(fitted.numpy(), (time - fitted).where(event, math.nan).numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Theta) -> dict[str, float]:
        likelihood = self.partial(design)
        return best_fit(likelihood, *likelihood.start()[:2])

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        return self._ratios(design, {"hazard ratio": "{}"})

    def pictures(self, design: Design, theta: Theta, level: float) -> list[Picture]:
        return self.curves(design, theta, level, lambda rows, draws: draws)

    def curves(
        self, design: Design, theta: Theta, level: float, shifted: Callable[[Tensor, Theta], Theta]
    ) -> list[Picture]:
        """`shifted` adds the effects of some rows' groups to some draws."""
        if COEFFICIENTS not in theta:
            return []

        def surviving(rows: Tensor, draws: Theta, times: Tensor) -> Tensor:
            baseline, *own = self._rows((design[0].take(rows),), shifted(rows, draws))
            return torch.stack([baseline.surviving(own[0], own[1], time.view(1, 1)) for time in times])

        typical = self._with_offset(design) @ theta[COEFFICIENTS].median(0).values
        return [survival_picture(design[0], theta, -typical, surviving, level, beyond=0.0)]


def _strata(data: Equation) -> Tensor:
    return torch.zeros(len(data.x), dtype=torch.long) if data.strata is None else data.strata.index
