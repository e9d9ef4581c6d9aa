"""Tests of one quantity against a value, from the share of draws beyond it."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import p_value_text, printable

Alternative = Literal["two-sided", "greater", "less"]
_RELATIONS = {"two-sided": "!=", "greater": ">", "less": "<"}


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of `Fit.test`.

    Attributes:
        estimate: The median of the expression.
        p_value: The share of draws on the null's side of `value`, or twice the smaller share for a two-sided
            test. It is never below `resolution`.
        resolution: The p-value that one effective draw beyond `value` would give.
    """

    expression: str
    value: float
    alternative: Alternative
    estimate: float
    p_value: float
    resolution: float

    def __repr__(self) -> str:
        name, relation = printable(self.expression), _RELATIONS[self.alternative]
        verdict = p_value_text(self.p_value, self.resolution)
        return f"Test of {name} = {self.value:.15g} against {name} {relation} {self.value:.15g}: {verdict}"


def resolution(ess: float, draws: int, sides: int = 2) -> float:
    """The smallest p-value that the draws can tell from zero. Correlated draws count for less."""
    return min(1.0, sides / max(1.0, float(np.fmin(ess, draws))))


def tail_test(
    expression: str, values: np.ndarray, ess: float, value: float, alternative: Alternative
) -> HypothesisTest:
    if alternative not in _RELATIONS:
        raise InputError(f"alternative must be 'two-sided', 'greater' or 'less', not {alternative!r}.")
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The value to test against must be a finite number, not {value!r}.")
    if values.size < 2 or not np.isfinite(values).all():
        return HypothesisTest(expression, float(value), alternative, math.nan, math.nan, math.nan)
    below, above = float(np.mean(values <= value)), float(np.mean(values >= value))
    share = {"two-sided": min(1.0, 2 * min(below, above)), "greater": below, "less": above}[alternative]
    floor = resolution(ess, values.size, sides=2 if alternative == "two-sided" else 1)
    return HypothesisTest(expression, float(value), alternative, float(np.median(values)), max(share, floor), floor)
