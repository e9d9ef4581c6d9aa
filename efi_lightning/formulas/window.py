"""The window of a truncated response or of late entry, outside which a row would not have been in the table."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Limits, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.left import Left


def window_of(left: Left, reading: Reading, y: np.ndarray, limits: Limits | None, factors: Factors) -> Tensor:
    """(row, 2). `y` and `limits` are the response's."""
    columns, name = factors.columns, quoted(left.names[0])
    lower, upper = (
        factors.numbers(left.window[end], passes=lambda values: ~np.isnan(values))
        if end in left.window
        else np.full(len(y), default)
        for end, default in (("lower", -np.inf), ("upper", np.inf))
    )
    low, high = (y, y) if limits is None else (limits.low.numpy(), limits.high.numpy())
    if reading.baseline and "upper" in left.window:
        raise InputError("Cox's model takes late entry, but no upper limit. For that, use model=survival.")
    if (left.late or reading.baseline) and (early := y <= lower).any():
        start, stop = syntax.show(left.window["lower"]), syntax.show(left.responses[0])
        raise InputError(
            f"A row must leave after it enters, but in {columns.where(early)}, {quoted(start)} is "
            f"{lower[early][0]:g} and {quoted(stop)} is {y[early][0]:g}. Correct it, or leave such rows out with "
            f'subset="{stop} > {start}". If the two are the ends of a range in which the event fell, write '
            f"between({start}, {stop}) with model=survival."
        )
    columns.require(lower < upper, lower, f"The lower limit of {name} must be below its upper limit")
    closed = (low == high) | (reading.left == "counts")
    inside = np.where(closed, (high >= lower) & (low <= upper), (high > lower) & (low < upper))
    cure = "If values beyond a limit were seen, and recorded at that limit, write limited(y, lower=..., upper=...)."
    columns.require(inside, y, f"{name} must lie within the limits of truncated(...)", cure)
    if reading.left != "times":
        factors.notices.append(
            f"The estimates, means and predictions are those of all of {name}, with the values that were cut off."
        )
    return torch.tensor(np.column_stack([lower, upper]))
