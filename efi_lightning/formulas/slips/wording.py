"""Reading the words of a name, and writing the settings and values that a hint gives."""

import re

from efi_lightning.formulas.columns import is_plain_number


def words(name: str) -> set[str]:
    """`isCensored`, `is_censored` and `Is censored` all hold the words `is` and `censored`."""
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def named(name: str, vocabulary: str) -> bool:
    """Whether a name holds one of the words of a vocabulary."""
    return not words(name).isdisjoint(vocabulary.split())


def literal(level: str) -> str:
    """A level as it is typed in a comparison."""
    level = {"True": "1", "False": "0"}.get(level, level)
    return level if is_plain_number(level) else f"'{level}'" if '"' in level else f'"{level}"'
