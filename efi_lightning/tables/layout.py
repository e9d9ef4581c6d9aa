"""Where the table lies among the titles, comments and margins of a file or a sheet."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.tables.cells import MISSING, is_beyond, is_quantity, is_word, trimmed
from efi_lightning.tables.limits import MAX_CELLS
from efi_lightning.tables.options import ReadOptions, clean_name

SAMPLE_ROWS = 500
Row = tuple[int, list[str]]  # the line number, from 1, and the cells

_UNIT = re.compile(r"[(\[]\D.*[)\]]|[%$€£¥]|USD|EUR|°.|[kmµμnc]?(g|m|l|L|s|mol)(/\w+)?|min|h|years?|days?|-")


@dataclass
class Grid:
    """The cells of a table, still as text.

    Attributes:
        header: The header's cells; empty when there is none.
        columns: The cells below it.
        lines: The line of the file that each row came from.
        detected: Phrases that say what was found.
        separator: A text file's. None for a sheet, whose numbers are stored as numbers.
        hidden: The lines that a sheet does not show.
    """

    header: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    detected: list[str] = field(default_factory=list)
    separator: str | None = None
    hidden: list[int] = field(default_factory=list)


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row starts with a comment sign, and not with a value such as #N/A."""
    first = cells[0].strip() if cells else ""
    return first.startswith(("#", "//", "```")) and first not in MISSING


def find_header(sample: Sequence[Row], options: ReadOptions) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the first line that may hold data."""
    rows = [(line, [clean_name(cell) for cell in cells]) for line, cells in sample]
    if options.header:
        header = next((row for row in rows if row[0] == options.header and any(row[1])), None)
        if header is None:
            raise InputError(f"read.header is {options.header}, but that line is empty or past the end.")
        return header, max(options.header, options.skip) + 1
    rows = [row for row in rows if row[0] > options.skip and any(row[1])]
    if options.header == 0 or not rows:
        return None, options.skip + 1
    survey = _Survey(rows)
    candidates = survey.candidates()
    if options.names:
        # No formula would fail on wrong names, so a row of data with a stray word must not pass for a header.
        candidates = [row for row in candidates if survey.is_clearly_header(row[1], options.names)]
    if not candidates:
        return None, next((line for line, cells in survey.body if not survey.is_title(cells)), options.skip + 1)
    header = max(candidates, key=survey.score)
    return header, header[0] + 1


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _is_name(cell: str) -> bool:
    return is_word(cell) and not is_quantity(cell)


def _are_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


class _Survey:
    """What the data look like, judged by the later rows of a sample, and so which earlier row is their header."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.body = [row for row in rows if not is_comment(row[1])] or rows
        later = [cells for _, cells in self.body[max(len(self.body) // 3, len(self.body) > 1) :]]
        columns = list(zip_longest(*later, fillvalue=""))
        self.numeric = [
            index
            for index, cells in enumerate(columns)
            if 0 < sum(map(is_quantity, cells)) >= sum(map(_is_name, cells))
        ]
        self.repeated = [{cell for cell, count in Counter(cells).items() if cell and count > 1} for cells in columns]
        self.usual = Counter(map(_filled, later)).most_common(1)[0][0]

    def _count(self, kind: Callable[[str], bool], cells: list[str]) -> int:
        return sum(kind(cells[index]) for index in self.numeric if index < len(cells))

    def _like_data(self, cells: list[str]) -> int:
        return sum(
            is_quantity(cell) or is_beyond(cell) or cell in seen
            for cell, seen in zip(cells, self.repeated, strict=False)
        )

    def is_title(self, cells: list[str]) -> bool:
        narrow = _filled(cells) < min(self.usual, max(2, self.usual // 2 + 1))
        unnamed_index = not cells[0] and _filled(cells) == self.usual - 1
        return narrow and not unnamed_index and not self._like_data(cells) and any(map(is_word, cells))

    def is_clearly_header(self, cells: list[str], names: tuple[str, ...]) -> bool:
        all_words = 0 < self._count(_is_name, cells) == len(self.numeric)
        return tuple(filter(None, cells)) == names or (all_words and not self._like_data(cells))

    def candidates(self) -> list[Row]:
        """The rows that could be the header: those above the first row of numbers."""
        wide = [row for row in self.body if not self.is_title(row[1])]
        data = (line for line, cells in wide if self._count(is_quantity, cells) and not self._count(_is_name, cells))
        first_data = next(data, None)
        if first_data is None:
            return [row for row in wide[:20] if _filled(row[1]) >= self.usual][:1] or wide[:1]
        above = [row for row in wide if row[0] < first_data and self._count(_is_name, row[1])]
        return above or self._unusual(first_data)

    def _unusual(self, first_data: int) -> list[Row]:
        """A header that is written as a comment, or that follows `key, value` lines and an empty line."""
        for index, (line, cells) in enumerate(self.rows[:30]):
            if line < first_data and is_comment(cells) and self.rows[index + 1][0] == first_data:
                named = [cells[0].lstrip("#/ ") or ("#" if len(cells) == self.usual else ""), *cells[1:]]
                if _filled(named) == self.usual and (self.usual > 1 or " " not in named[0]):
                    return [(line, named if named[0] else named[1:])]
            after_gap = line > first_data and line > self.rows[index - 1][0] + 1
            if after_gap and self._count(_is_name, cells) == len(self.numeric) and _filled(cells) >= self.usual:
                return [(line, cells)]
        return []

    def score(self, row: Row) -> tuple[int, bool, int]:
        """Prefer a full row that is unlike data, then one that is not units, then the one nearest the data."""
        line, cells = row
        fullness = min(_filled(cells), len(self.repeated))
        return fullness - 2 * self._like_data(cells), not _are_units(cells), line


def gather(rows: Iterable[Row]) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Turn rows into columns a batch at a time, padding short rows."""
    chunks: list[list[pa.Array]] = []
    lines: list[int] = []
    rows = iter(rows)
    while batch := list(islice(rows, 5_000)):
        width = max(len(chunks), *(len(cells) for _, cells in batch))
        if width * (len(lines) + len(batch)) > MAX_CELLS:
            raise InputError(f"The table has more than the limit of {MAX_CELLS:,} cells.")
        chunks += [[pa.repeat("", len(lines))] for _ in range(width - len(chunks))]
        columns = zip_longest(*(cells for _, cells in batch), fillvalue="")
        for chunk in chunks:
            chunk.append(pa.array(next(columns, ("",) * len(batch)), pa.string()))
        lines += [line for line, _ in batch]
    return [pa.chunked_array(chunk) for chunk in chunks], np.array(lines, dtype=np.int64)


def tidy(grid: Grid, keep_empty_rows: bool = False) -> None:
    """Remove empty margins, empty rows, a row of units, and the notes under the table.

    Args:
        keep_empty_rows: Keep those above the last row of data, so that the rows line up with the file's.
    """
    filled = _remove_margins(grid)
    used, keep = np.flatnonzero(filled), filled > 0
    if len(grid.columns) == 1 and len(used):
        # In a single column an empty line is the only way to write an empty cell.
        keep[used[0] : used[-1]] = True
    if grid.header and len(used) > 2:
        top, below = _row(grid, used[0]), _row(grid, used[1])
        if _are_units(top) and any(
            _is_name(cell) and is_quantity(under) for cell, under in zip(top, below, strict=True)
        ):
            keep[used[0]] = False
            grid.detected.append(f"line {grid.lines[used[0]]} left out as units")
    for position in used[:-11:-1]:
        cells = _row(grid, position)
        first = next(filter(None, cells), "")
        apart = np.any(np.diff(grid.lines[used[used <= position][-4:]]) > 1)
        note = filled[position] == 1 and len(cells) > 1 and _is_name(first) and (apart or is_comment([first]))
        if not note or is_beyond(first):
            break
        keep[position] = False
        grid.detected.append(f"line {grid.lines[position]} ({quoted(first)}) left out as a note")
    if keep_empty_rows and len(kept := np.flatnonzero(keep & (filled > 0))):
        within = slice(0 if grid.header else kept[0], kept[-1])
        keep[within] |= filled[within] == 0
    if not keep.all():
        grid.lines = grid.lines[keep]
        for index, column in enumerate(grid.columns):  # one at a time, so that the text is never held twice
            grid.columns[index] = column.filter(pa.array(keep))


def _row(grid: Grid, position: int) -> list[str]:
    return [column[position].as_py().strip() for column in grid.columns]


def _remove_margins(grid: Grid) -> np.ndarray:
    """Keep the columns that have a name or a value, and return how many cells are filled in each row."""
    header, columns = [], []
    filled = np.zeros(len(grid.lines), dtype=np.int32)
    for name, cells in zip_longest(grid.header, grid.columns):
        cells = pa.chunked_array([pa.repeat("", len(filled))]) if cells is None else cells
        present = pc.not_equal(trimmed(cells), "").to_numpy()
        if name or present.any():
            header.append(name or "")
            columns.append(cells)
            filled += present
    grid.header, grid.columns = header if grid.header else [], columns
    return filled


def describe_header(header: Row | None, first_line: int) -> str:
    """A phrase for the line that says what was detected."""
    if header is not None:
        return f"header on line {header[0]}"
    return "no header" + (f", {counted(first_line - 1, 'line')} skipped" if first_line > 1 else "")
