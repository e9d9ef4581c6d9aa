"""What a method is given for one replicate, what it answers, and how that answer is scored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from efi_lightning.config.settings import Sampling
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem
from efi_lightning.formulas.expression import Expression
from efi_lightning.models.base import Model
from efi_lightning.results.quantities import expression_draws, quantiles, reported_draws

Record = dict[str, Any]
RECORD_COLUMNS = [
    *("replicate", "method", "parameter", "truth", "estimate", "lower", "upper"),
    *("rank", "rejected", "trusted", "reason", "drawn_by"),
]


@dataclass
class Answer:
    """One method's result on one table. With no draws and no tests it is a failure, and `reasons` say why.

    Attributes:
        draws: Each quantity's draws, or evenly spaced quantiles of its confidence distribution.
        joint: Whether the draws are of a joint law, so that a function of several quantities makes sense.
        rejects: The decisions of tests that come with no interval, by the quantity that they test against zero.
        outcome: What gave the draws, if they are fiducial. It knows which ends are open.
    """

    draws: dict[str, np.ndarray] = field(default_factory=dict)
    joint: bool = False
    rejects: dict[str, bool] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    outcome: Outcome | None = None

    @property
    def drawn_by(self) -> str:
        return self.outcome.method if self.outcome else ""

    @classmethod
    def of(cls, outcome: Outcome) -> "Answer":
        flat = outcome.draws.reshape(-1, len(outcome.names))
        # A chain that never left its start gives no interval, however many draws it has. Nor does one that blew up.
        usable = len(flat) > 1 and np.isfinite(flat).all() and bool(np.ptp(flat, axis=0).any())
        return cls(dict(zip(outcome.names, flat.T, strict=True)) if usable else {}, True, {}, outcome.reasons, outcome)


@dataclass
class Case:
    """One replicate. `problem` is the refusal if the table was refused, and `design` is empty if none could be made."""

    model: Model
    design: Design
    problem: Problem | InputError
    sampling: Sampling
    level: float
    truth: Mapping[str, float]
    rng: np.random.Generator
    efi: Answer = field(default_factory=Answer)

    @property
    def alpha(self) -> float:
        return round(1 - self.level, 12)

    def seeded(self, **changes: Any) -> Sampling:
        """The sampling, with a seed of this replicate's own."""
        return replace(self.sampling, seed=int(self.rng.integers(2**63)), **changes)


def score(answer: Answer, truth: Mapping[str, float], derive: Mapping[str, str] | None, level: float) -> list[Record]:
    """A record for each quantity that was answered and has a true value, or one bare record for a failure."""
    records: list[Record] = []
    for name, values in _with_derived(answer, derive, truth).items():
        if name in truth and not np.isnan(values).any():
            estimate, lower, upper = quantiles(values, tail_probabilities(level))
            # The interval at any level holds the truth when this rank lies between that level's tails.
            rank = float(np.mean(values < truth[name]))
            ends = {"estimate": estimate, "lower": lower, "upper": upper}
            records.append({"parameter": name, **ends, "rank": rank, "rejected": float(lower > 0 or upper < 0)})
    records += [{"parameter": name, "rejected": float(rejected)} for name, rejected in answer.rejects.items()]
    verdict = {"trusted": bool(records) and not answer.reasons, "reason": next(iter(answer.reasons), "")}
    verdict["drawn_by"] = answer.drawn_by
    return [{**record, "truth": truth.get(record["parameter"], math.nan), **verdict} for record in records] or [
        {"parameter": "", **verdict}
    ]


def _with_derived(
    answer: Answer, derive: Mapping[str, str] | None, truth: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """Each quantity's draws as a fit would report them, so that an end which the data do not bound is infinite."""
    draws, usable = dict(answer.draws), dict[str, str]()
    for name, text in (derive or {}).items():
        used = set(Expression(text, [known for known in truth if known != name]).names)
        if used <= {*draws, *usable} and (answer.joint or len(used) == 1):
            usable[name] = text
    if answer.outcome and draws:
        return {name: values.ravel() for name, values in reported_draws(answer.outcome, usable).items()}
    for name, text in usable.items():
        draws[name] = expression_draws(text, draws)
    return draws
