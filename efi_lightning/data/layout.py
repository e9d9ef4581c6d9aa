"""Where the table lies among the titles, comments and margins of a file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from efi_lightning.data.cells import MISSING, is_number, is_word, trimmed
from efi_lightning.data.limits import MAX_CELLS
from efi_lightning.data.options import ReadOptions, clean_name
from efi_lightning.data.suggest import counted, quoted
from efi_lightning.errors import InputError

SAMPLE_ROWS = 500
Row = tuple[int, list[str]]  # the line number, from 1, and the cells

_UNIT = re.compile(r"[(\[].*[)\]]|%|°.|[kmµμnc]?(g|m|l|L|s|mol)(/\w+)?|min|h|years?|days?|-")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


@dataclass
class Grid:
    """The cells of a table, still as text.

    Attributes:
        header: The header's cells; empty when there is none.
        columns: The cells below it.
        lines: The line of the file that each row came from.
        detected: Phrases that say what was found.
    """

    header: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    detected: list[str] = field(default_factory=list)


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row starts with a comment sign, and not with a value such as #N/A."""
    first = cells[0].strip() if cells else ""
    return first.startswith(("#", "//")) and first not in MISSING


def find_header(sample: Sequence[Row], options: ReadOptions) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the first line that may hold data."""
    rows = [(line, [clean_name(cell) for cell in cells]) for line, cells in sample]
    if options.header:
        header = next((row for row in rows if row[0] == options.header and any(row[1])), None)
        if header is None:
            raise InputError(f"read.header is {options.header}, but that line is empty or past the end.")
        return header, max(options.header, options.skip) + 1
    rows = [row for row in rows if row[0] > options.skip and any(row[1])]
    body = [row for row in rows if not is_comment(row[1])] or rows
    if not body:
        return None, options.skip + 1
    lower = [cells for _, cells in body[len(body) // 3 :]]
    columns = list(zip_longest(*lower, fillvalue=""))
    numeric = [i for i, cells in enumerate(columns) if sum(map(is_number, cells)) > sum(map(is_word, cells))]
    usual = Counter(map(_filled, lower)).most_common(1)[0][0]
    wide = [row for row in body if _filled(row[1]) >= min(usual, max(2, usual // 2 + 1))]

    def words(row: Row) -> int:
        return sum(is_word(row[1][i]) for i in numeric if i < len(row[1]))

    first_data = next((row[0] for row in wide if numeric and not words(row)), None)
    if options.header == 0:
        return None, options.skip + 1
    if first_data is None:
        candidates = [row for row in wide[:20] if _filled(row[1]) >= usual][:1] or wide[:1]
        if options.names and not numeric and tuple(filter(None, candidates[0][1])) != options.names:
            return None, options.skip + 1
    else:
        # With read.names, a row of data that holds one stray word must not be lost as a header.
        least = len(numeric) if options.names else 1
        candidates = [row for row in wide if row[0] < first_data and words(row) >= least]
        if not candidates:
            candidates = _unusual_headers(rows, first_data, usual, len(numeric), [words(row) for row in rows])
    if not candidates:
        above = [row for row in body if row[0] < (first_data or 0) and not all(map(is_word, filter(None, row[1][:1])))]
        partial = [row for row in wide if row[0] < (first_data or 0)]
        return None, min(row[0] for row in [*above, *partial, (first_data or 1, [])])
    known = [set(cells) - {""} for cells in columns]
    best = max(candidates, key=lambda row: _header_score(row, known))
    return best, best[0] + 1


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _header_score(row: Row, known: list[set[str]]) -> tuple[int, ...]:
    """Prefer a row that is unlike data and unlike units, then a full one, then the one nearest the data."""
    line, cells = row
    like_data = sum(is_number(cell) or cell in values for cell, values in zip(cells, known, strict=False))
    units = all(_UNIT.fullmatch(cell) for cell in cells if cell)
    return _filled(cells) - 2 * like_data, not units, line


def _unusual_headers(rows: list[Row], first_data: int, usual: int, numeric: int, words: list[int]) -> list[Row]:
    """A header that is written as a comment, or that follows `key, value` lines and an empty line."""
    for index, (line, cells) in enumerate(rows[:30]):
        if line < first_data and is_comment(cells) and rows[index + 1][0] == first_data:
            named = [cells[0].lstrip("#/ ") or ("#" if len(cells) == usual else ""), *cells[1:]]
            if _filled(named) == usual and (usual > 1 or " " not in named[0]):
                return [(line, named if named[0] else named[1:])]
        after_gap = index > 0 and line > rows[index - 1][0] + 1
        if line > first_data and after_gap and words[index] == numeric and _filled(cells) >= usual:
            return [(line, cells)]
    return []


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
        for chunk, cells in zip_longest(chunks, columns, fillvalue=("",) * len(batch)):
            chunk.append(pa.array(cells, pa.string()))  # type: ignore[union-attr]
        lines += [line for line, _ in batch]
    return [pa.chunked_array(chunk) for chunk in chunks], np.array(lines, dtype=np.int64)


def tidy(grid: Grid) -> Grid:
    """Remove empty margins, empty rows, and the notes and totals under the table."""
    header, columns = [], []
    filled = np.zeros(len(grid.lines), dtype=np.int32)
    for name, cells in zip_longest(grid.header, grid.columns):
        cells = pa.chunked_array([pa.repeat("", len(filled))]) if cells is None else cells
        present = pc.not_equal(trimmed(cells), "").to_numpy()
        if name or present.any():
            header.append(name or "")
            columns.append(cells)
            filled += present
    used = np.flatnonzero(filled)
    keep = filled > 0
    if len(columns) == 1 and len(used):
        # In a single column an empty line is the only way to write an empty cell.
        keep[used[0] : used[-1]] = True
    detected = list(grid.detected)
    for position in used[:-11:-1]:
        cells = [column[position].as_py().strip() for column in columns]
        first = next(filter(None, cells), "")
        apart = np.any(np.diff(grid.lines[used[(used <= position)][-4:]]) > 1)
        note = filled[position] == 1 and len(columns) > 1 and is_word(first) and (apart or is_comment([first]))
        if not note and not (_SUMMARY.fullmatch(first) and _sums_up(columns, cells, keep, position)):
            break
        keep[position] = False
        detected.append(f"line {grid.lines[position]} ({quoted(first)}) left out as a {'note' if note else 'total'}")
    if not keep.all():
        columns = [column.filter(pa.array(keep)) for column in columns]
    return Grid(header if grid.header else [], columns, grid.lines[keep], detected)


def _sums_up(columns: list[pa.ChunkedArray], cells: list[str], keep: np.ndarray, position: int) -> bool:
    """Whether a row labelled as a total is one: its label is not a level, or a number in it adds up."""
    for column, cell in zip(columns, cells, strict=True):
        above = [value.strip() for value in column[:position].filter(pa.array(keep[:position])).to_pylist()]
        if _SUMMARY.fullmatch(cell):
            if cell in above:
                return False
            if cell.lower().rstrip(":") not in ("mean", "average"):
                return True
        elif is_number(cell):
            try:
                values = [float(value.replace(",", ".")) for value in [cell, *above] if is_number(value)]
            except ValueError:
                continue
            if len(values) > 2 and abs(values[0] - np.mean(values[1:])) <= 0.02 * np.std(values[1:]):
                return True
    return False


def describe_header(header: Row | None, first_line: int) -> str:
    """A phrase for the line that says what was detected."""
    if header is not None:
        return f"header on line {header[0]}"
    return "no header" + (f", {counted(first_line - 1, 'line')} skipped" if first_line > 1 else "")
