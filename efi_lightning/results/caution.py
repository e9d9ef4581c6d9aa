"""Python warnings that point at the user's line."""

import inspect
import warnings

from efi_lightning.core.wording import printable


def warn(message: str | None) -> None:
    """Raise a warning, if there is one, from the first caller outside this package."""
    if message is None:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__package__")).startswith("efi_lightning"):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), stacklevel=level)
