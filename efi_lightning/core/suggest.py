"""Helpful endings for messages about a name that does not exist."""

from collections.abc import Iterable
from difflib import get_close_matches


def nearest(word: str, candidates: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the candidate closest to `word`, or "" when none is close."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    target = str(word).casefold()[:200]
    matches = get_close_matches(target, folded, n=1)
    if not matches and len(target) > 2:
        matches = sorted((key for key in folded if target in key), key=len)
    return f" Did you mean {folded[matches[0]]!r}?" if matches else ""


def quoted(value: object) -> str:
    """Quote a user's value for a message: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote the first few values and count the rest."""
    items = list(values)
    shown = ", ".join(map(quoted, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
