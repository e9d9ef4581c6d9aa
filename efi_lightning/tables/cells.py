"""Columns of text cells to numbers, dates, truth values or levels."""

import re
import unicodedata
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from efi_lightning.core.suggest import listing
from efi_lightning.tables.amounts import amount_digits, read_amounts
from efi_lightning.tables.dates import read_dates
from efi_lightning.tables.options import ReadOptions

MISSING: tuple[str, ...] = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "?", "#N/A", "#NA", "<NA>", ".")
MISSING += ("#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NV", "\\N")
MISSING += ("#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA", "#ERROR!")
# The commonest of them as a German, French, Spanish, Italian, Portuguese or Dutch spreadsheet exports them.
MISSING += ("#WERT!", "#ZAHL!", "#BEZUG!", "#VALEUR!", "#NOMBRE!", "#NOM?", "#N/D", "#¡VALOR!", "#¡DIV/0!", "#¡REF!")
MISSING += ("#¡NUM!", "#VALORE!", "#RIF!", "#VALOR!", "#NÚM!", "#N/B", "#WAARDE!", "#DEEL/0!", "Err:502")
# Among words these may be levels ("None", "-" beside "+", sodium), so they are gaps only among numbers.
_MISSING_NUMBER = {spelling.lower() for spelling in MISSING}
_MISSING_NUMBER |= {"none", "-", "--", "---", "\u2013", "\u2014", "..", "...", "missing", "n.a.", "n.a", "-nan"}
_BLANKS = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _number_pattern(decimal: str, thousands: str | None = None) -> str:
    groupers = {None: _SPACES + ("," if decimal == "." else "."), " ": _SPACES, "'": _SPACES}.get(thousands, thousands)
    # Groups of two before the last three are the Indian style.
    mark = f"[{groupers}]"
    grouped = f"|[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+|[1-9][0-9]?(?:{mark}[0-9]{{2}})+{mark}[0-9]{{3}}"
    whole = f"(?:[0-9]+{grouped if groupers else ''})"
    return rf"^[-+−]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))$"


NUMBER = re.compile(f"{_number_pattern('.')}|{_number_pattern(',')}")


# The full-width forms of East Asian keyboards. NFKC would also turn 10² into 102.
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}


def narrowed(text: str) -> str:
    """Text with its full-width digits, signs and letters in their usual forms."""
    return text if text.isascii() else text.translate(_WIDE).strip()


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return NUMBER.match(narrowed(cell)) is not None


def is_word(cell: str) -> bool:
    """Whether a trimmed cell could not stand in a column of numbers."""
    return cell.lower() not in _MISSING_NUMBER and not is_number(cell)


def is_beyond(cell: str) -> bool:
    """Whether a trimmed cell may stand for a value beyond a limit, as <0.5 and ND do. Such cells stay text."""
    return cell.startswith(("<", ">", "≤", "≥")) or cell.lower() in ("nd", "n.d.", "bdl", "bql", "blq")


def is_quantity(cell: str) -> bool:
    """Whether a trimmed cell is a number, with or without a currency, a percent sign or a sign such as <."""
    return is_number(cell.lstrip("<>≤≥= ") if is_beyond(cell) else cell) or is_number(amount_digits(cell))


def as_cell(value: object, options: ReadOptions) -> str:
    """A stored value as text that reads back the same under the user's decimal mark."""
    comma = options.decimal == "," or options.thousands == "."
    return str(value).replace(".", ",") if comma and isinstance(value, float | np.floating | Decimal) else str(value)


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cells without the spaces around them."""
    return pc.utf8_trim(cells, _BLANKS)


@dataclass
class Parsed:
    """A column, read as far as its own cells allow.

    Attributes:
        values: The column, or None while `choices` is open.
        choices: The values under each decimal mark, when the two differ and both are possible.
        example: A cell that shows the difference.
        decimal: The decimal mark that the cells prove.
        grouped: Whether thousands separators were removed.
        written: The text of a column that was read as amounts or as dates.
        form: Which of those it was: dates, money, percent, brackets or full-width.
        wary: Whether 1.234 may well be a thousand and more here, as it is before a euro sign.
        order: The order of day and month, when it mattered.
        doubt: Why the column cannot be used, as the words that follow its name.
    """

    values: pd.Series | None
    choices: dict[str, pd.Series] | None = None
    example: str = ""
    decimal: str | None = None
    grouped: bool = False
    written: pd.Series | None = None
    form: str | None = None
    wary: bool = False
    order: str | None = None
    doubt: str | None = None


def parse_column(cells: pa.ChunkedArray, options: ReadOptions, verbatim: bool = False) -> Parsed:
    """Read a column of strings. With `verbatim` it stays text, and only empty cells and read.missing are gaps."""
    cells = _without(trimmed(cells), ("", *options.missing))
    if verbatim:
        return Parsed(_text(cells))
    cells = _without(cells, MISSING)
    parsed = _numbers(cells, options)
    if parsed is not None:
        return parsed
    distinct = pc.unique(cells).drop_null()
    lowered = pc.utf8_lower(distinct)
    gaps = distinct.filter(pc.is_in(lowered, pa.array(sorted(_MISSING_NUMBER)))).to_pylist()
    if len(gaps) < len(distinct):
        filled = _without(cells, tuple(gaps))
        if gaps and (parsed := _numbers(filled, options)):
            return parsed
        if parsed := _dates(filled, options) or _amounts(filled, options):
            written = _text(cells)
            return replace(parsed, values=written if parsed.doubt else parsed.values, written=written)
    if parsed := _full_width(cells, distinct, options):
        return parsed
    if pc.all(pc.is_in(lowered, pa.array(["true", "false"]))).as_py():
        return Parsed(pc.equal(pc.utf8_lower(cells), "true").to_pandas().astype("boolean"))
    return Parsed(_text(cells))


def _full_width(cells: pa.ChunkedArray, distinct: pa.Array, options: ReadOptions) -> Parsed | None:
    """Numbers or dates of which some are typed in full-width characters."""
    odd = distinct.filter(pc.invert(pc.string_is_ascii(distinct)))
    if not pc.any(pc.match_substring_regex(odd, "[\uff0b-\uff19]")).as_py():
        return None
    usual = pa.array([narrowed(cell) for cell in distinct.to_pylist()], pa.string())
    parsed = parse_column(usual.take(pc.index_in(cells, distinct)), options)
    if parsed.values is not None and parsed.values.dtype == object:
        return None
    return replace(parsed, written=_text(cells), form=parsed.form or "full-width")


def _dates(cells: pa.ChunkedArray, options: ReadOptions) -> Parsed | None:
    dates = read_dates(cells, options.dates)
    return None if dates is None else Parsed(dates.values, form="dates", order=dates.order, doubt=dates.doubt)


def _amounts(cells: pa.ChunkedArray, options: ReadOptions) -> Parsed | None:
    amounts = read_amounts(cells)
    if amounts is None or (parsed := _numbers(amounts.numbers, options)) is None:
        return None
    if amounts.mixed:
        units = listing(amounts.units) + (" and no unit" if len(amounts.units) == 1 else "")
        return Parsed(None, doubt=f"mixes numbers with {units}. Write them all in one unit.")
    if parsed.choices and amounts.leading and not pc.any(pc.match_substring(cells, ".")).as_py():
        parsed = Parsed(parsed.choices["."], grouped=True)  # $1,234 is never a dollar and a bit.
    form = "brackets" if not amounts.units else "percent" if amounts.units[0] in "%％‰" else "money"
    return replace(parsed, form=form, wary=form == "money" and not amounts.leading)


def _without(cells: pa.ChunkedArray, spellings: tuple[str, ...]) -> pa.ChunkedArray:
    gaps = pc.is_in(cells, pa.array(spellings, cells.type))
    return pc.if_else(gaps, None, cells) if pc.any(gaps).as_py() else cells


def _text(cells: pa.ChunkedArray) -> pd.Series:
    encoded = cells.combine_chunks().dictionary_encode()
    words = [unicodedata.normalize("NFC", word).replace("\u00a0", " ") for word in encoded.dictionary.to_pylist()]
    return pd.Series(np.array([*words, None], dtype=object)[encoded.indices.fill_null(-1).to_numpy()], dtype=object)


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    # The first cells settle most columns, which spares a pass over the rest.
    return all(pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in (cells[:200], cells))


def _numbers(cells: pa.ChunkedArray, options: ReadOptions) -> Parsed | None:
    marks = [mark for mark in ".," if options.decimal in (None, mark) and options.thousands != mark]
    readings: dict[str, pd.Series] = {}
    grouped = {}
    for mark in marks:
        plain = _cast(cells) if mark == "." else None
        if plain is not None:
            readings[mark], grouped[mark] = plain, False
            if not pc.any(pc.match_substring(cells, ".")).as_py():
                return Parsed(plain)
        elif _all_match(cells, _number_pattern(mark, options.thousands)):
            groupers = f"[{_SPACES}{',' if mark == '.' else '.'}]"
            grouped[mark] = bool(pc.any(pc.match_substring_regex(cells, groupers)).as_py())
            bare = pc.replace_substring_regex(cells, groupers, "") if grouped[mark] else cells
            values = _cast(pc.replace_substring(pc.replace_substring(bare, ",", "."), "−", "-"))
            if values is not None:
                readings[mark] = values
    if not readings:
        return None
    mark, values = next(iter(readings.items()))
    if len(readings) == 1:
        return Parsed(values, decimal=mark, grouped=grouped[mark])
    marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
    if len(marked) == 0:
        return Parsed(values, grouped=grouped[mark])
    commas = marked.filter(pc.match_substring(marked, ","))
    return Parsed(None, choices=readings, example=(commas if len(commas) else marked)[0].as_py())


def _cast(cells: pa.ChunkedArray) -> pd.Series | None:
    """Arrow's parser rounds correctly, so every float is the one that was written."""
    try:
        pc.cast(cells[:200], pa.float64())
        values = pc.cast(cells, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if cells.null_count == 0 and _all_match(cells, "^-?[0-9]{1,18}$"):
        values = pc.cast(cells, pa.int64()).to_numpy()
    return pd.Series(np.array(values), copy=False)
