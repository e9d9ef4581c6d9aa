"""Lags that go wrong unseen: one of the response that was made by hand, and one that runs from series to series."""

import numpy as np
import pandas as pd

from efi_lightning.core.design import Reading
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import category, label
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.formula import ParsedEquation

_GLANCE, _FEWEST_ROWS, _MOST_COLUMNS, _FARTHEST = 2000, 10, 50, 12
# The share of rows that must match: short series begin often. A response with few values matches often by chance.
_OFTEN, _BY_CHANCE = 0.45, 0.1


def lags_across_series(parsed: ParsedEquation, columns: Columns) -> list[str]:
    """Where lags follow the rows' order, and a factor's rows come level by level."""
    serial, frame = parsed.serial, columns.table.frame
    if not serial.lags or serial.time is not None or serial.subject:
        return []
    for node in (node for term in parsed.terms.fixed for node in term):
        name = label(category(node).inner)
        if name in frame and (name != label(node) or not columns.is_numeric(name)):
            codes, levels = pd.factorize(columns[name])
            if np.count_nonzero(np.diff(codes)) == len(levels) - 1 > 1:
                return [
                    f"The lags run from the last row of one {quoted(name)} into the first of the next. If each is a "
                    f"series of its own, add by={syntax.typed(name)} inside lag(...)."
                ]
    return []


def shifted_responses(parsed: ParsedEquation, reading: Reading, columns: Columns) -> list[str]:
    if reading.left != "number" or reading.right != "terms" or parsed.left.kind or len(parsed.outcomes) != 1:
        return []
    response = parsed.outcomes[0]
    names = [name for name in parsed.predictors if name not in parsed.serial.lags][:_MOST_COLUMNS]
    frame = columns.table.frame.iloc[columns.positions[:_GLANCE]]
    if len(frame) < _FEWEST_ROWS or frame[response].dtype.kind not in "iuf":
        return []
    y, found = frame[response].to_numpy(np.float64), []
    for name in (name for name in names if frame[name].dtype.kind in "iuf"):
        x = frame[name].to_numpy(np.float64)
        shares = np.array([np.mean(x == np.roll(y, shift)) for shift in range(-_FARTHEST, _FARTHEST + 1)])
        steps = abs(int(shares.argmax()) - _FARTHEST)
        if steps and shares.max() >= _OFTEN and np.median(shares) < _BY_CHANCE and shares[_FARTHEST] < _OFTEN:
            lag = syntax.lag_name(parsed.left.responses[0], steps)
            found.append(
                f"{quoted(name)} is {quoted(response)} shifted by {'a row' if steps == 1 else f'{steps} rows'}. As a "
                "plain "
                "column it is taken to owe nothing to the errors, so the intervals miss more often than stated, and a "
                f"study cannot show that. Write {lag} in its place, with time= and by= if the table holds several "
                "series."
            )
    return found
