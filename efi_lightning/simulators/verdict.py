"""From a table's draws to its `Outcome`, with what can be said against them."""

from typing import Any

import numpy as np

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.suggest import listing
from efi_lightning.models.base import Model
from efi_lightning.simulators.features import Seen
from efi_lightning.simulators.learnt import LearntInverse, even_noise
from efi_lightning.simulators.misfit import features_named
from efi_lightning.simulators.program import Program
from efi_lightning.simulators.region import MOST_OUTSIDE
from efi_lightning.simulators.simulator import Simulator
from efi_lightning.simulators.source import responses

METHOD = "simulation"
_CHAINS = 4  # The draws are independent. They are cut into chains only because results expect some.
_FARTHER = 1e6  # times as far out, for the limit of a function at an open end
_TAIL = 0.025
_WHOLE = 0.95  # of the range, in coordinates


def draws_of(learnt: LearntInverse, seen: Seen, count: int, seed: int) -> np.ndarray:
    """One table's coordinates, (draw, parameter), before any repair."""
    u = even_noise(count, len(learnt.space.names), seed)
    return learnt.solve(learnt.estimates(seen), u[None])[0]


def outcome_of(learnt: LearntInverse, draws: np.ndarray) -> Outcome:
    space, draws = learnt.space, learnt.repaired(draws)
    values, ends = space.values(draws), space.at_ends(draws)
    outcome = Outcome(space.names, values.reshape(_CHAINS, -1, len(space.names)), METHOD)
    if (endless := (ends & np.isinf(space.limits)[:, None]).any(0)).any():
        farther = np.where(endless, space.origin + _FARTHER * (values - space.origin), values)
        outcome.farther = farther.reshape(outcome.draws.shape)
    low, high = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)
    if (whole := high - low >= _WHOLE * np.ptp(space.box, axis=0)).any():
        outcome.warnings.append(
            f"The data say little or nothing about {listing(np.array(space.names)[whole])}, so the interval is the "
            "whole range, and the estimate means nothing."
        )
    for side, place in zip(*np.nonzero(ends.mean(1) >= 1 - _TAIL), strict=True):
        name, limit = space.names[place], space.limits[side, place]
        if np.isfinite(limit):
            outcome.reasons.append(
                f"The data push {name} past its limit of {limit:g}, so its interval has shrunk to that point. "
                "Widen the limit, or else the simulator does not suit these data."
            )
        else:
            outcome.reasons.append(f"The draws of {name} ran off without end. Give a start that is nearer, or bounds.")
    return outcome


def add_implied(outcome: Outcome, model: Model, design: Design) -> None:
    """Add the reported quantities that follow from the simulated ones, such as a difference of means."""

    def completed(draws: np.ndarray) -> np.ndarray:
        known: dict[str, Any] = dict(zip(outcome.names, np.moveaxis(draws, -1, 0), strict=True))
        known |= model.implied(design, known)
        return np.stack([known[name] for name in model.names(design)], -1)

    outcome.draws, outcome.farther = (
        completed(outcome.draws),
        outcome.farther if outcome.farther is None else completed(outcome.farther),
    )
    outcome.names = model.names(design)


def refitted(learnt: LearntInverse, model: Model | None, design: Design, count: int, seed: int) -> Outcome:
    """The outcome for another table of the same design, which the measured coverage vouches for only nearby.

    The model is needed only for its `summaries`, or for what it implies.
    """
    y = responses(design[0])[None]
    own = Program(model, design).summaries(y) if isinstance(model, Simulator) else np.zeros((1, 0))
    if not np.isfinite(own).all():
        raise InputError("The simulator's `summaries` is not finite for this table.")
    seen = learnt.features(y, own)
    if seen.statistics.shape[1] != learnt.ranges.shape[1]:
        raise InputError("The simulator's `summaries` are not those with which the inverse was learnt.")
    draws = draws_of(learnt, seen, count, seed)
    outcome, advice = outcome_of(learnt, draws), "Fit this table afresh with efi.fit."
    if model is not None:
        add_implied(outcome, model, design)
    if (share := learnt.region.outside(draws)) > MOST_OUTSIDE:
        outcome.reasons.insert(0, f"The table is outside the trained region: {share:.0%} of its draws are. {advice}")
    elif (unfamiliar := learnt.unfamiliar(seen)).any():
        which = features_named(unfamiliar, learnt.labels)
        outcome.reasons.insert(0, f"The table is outside the trained region: none there had such {which}. {advice}")
    return outcome
