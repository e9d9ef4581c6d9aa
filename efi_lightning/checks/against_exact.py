"""How far a run's intervals lie from those of the exact law: the score by which a sweep compares its jobs."""

from dataclasses import replace
from typing import Any

import numpy as np

from efi_lightning.checks.inference import REFERENCE_ESS, infer
from efi_lightning.config.settings import Sampling
from efi_lightning.core.errors import InputError
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem

FREE_DRAWS, FREE_VALUES = 100_000, 4_000_000  # of a closed form, whose widths then have an error of 0.3%
QUARTILES_IN_SD = 1.349  # of a normal law. A heavy tail has no standard deviation of its own.


def score(
    problem: Problem, sampling: Sampling, final: Outcome, engines: Outcome | None, level: float
) -> dict[str, Any]:
    """By parameter, `width` over the exact interval's, and `centre`, the median's error in standard deviations.

    It is empty where the exact method cannot give the law. A parameter with an open end is left out, and a value is
    None where the draws are not finite.

    Args:
        final: What the run reports.
        engines: The engine's draws, if it ran. After a fall-back it is these that are scored.
    """
    try:
        exact = final if engines is None and final.method == "exact" else _yardstick(problem, sampling, final)
    except InputError:
        return {}
    if not exact.trusted or not exact.draws.size:
        return {}
    draws = (engines or final).draws
    probabilities = [*tail_probabilities(level), 0.25, 0.75]
    middle, low, high, first, third = np.quantile(exact.draws, probabilities, axis=(0, 1))
    closed = high > low
    if exact.farther is not None:
        closed &= (np.quantile(exact.farther, probabilities[1:3], axis=(0, 1)) == [low, high]).all(0)
    own = np.full((3, len(low)), np.nan)
    # Draws that were given up have not been cut to the bounds, so their width would not be the engine's error.
    if draws.size and not (problem.bounds and engines is not None and engines is not final):
        own = np.quantile(np.where(np.isfinite(draws), draws, np.nan), probabilities[:3], axis=(0, 1))
    with np.errstate(all="ignore"):
        figures = {
            "width": (own[2] - own[1]) / (high - low),
            "centre": (own[0] - middle) * QUARTILES_IN_SD / (third - first),
        }
    return {
        kind: {
            name: round(float(value), 4) if np.isfinite(value) else None
            for name, value, kept in zip(final.names, values, closed, strict=True)
            if kept
        }
        for kind, values in figures.items()
    }


def _yardstick(problem: Problem, sampling: Sampling, final: Outcome) -> Outcome:
    def exact(ess: float) -> Outcome:
        return infer(problem, replace(sampling, method="exact", ess=ess, iterations=None), lambda _: [])

    # Where draws are cheap the exact method takes four times what it is asked for.
    usual = max(sampling.ess, REFERENCE_ESS / 4)
    first = final if final.method == "exact" and not sampling.iterations else exact(usual)
    many = min(FREE_DRAWS, FREE_VALUES // len(final.names))
    return exact(many) if first.details.get("sampler") == "closed form" and many > 4 * usual else first
