"""Money, percentages and accounting's negative numbers, reduced to the numbers in them."""

import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

_SIGNS = "[$€£¥₹₩₽₺₪₫฿₱₦]"
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|kr\\.?|zł|Kč"
_CURRENCY = f"(?:US|[ACR]|NZ|HK)\\$|{_SIGNS}|{_CODES}"
_GAP = "[ \u00a0\u202f\u2009]*"
_DIGITS = "[.,]?[0-9](?:[0-9.,'\u2019 \u00a0\u202f\u2009]*[0-9])?"
# The same pattern serves Python's engine and Arrow's.
_AMOUNT = _GAP.join(
    [
        "^(?P<sign>[-+−(]?)",
        f"(?P<before>{_CURRENCY}|%|)",
        "(?P<inner>[-+−(]?)",
        f"(?P<number>{_DIGITS}|-)",
        r"(?P<close>[-)]?)",
        f"(?P<after>{_CURRENCY}|[%％‰]|)",
        r"(?P<last>\)?)$",
    ]
)
_MARKS = ("sign", "inner", "close", "last")
_NEGATIVE = ["-", "−", "()"]


@dataclass(frozen=True)
class Amounts:
    """A column of amounts.

    Attributes:
        numbers: The cells as text with nothing but a minus sign, digits and their separators.
        units: The currencies and percent signs that occur.
        mixed: Whether the cells are in different units, or may be, as with 45% beside 0.3.
        leading: Whether the unit comes first, as it does where the decimal mark is a point.
    """

    numbers: pa.ChunkedArray
    units: list[str]
    mixed: bool
    leading: bool


def amount_digits(cell: str) -> str:
    """The digits and separators of a trimmed cell that has the form of an amount, and otherwise nothing."""
    match = re.match(_AMOUNT, cell)
    return match["number"].replace("-", "0") if match and cell != "-" else ""


def read_amounts(cells: pa.ChunkedArray) -> Amounts | None:
    """The numbers in a column, if each of its cells is an amount, a number or a gap."""
    for some in (cells[:200], cells):
        parts = pc.extract_regex(some, _AMOUNT)
        if parts.null_count > some.null_count:
            return None
    part = {field.name: pc.struct_field(parts, field.name) for field in parts.type}
    marks = pc.binary_join_element_wise(*(part[name] for name in _MARKS), "")
    if set(pc.unique(marks).drop_null().to_pylist()) - {"", "+", *_NEGATIVE}:
        return None
    unit = pc.binary_join_element_wise(part["before"], part["after"], "")
    units = sorted(filter(None, pc.unique(unit).to_pylist()))
    # The accounting format shows zero as a dash beside the currency.
    digits = pc.if_else(pc.equal(part["number"], "-"), "0", part["number"])
    minus = pc.if_else(pc.is_in(marks, pa.array(_NEGATIVE)), "-", "")
    bare = pc.any(pc.and_(pc.equal(unit, ""), pc.match_substring_regex(digits, "[1-9]"))).as_py()
    mixed = len(units) > 1 or bool(bare and units and units[0] in "%％‰")
    leading = bool(pc.any(pc.is_in(part["before"], pa.array([*"$£¥₹", "US$", "USD"]))).as_py())
    return Amounts(pc.binary_join_element_wise(minus, digits, ""), units, mixed, leading)
