"""The `read` block of the config, checked."""

import codecs
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted

MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|", "point": ".", "apostrophe": "'"}
DATE_ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
_OTHER_SPELLINGS = {"\\t": "\t", "whitespace": " ", "dot": ".", "period": ".", "none": ""}


@dataclass(frozen=True)
class ReadOptions:
    """What the user has settled about a table. None leaves a thing to be detected; `header` 0 means no header."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    skip: int = 0
    names: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    case: str | None = None
    dates: str | None = None
    footer: int | None = None
    fill: tuple[str, ...] = ()

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Accept the forms that YAML and Python callers give, and refuse impossible values."""
        known = [field.name for field in fields(cls)]
        for key in given:
            if key not in known:
                raise InputError(f"There is no option read.{key}.{nearest(key, known)} The options: {listing(known)}.")
        get = given.get
        options = cls(
            sheet=None if get("sheet") is None else str(get("sheet")),
            encoding=_encoding(get("encoding")),
            separator=_mark("separator", get("separator"), None),
            decimal=_mark("decimal", get("decimal"), (".", ",")),
            thousands=_mark("thousands", get("thousands"), (".", ",", " ", "'", "")),
            header=_line_count("header", get("header")),
            skip=_line_count("skip", get("skip")) or 0,
            names=tuple(map(clean_name, _words(get("names")))),
            missing=_words(get("missing")),
            text=tuple(map(clean_name, _words(get("text")))),
            case=get("case"),
            dates=_date_order(get("dates")),
            footer=0 if get("footer") == "keep" else _line_count("footer", get("footer")),
            fill=tuple(map(clean_name, _words(get("fill")))),
        )
        if options.case not in (None, "merge", "keep"):
            raise InputError(f"read.case must be merge or keep, not {quoted(options.case)}.")
        if options.decimal is not None and options.decimal == options.thousands:
            raise InputError("read.decimal and read.thousands must differ.")
        return options


def clean_name(name: object) -> str:
    """Give a name the form in which it is typed: composed accents, single spaces, nothing invisible at its ends."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


def mark_name(mark: str) -> str:
    """The word for a separator or a decimal mark."""
    return next((name for name, value in MARKS.items() if value == mark), repr(mark))


def _encoding(value: object) -> str | None:
    if value is None:
        return None
    try:
        "".encode(str(value))
        return codecs.lookup(str(value)).name
    except (LookupError, ValueError):
        raise InputError(f"read.encoding {quoted(value)} is not known. Try utf-8, utf-16 or cp1252.") from None


def _mark(key: str, value: object, allowed: tuple[str, ...] | None) -> str | None:
    if value is None:
        return None
    mark = (MARKS | _OTHER_SPELLINGS).get(str(value).lower(), str(value))
    if allowed is None and (len(mark) != 1 or mark in '"\r\n'):
        raise InputError(f"read.{key} must be comma, semicolon, tab, space or one character, not {quoted(value)}.")
    if allowed is not None and mark not in allowed:
        words = ", ".join(mark_name(choice) if choice else "none" for choice in allowed)
        raise InputError(f"read.{key} must be one of {words}, not {quoted(value)}.")
    return mark


def _date_order(value: object) -> str | None:
    if value is None:
        return None
    spelling = str(value).lower().replace("-", "").replace("_", "")
    for letters, order in DATE_ORDERS.items():
        if spelling in (letters, order.replace("-", "")):
            return order
    raise InputError(f"read.dates must be day-first, month-first or year-first, not {quoted(value)}.")


def _line_count(key: str, value: object) -> int | None:
    if value is None:
        return None
    if not isinstance(value, int) or value < 0 or (key == "footer" and value is True):
        meanings = {"header": "the header's line number, or false", "footer": "a number of rows to leave out, or keep"}
        raise InputError(f"read.{key} must be {meanings.get(key, 'a number of lines')}, not {quoted(value)}.")
    return int(value)


def _words(value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    return tuple(str(item).strip() for item in items)
