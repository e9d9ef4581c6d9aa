"""What a user may say about a model's parameters besides the data: where to start, and within what bounds."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Bounds
from efi_lightning.core.suggest import listing, nearest

_ON_LOG_SCALE = ("sigma", "shape")  # in a formula of their own


def expanded_start(start: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """A start for a parameter that has a formula goes to its intercept, or without one to each of its levels."""
    expanded = {}
    for name, value in start.items():
        levels = [other for other in names if re.fullmatch(rf"{re.escape(name)}:[^:]*\[(?!T\.).*\]", other)]
        targets = [f"{name}:Intercept"] if f"{name}:Intercept" in names else levels
        if name in names or not targets:
            continue
        if name in _ON_LOG_SCALE:
            if not isinstance(value, int | float) or value <= 0:
                raise InputError(f"start must give '{name}' a number above 0, not {value!r}.")
            value = math.log(value)
        expanded[name] = dict.fromkeys(targets, value)
    own = {name: value for name, value in start.items() if name not in expanded}
    return {target: value for targets in expanded.values() for target, value in targets.items()} | own


def check_start(start: Mapping[str, Any], names: tuple[str, ...]) -> None:
    _refuse_unknown("start", start, names)
    for name, value in start.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise InputError(f"start must give '{name}' a finite number, not {value!r}.")


def checked_bounds(
    bounds: Mapping[str, Sequence[float | None]], start: Mapping[str, float], names: tuple[str, ...]
) -> Bounds:
    """The bounds, with infinite ends in place of None."""
    _refuse_unknown("bounds", bounds, names)
    limits = {
        name: (-math.inf if low is None else low, math.inf if high is None else high)
        for name, (low, high) in bounds.items()
    }
    for name in start.keys() & limits.keys():
        if not limits[name][0] <= start[name] <= limits[name][1]:
            raise InputError(f"start gives {name} = {start[name]:g}, which is outside its bounds.")
    return limits


def _refuse_unknown(key: str, given: Iterable[str], names: tuple[str, ...]) -> None:
    for name in given:
        if name not in names:
            raise InputError(
                f"{key} names '{name}', which is not a parameter.{nearest(name, names)} "
                f"The parameters are: {listing(names, 30)}."
            )
