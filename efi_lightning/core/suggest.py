"""Helpful endings for messages about a name that does not exist."""

from collections.abc import Iterable

_LONGEST = 200
_DIGITS = set("0123456789")


def nearest(word: str, candidates: Iterable[str], within: bool = True) -> str:
    """Return " Did you mean 'x'?" for the candidate closest to `word`, or "" when none is close."""
    match = closest(word, candidates, within)
    return "" if match is None else f" Did you mean {match!r}?"


def closest(word: str, candidates: Iterable[str], within: bool = True) -> str | None:
    """The candidate that a slip of the hand would turn into `word`.

    With `within`, failing that, the shortest one that holds the word, or that the word begins with.
    """
    folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    target = str(word).casefold()[:_LONGEST]
    allowed = (len(target) > 1) + (len(target) > 6) + (len(target) > 12)
    slips = {key: _slips(target, key) for key in folded if abs(len(key) - len(target)) <= allowed}
    # Two words of two letters are alike only if they have the same letters.
    matches = [
        key
        for key in sorted(slips, key=slips.__getitem__)
        if slips[key] <= allowed and (max(len(key), len(target)) > 2 or not (set(key) ^ set(target)) - _DIGITS)
    ]
    if not matches and within and len(target) > 2:
        matches = sorted((key for key in folded if target in key or (len(key) > 2 and target.startswith(key))), key=len)
    return folded[matches[0]] if matches else None


def _slips(first: str, second: str) -> int:
    """How many letters must be added, removed, changed or swapped with a neighbour."""
    older, old = [0] * (len(second) + 1), list(range(len(second) + 1))
    for i, one in enumerate(first, 1):
        new = [i]
        for j, other in enumerate(second, 1):
            swapped = i > 1 and j > 1 and one == second[j - 2] and other == first[i - 2]
            new.append(
                min(old[j] + 1, new[-1] + 1, old[j - 1] + (one != other), older[j - 2] + 1 if swapped else i + j)
            )
        older, old = old, new
    return old[-1]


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
