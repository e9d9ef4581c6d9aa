"""Counts of equal rows that are given as precision weights."""

import numpy as np

from efi_lightning.core.design import Equation
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.slips.wording import named

_FREQUENCY = "freq freqs frequency frequencies fweight tally"
_COUNT = "count counts people persons respondents cases units households individuals"
_MEAN = "mean average avg rate share proportion prop percent pct"
_MOST_ROWS = 5_000  # a tally has a row for each distinct value, so it is seldom longer
_FULL = 0.8  # the share of the whole numbers in its range that a tallied response takes


def counts_as_weights(parsed: ParsedEquation, equation: Equation, columns: Columns) -> list[str]:
    """Weights of n are right for means of n values. They are wrong where each row says that n values were alike."""
    if parsed.weights is None or equation.weights is None or equation.frequencies is not None:
        return []
    name, weights = label(parsed.weights), equation.weights.numpy()
    if name not in columns.table.frame or any(named(outcome, _MEAN) for outcome in parsed.outcomes):
        return []
    if weights.max() < 2 or (weights != weights.round()).any():
        return []
    if not named(name, _FREQUENCY) and (len(weights) > _MOST_ROWS or not _is_tally(parsed, equation, columns, name)):
        return []
    return [
        f"{quoted(name)} looks like counts of equal rows, but it is taken as precision weights, so the fit sees "
        f"{len(weights):,} values and not {int(weights.sum()):,}. If each row stands for that many, set "
        f"frequencies={name if name.isidentifier() else quoted(name)} in place of weights."
    ]


def _is_tally(parsed: ParsedEquation, equation: Equation, columns: Columns, name: str) -> bool:
    """Whether the response takes the values of a grid, each at most once for the same predictors."""
    frame = columns.table.frame.iloc[columns.positions]
    others = [other for other in (*parsed.predictors, *parsed.optional) if other != name]
    if others and 2 * len(frame[others].drop_duplicates()) > len(frame):
        return False
    # The tally may be by more factors than the formula has.
    counted, unused = named(name, _COUNT), [other for other in frame if 4 * frame[other].nunique() <= len(frame)]
    if frame[list({*others, *parsed.outcomes, *unused} - {name})].duplicated().any():
        return False
    if (limits := equation.limits) is not None and limits.kind != "limited":
        low, high = np.unique(np.column_stack([limits.low, limits.high]), axis=0).T
        if counted or (len(low) > 2 and (low < high).all() and np.allclose(low[1:], high[:-1])):
            return True
    values = np.unique(frame[parsed.outcomes[0]].dropna().to_numpy()) if columns.is_numeric(parsed.outcomes[0]) else ()
    if len(values) < 2 or not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return False
    steps = np.diff(values)
    evenly = len(values) >= _FULL * (np.ptp(values) / steps.min() + 1)
    return bool(evenly and (len(values) > 3 or counted or 2 * len(values) <= len(frame)))
