"""One fit by simulation: first everything that can refuse the input, then learning, measuring and judging."""

import math
import time
from contextlib import closing
from typing import Any

import numpy as np

from efi_lightning.config.settings import Question
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.progress import stage
from efi_lightning.core.suggest import listing
from efi_lightning.core.vector import by_element
from efi_lightning.inverse.prior import Prior
from efi_lightning.models.base import Model
from efi_lightning.models.hints import check_start, checked_bounds
from efi_lightning.simulators import misfit, verdict
from efi_lightning.simulators.bank import Bank
from efi_lightning.simulators.budget import SHOWN, Plan
from efi_lightning.simulators.builtin import BuiltIn
from efi_lightning.simulators.coverage import PLACES, Coverage, calibrate
from efi_lightning.simulators.estimator import Architecture
from efi_lightning.simulators.journal import Journal
from efi_lightning.simulators.learnt import Arrays, LearntInverse
from efi_lightning.simulators.program import Program
from efi_lightning.simulators.region import MOST_OUTSIDE, Region
from efi_lightning.simulators.rounds import Rounds, Teach
from efi_lightning.simulators.simulator import Simulator
from efi_lightning.simulators.source import Source, responses
from efi_lightning.simulators.space import STRAIGHT, Space
from efi_lightning.simulators.trial import probe, try_out

_FEWEST_ROWS, _MOST_VALUES = 3, 20_000  # in a table
_MOST_PARAMETERS = 30
_ROUGH_ERROR = 0.0125  # A coverage with a larger standard error could be that of intervals 15% too short.
_DRAWS_PER_ESS, _FEWEST_DRAWS = 2, 1024
_MANY_FAILED = 0.01


class SimulatedFit:
    """Making one tries the simulator out, and trains nothing.

    Args:
        most: The `simulations` setting.
    """

    def __init__(self, model: Model, design: Design, question: Question, most: int | None) -> None:
        model.refuse_unhandled(design)
        source = self.source = (
            Program(model, design) if isinstance(model, Simulator) else BuiltIn(model, design, question)
        )
        y, self._most, self._seed = responses(design[0]), most, question.seed
        if len(y) < _FEWEST_ROWS or y.size > _MOST_VALUES or len(source.names) > _MOST_PARAMETERS:
            raise InputError(
                f"method=simulation takes at least {_FEWEST_ROWS} rows, at most {_MOST_VALUES:,} responses in all, and "
                f"at most {_MOST_PARAMETERS} parameters. This fit has {len(y):,}, {y.size:,} and {len(source.names)}."
            )
        self._plan = Plan.of(len(source.names), y.size, most)
        self._space = space = _space_of(source, getattr(model, "parameters", {}), question)
        rng = np.random.default_rng([self._seed, 0])
        if source.rough is None:
            self._region = Region.between(space.first, space.box, rng)
        else:
            self._region = Region.around(space.coordinates(source.rough), space.box)
        own = source.summaries(y[None])
        self._model, self._summaries = model, own.shape[1]
        if not np.isfinite(own).all():
            raise InputError(f"{source.title}.summaries is not finite for the observed table.")
        self._warnings = try_out(source, space.values(self._region.sample(SHOWN, rng)), self._seed)

    def run(
        self, architecture: Architecture, prior: Prior | None, teach: Teach, journal: Journal, ess: float
    ) -> tuple[Outcome, LearntInverse]:
        began, plan = time.monotonic(), self._plan
        bank = Bank(self.source, self._seed, self._most, plan.total - plan.check, journal)
        with closing(bank.workers), stage("Learning the inverse"):
            rounds = Rounds(bank, self._space, plan, architecture, prior, teach, self._seed)
            learnt = rounds.learn(self._region)
            draws = verdict.draws_of(learnt, bank.observed, max(_FEWEST_DRAWS, int(_DRAWS_PER_ESS * ess)), self._seed)
            coverage, first = calibrate(learnt, bank, plan, self._seed)
            estimate = learnt.space.values(first["points"][0])
            shown = journal.once("plots", lambda: self._shown(bank, estimate))["y"]
        outcome = verdict.outcome_of(learnt, draws)
        if (share := learnt.region.outside(draws)) > MOST_OUTSIDE:
            outcome.reasons.append(
                f"The search did not settle on a region: {share:.0%} of the draws lie outside the last one. "
                "Try a start, narrower bounds, or more simulations."
            )
        reasons, warnings = len(outcome.reasons), len(outcome.warnings)
        _judge_coverage(outcome, coverage, learnt)
        # These hold against a refit too.
        outcome.details |= {
            "inverse_reasons": outcome.reasons[reasons:],
            "inverse_warnings": outcome.warnings[warnings:],
        }
        if (unusual := misfit.unusual(bank.observed.statistics[0].numpy(), first["statistics"])).any():
            outcome.warnings.append(
                f"{self.source.title} seldom produces tables like the observed one, whose "
                f"{misfit.features_named(unusual, learnt.labels)} would be unusual at the "
                "estimate. The intervals, and their measured coverage, hold only if the simulator is right."
            )
        outcome.warnings += self._warnings
        outcome.notices += filter(None, [bank.workers.refusal])
        outcome.details |= {"simulator": self.source.title, "summaries": self._summaries, "rounds": rounds.made}
        outcome.details |= _count_failures(outcome, bank)
        outcome.pictures = misfit.pictures(self.source.design[0], bank.layout.y, shown)
        outcome.inverse, outcome.sampling_seconds = learnt.arrays(), time.monotonic() - began
        if not self._warnings:
            outcome.inverse |= {"probe/theta": estimate, "probe/table": probe(self.source, estimate)}
        verdict.add_implied(outcome, self._model, self.source.design)
        return outcome, learnt

    def _shown(self, bank: Bank, point: np.ndarray) -> Arrays:
        theta = np.tile(point, (min(SHOWN, self._plan.centre), 1))
        return {"y": np.concatenate([chunk["y"] for chunk in bank.chunks("plots", theta)])}


def _space_of(source: Source, declared: Any, question: Question) -> Space:
    start, bounds = by_element(declared, question.start or {}), by_element(declared, question.bounds or {})
    check_start(start, source.names)
    limits = dict(source.limits)
    for name, (low, high) in checked_bounds(bounds, start, source.names).items():
        limits[name] = max(low, limits[name][0]), min(high, limits[name][1])
    if source.rough is None:
        return Space.of(limits, start)
    middle, sizes = (
        dict(zip(source.names, values.tolist(), strict=True))
        for values in (np.median(source.rough, 0), STRAIGHT * source.rough.std(0))
    )
    return Space.of(limits, middle, sizes)


def _judge_coverage(outcome: Outcome, coverage: Coverage, learnt: LearntInverse) -> None:
    names, by_place, pooled = np.array(outcome.names), coverage.by_place, coverage.pooled
    errors = np.sqrt(np.maximum(pooled * (1 - pooled), 0.01) / np.maximum(coverage.tables.sum(0), 1))
    widened = learnt.stretch.mean(0) - 1
    columns = {"parameter": names, "coverage": pooled, "coverage_se": errors}
    columns |= {f"at_{place}": values for place, values in zip(PLACES, by_place, strict=True)}
    columns |= {"tables": coverage.tables.sum(0), "widened": widened}
    outcome.details["coverage"] = {key: values.tolist() for key, values in columns.items()}
    if np.isnan(by_place[1]).any():
        outcome.reasons.append("The coverage could not be measured: the tables at the estimate were not finite.")
    elif (unmeasured := np.isnan(by_place).any(0)).any():
        outcome.warnings.append(
            f"An end of the interval of {listing(names[unmeasured])} lies where the simulated tables are not finite, "
            "so the coverage was not measured there, and the interval may be too wide."
        )
    for index in np.flatnonzero(coverage.short()):
        worst = int(np.nanargmin(np.nan_to_num(by_place[:, index], nan=1.0)))
        where = "at the estimate" if PLACES[worst] == "estimate" else f"towards its {PLACES[worst]} end"
        outcome.reasons.append(
            f"The intervals do not cover: the 95% interval of {names[index]} held the true value in "
            f"{by_place[worst, index]:.1%} of {coverage.tables[worst, index]:,} fresh tables {where}. Try more "
            "simulations, narrower bounds, or `summaries` of your own."
        )
    if widened.any():
        which = (f"{name} by {max(share, 0.01):.0%}" for name, share in zip(names, widened, strict=True) if share)
        outcome.notices.append(f"The coverage fell short at first, so intervals were widened: {', '.join(which)}.")
    if (rough := math.sqrt(0.95 * 0.05 / max(1, coverage.tables.sum(0).min()))) > _ROUGH_ERROR:
        outcome.warnings.append(
            f"The coverage was measured on few tables, to within {2 * rough:.0%} or so. Allow more simulations."
        )


def _count_failures(outcome: Outcome, bank: Bank) -> dict[str, int]:
    failed = sum(count for _, count in bank.ledger.values())
    last = max((step for step in bank.ledger if step.endswith("equation")), key=list(bank.ledger).index)
    near = bank.ledger[last][1] / bank.ledger[last][0]
    if failed:
        text = f"{failed:,} of {bank.spent:,} simulated tables held NaN or overflowed, and were left out."
        if near > _MANY_FAILED:
            outcome.warnings.append(
                f"{text} Near the estimate {near:.0%} did, so the intervals are given a finite table."
            )
        else:
            outcome.notices.append(text)
    return {"simulations": bank.spent, "not_finite": failed}
