"""Lists and mappings as people type them, where YAML or Hydra would misread names, levels and expressions."""

import re
import shlex

from efi_lightning.core.errors import InputError

_QUOTES = "'\"`"


def split(text: str, separator: str = ",") -> list[str]:
    """Split at the separators that lie outside brackets and quotes."""
    parts, start, depth, quote = [], 0, 0, ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in _QUOTES:
            # An apostrophe within a word, or one that is never closed, is only a letter.
            within_word = character != "`" and text[position - 1 : position].isalnum()
            quote = character if not within_word and character in text[position + 1 :] else ""
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth = max(depth - 1, 0)
        elif character == separator and depth == 0:
            parts.append(text[start:position])
            start = position + 1
    return [*parts, text[start:]]


def unquote(text: str) -> str:
    """Remove one pair of quotes from round the whole text, which Hydra's users add from habit."""
    if len(text) >= 2 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]:
        return text[1:-1]
    return text


def shell_word(text: str) -> str:
    """The text as one word of a POSIX shell: in double quotes, as the manual has them, where those are safe."""
    quoted = shlex.quote(text)
    return quoted if quoted == text or re.search(r'[$`\\"!]', text) else f'"{text}"'


def parse_list(text: str) -> list[str]:
    """Read `[a, b]` or `a, b`. Every item stays text."""
    inner = text.strip()
    if inner.startswith("[") and inner.endswith("]"):
        inner = inner[1:-1]
    return [unquote(item.strip()) for item in split(inner)] if inner.strip() else []


def parse_mapping(key: str, text: str) -> dict[str, str]:
    """Read `{name: value, name: value}`. Names and values stay text, and either may hold a colon."""
    inner = text.strip()
    if inner.startswith("{") and inner.endswith("}"):
        inner = inner[1:-1]
    mapping: dict[str, str] = {}
    for item in filter(str.strip, split(inner)):
        pieces = split(item.strip(), ":")
        # In `a:b: 1` and `ratio: a:b / c` the colon that ends the name is the one before a space.
        cut = next((index for index, piece in enumerate(pieces) if index and re.match(r"\s", piece)), 1)
        name, value = unquote(":".join(pieces[:cut]).strip()), unquote(":".join(pieces[cut:]).strip())
        if not name or not value:
            raise InputError(f'{key} must look like {key}="{{name: value, name: value}}", but it holds {item!r}.')
        if name in mapping:
            raise InputError(f"{key} names {name!r} twice.")
        mapping[name] = value
    return mapping
