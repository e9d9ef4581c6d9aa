"""Responses that the model's law could not have given, each refused with the model that would suit."""

import numpy as np

from efi_lightning.core.design import Reading
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.columns import Columns

_HURDLE = "For zeros that are real, add model.zeros=hurdle."
_UNDETECTED = "If a 0 stands for a value below some limit, write limited(y, lower=LIMIT)."
_TRIALS = "If the shares are successes out of n, use model=beta_binomial with trials(successes, n)."


def check_support(y: np.ndarray, name: str, reading: Reading, columns: Columns) -> None:
    """`y` has one value of each row's range."""
    response = quoted(name)
    if reading.baseline:
        columns.require(y >= 0, y, f"The time {response} cannot be negative")
    if reading.left == "amounts":
        columns.require(y >= 0, y, f"{response} cannot be negative", "For numbers of either sign, use model=linear.")
        columns.require((y > 0) | reading.zeros, y, f"{response} must be above 0", f"{_HURDLE} {_UNDETECTED}")
    if reading.left == "shares":
        percent = 0 <= y.min() <= y.max() <= 100
        cure = f"For percentages, write I({name}/100)." if percent else "For other numbers, use model=linear."
        rule = f"{response} must be a share between 0 and 1"
        columns.require((y >= 0) & (y <= 1), y, rule, cure)
        if np.isin(y, (0, 1)).all():
            columns.require(y != y, y, rule, "For a response that is always 0 or 1, use model=logistic.")
        ones = "If a 1 stands for a share above some limit, write limited(y, upper=LIMIT)."
        if (y > 0).all():
            ones += f" For ones that are real, fit I(1 - {name}) with model.zeros=hurdle."
        columns.require(y < 1, y, f"{response} must be below 1", f"{_TRIALS} {ones}")
        columns.require((y > 0) | reading.zeros, y, f"{response} must be above 0", f"{_HURDLE} {_TRIALS}")
