"""Checks on the values of settings, shared by the components that take them."""

import math
from collections.abc import Collection

from efi_lightning.core.errors import InputError


def check_number(
    key: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
    whole: bool = False,
    optional: bool = False,
) -> None:
    """Refuse a value that is not a finite number in the range. `optional` allows None."""
    if value is None and optional:
        return
    valid = (
        isinstance(value, int if whole else int | float)
        and not isinstance(value, bool)
        and isinstance(value, int | float)
        and math.isfinite(value)
        and (above is None or value > above)
        and (least is None or value >= least)
        and (below is None or value < below)
        and (most is None or value <= most)
    )
    if not valid:
        bounds = {"above": above, "at least": least, "below": below, "at most": most}
        wanted = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
        raise InputError(f"{key} must be a {'whole ' if whole else ''}number {wanted}".rstrip() + f", not {value!r}.")


def check_choice(key: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}.")


def check_flag(key: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")
