"""Columns of dates. Whether the day or the month comes first is settled by the whole column."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from efi_lightning.core.suggest import quoted

_MONTH_NAMES = [  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
]
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_PART = r"[0-9]{1,4}|[a-zäçéû]{3,10}"
_BETWEEN = r"(?:st|nd|rd|th)?(?:[-/.]|[.,]? (?:de |of )?|\.-|[年月])"
_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(?P<first>{_PART}){_BETWEEN}(?P<second>{_PART}){_BETWEEN}(?P<third>[0-9]{{1,4}})日?"
    r"(?:(?:t|,? +)(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<seconds>[0-6][0-9](?:\.[0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?"
    r"(?:(?P<east>[-+])(?P<zone_hour>[01][0-9]):?(?P<zone_minute>[0-5][0-9])?)?)?$"
)
# Where the year, the month and the day stand.
_PLACES = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_LAST_SHORT_YEAR = 68  # POSIX's rule: 68 is 2068, and 69 is 1969


@dataclass(frozen=True)
class Dates:
    """A column of dates, or the reason why it cannot be used.

    Attributes:
        values: Times in UTC, or as written when they name no zone.
        order: One of the values of read.dates, when the cells do not spell out which part is which.
        doubt: What follows "Column 'name' " in the refusal.
    """

    values: pd.Series | None = None
    order: str | None = None
    doubt: str | None = None


def _is_date(cell: str) -> bool:
    """Whether a trimmed cell has the form of a date."""
    return re.match(_DATE, cell.lower()) is not None


def read_dates(cells: pa.ChunkedArray, order: str | None) -> Dates | None:
    """Read a column of text as dates, in the user's order if there is one. None if it is not a column of dates."""
    sample = cells.drop_null()[:50].to_pylist()
    if 2 * sum(map(_is_date, sample)) <= len(sample):
        return None
    encoded = cells.combine_chunks().dictionary_encode()
    column = _Column(encoded.dictionary)
    readings = {name: column.read(name) for name in ([order] if order else _PLACES)}
    if 2 * max(np.sum(~np.isnat(times)) for times in readings.values()) < len(column.cells) and not order:
        return None  # codes such as 12-345-6
    possible = _plausible({name: times for name, times in readings.items() if not np.isnat(times).any()})
    if not possible:
        return Dates(doubt=column.why_impossible(readings, order)) if column.is_dated.any() else None
    if not order and (doubt := column.why_ambiguous(possible)):
        return Dates(doubt=doubt)
    name, times = next(iter(possible.items()))
    values = np.append(times, np.datetime64("NaT", "us"))[encoded.indices.fill_null(-1).to_numpy()]
    shown = column.needs_order.any() and (len(possible) == 1)
    return Dates(pd.Series(values), name if shown else None)


def _plausible(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """25/01/24 is seldom 2025, so that reading stays open only when it puts the dates closer together."""
    others = {name: times for name, times in readings.items() if name != "year-first"}
    if others and "year-first" in readings and np.ptp(readings["year-first"]) >= min(map(np.ptp, others.values())):
        return others
    return readings


class _Column:
    """The distinct cells of a column, each cut into the three parts of its date and its time of day."""

    def __init__(self, cells: pa.Array) -> None:
        self.cells = cells
        found = pc.extract_regex(pc.replace_substring_regex(pc.utf8_lower(cells), "[\u00a0\u202f]", " "), _DATE)
        self._text = {field.name: pc.struct_field(found, field.name).fill_null("") for field in found.type}
        names = ("first", "second", "third")
        months = np.array([self._month(name) for name in names])
        self.parts = np.where(months > 0, months, [self._number(name, -1) for name in names]).astype(np.int64)
        self.widths = np.array([pc.utf8_length(self._text[name]).to_numpy() for name in names])
        self.named = months > 0
        self.is_dated = (self.parts >= 0).all(axis=0)
        self.long_year_first = (self.widths[0] == 4) & ~self.named[0]
        self.needs_order = ~self.long_year_first & ~self.named.any(axis=0)
        self.seconds = self._time_of_day()

    def _month(self, name: str) -> np.ndarray:
        places = pc.index_in(self._text[name], pa.array(list(_MONTHS))).fill_null(-1).to_numpy()
        return np.array([*_MONTHS.values(), 0])[places]

    def _number(self, name: str, absent: float = 0) -> np.ndarray:
        text = self._text[name]
        return pc.if_else(pc.match_substring_regex(text, "^[0-9]"), text, str(absent)).cast(pa.float64()).to_numpy()

    def _is(self, name: str, word: str) -> np.ndarray:
        return pc.equal(self._text[name], word).to_numpy(zero_copy_only=False)

    def _time_of_day(self) -> np.ndarray:
        hour = self._number("hour")
        self.is_dated &= hour <= np.where(self._is("half", ""), 24, 12)
        hour = np.where(self._is("half", ""), hour, hour % 12 + 12 * self._is("half", "pm"))
        zone = np.where(self._is("east", "-"), -1, 1) * (60 * self._number("zone_hour") + self._number("zone_minute"))
        return 3600 * hour + 60 * (self._number("minute") - zone) + self._number("seconds")

    def read(self, order: str) -> np.ndarray:
        """Each cell's time, with `order` for those that do not show their own. NaT where there is no such date."""
        places = np.tile(np.array(_PLACES[order])[:, None], len(self.cells))
        own = {"day-first": self.named[1], "month-first": self.named[0], "year-first": self.long_year_first}
        for name, shown in own.items():
            places[:, shown] = np.array(_PLACES[name])[:, None]
        year, month, day = np.take_along_axis(self.parts, places, axis=0)
        year_width, _, day_width = np.take_along_axis(self.widths, places, axis=0)
        year = np.where(year_width == 2, year + np.where(year > _LAST_SHORT_YEAR, 1900, 2000), year)
        start = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        dates = start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        valid = self.is_dated & np.isin(year_width, (2, 4)) & (year >= 1000) & (day_width <= 2)
        valid &= (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == start) & ~self.named.all(axis=0)
        times = dates.astype("datetime64[us]") + np.round(1e6 * self.seconds).astype("timedelta64[us]")
        return np.where(valid, times, np.datetime64("NaT", "us"))

    def _cell(self, where: np.ndarray) -> str:
        return quoted(self.cells[int(np.argmax(where))].as_py())

    def why_impossible(self, readings: dict[str, np.ndarray], order: str | None) -> str:
        fails = {name: np.isnat(times) for name, times in readings.items()}
        never = np.all([np.isnat(self.read(name)) for name in _PLACES], axis=0)
        if never.any():
            return (
                f"holds dates, but {self._cell(never)} is not one. Correct it, or add it to read.missing if it marks "
                "a missing value."
            )
        if order:
            return (
                f"has the date {self._cell(fails[order])}, which is not {order}. That order is from read.dates, or "
                "for new rows from the fit. Set read.dates to this table's order."
            )
        return (
            f"does not keep to one order of day and month: {self._cell(fails['month-first'])} is not month-first, and "
            f"{self._cell(fails['day-first'])} is not day-first. Write all its dates as year-month-day."
        )

    def why_ambiguous(self, possible: dict[str, np.ndarray]) -> str | None:
        (name, times), *others = possible.items()
        for other, other_times in others:
            if (differ := times != other_times).any():
                one, two = (np.datetime_as_string(each[np.argmax(differ)], "D") for each in (times, other_times))
                return (
                    f"holds dates that can be read two ways, and no date in it tells which: {self._cell(differ)} is "
                    f"{one} with read.dates={name}, and {two} with read.dates={other}. Set one of the two."
                )
        # A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text.
        full = self.long_year_first
        if full.any() and self.needs_order.any() and self.parts[2, full].max() <= 12:
            return (
                f"mixes dates such as {self._cell(full)} and {self._cell(self.needs_order)}, so a spreadsheet may "
                f"have swapped day and month in the first kind. Check them, then set read.dates={name}."
            )
        return None
