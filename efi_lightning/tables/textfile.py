"""Delimited text files: their encoding, their separator and their cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted
from efi_lightning.tables.cells import is_number, is_quantity
from efi_lightning.tables.foreign import READABLE
from efi_lightning.tables.formats import Format
from efi_lightning.tables.layout import SAMPLE_ROWS, Grid, Row, describe_header, find_header, gather, is_comment
from efi_lightning.tables.options import ReadOptions, mark_name

LARGE_FILE_BYTES = 1_000_000
_ONE_COLUMN = "\x1f"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# An accented letter of UTF-8 in a file that is not UTF-8 throughout, or whole words in another script.
_NOT_WESTERN = re.compile(rb"\xc3[\x80-\x91\x95-\x9f\xa1-\xbf]|[\xa1-\xff]{5}")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?![^ \t\n])|([^ \t\n]+)')


def read_text(path: Path, options: ReadOptions) -> Grid:
    """Return the cells of a text file."""
    encoding = find_encoding(path, options.encoding)
    head = list(islice(_lines(path, encoding), SAMPLE_ROWS + max(options.skip, options.header or 0)))
    binary = next((number for number, line in enumerate(head, 1) if "\0" in line), None)
    if binary:
        raise InputError(
            f"Line {binary} holds a NUL character, so it is damaged, or it is not a text table or another format "
            f"that is read. If it is text in a wide encoding, set read.encoding. Formats: {READABLE}."
        )
    separator = options.separator or _declared_separator(head)
    if _declared_separator(head):
        head[0] = "\n"
    elif head and head[0].startswith("NIST/ITL StRD"):
        # These files end their prose with "Data:" and the names of the columns.
        last = max((i for i, line in enumerate(head) if line.startswith("Data:")), default=0)
        head[: last + 1] = ["\n"] * last + [head[last].removeprefix("Data:")]
    start = options.header - 1 if options.header else options.skip
    separator = separator or _detect_separator(head[start:])
    sample = list(_rows(head, separator, strict=False))
    header, first_line = find_header(sample, options)
    names = header[1] if header else []
    below = [cells for line, cells in sample if line >= first_line and any(cells) and not is_comment(cells)]
    width = Counter(map(len, below)).most_common(1)[0][0] if below else len(names)
    detected = [
        "Windows-1252 (set read.encoding if letters look wrong)" if encoding == "cp1252" else encoding.upper(),
        "one column" if separator == _ONE_COLUMN else f"{mark_name(separator)}-separated",
        describe_header(header, first_line),
    ]
    if names and all(names) and width == len(names) + 1 and _has_row_names(below, width, separator, head):
        names = ["", *names]
        detected.append("row names in the first column")
    shape = _Shape(names or [""] * width, bool(names), separator)
    regular = separator != " " and width == len(shape.names)
    cells = None
    if regular and path.stat().st_size > LARGE_FILE_BYTES:
        cells = _read_regular(path, encoding, first_line, shape)
    if cells is None:
        below_header = islice(_lines(path, encoding), first_line - 1, None)
        cells = gather(shape.checked(_rows(below_header, separator, strict=True, first_line=first_line)))
    if shape.short:
        detected.append(f"{counted(len(shape.short), 'short row')} filled with gaps (first on line {shape.short[0]})")
    return Grid(names, *cells, detected, separator)


def _has_row_names(below: list[list[str]], width: int, separator: str, head: list[str]) -> bool:
    """Whether the cell that the header lacks is the first, as R writes it, and not one that a stray separator made."""
    rows = [cells for cells in below if len(cells) == width]
    labels = [cells[0].strip() for cells in rows]
    if not any(cells[-1].strip() for cells in rows) or len(set(filter(None, labels))) < len(list(filter(None, labels))):
        return False
    quoted = any(line.startswith(f'"{labels[0]}"') for line in head) and is_number(labels[0])
    return separator != "," or quoted or not _split_numbers(rows)


def _split_numbers(rows: list[list[str]]) -> bool:
    """Whether two neighbouring columns could be the halves of a number with a decimal comma."""
    halves = re.compile(r"-?\d+,\d+")
    if any("." in cell and is_number(cell.strip()) for cells in rows for cell in cells):
        return False
    return any(
        all(halves.fullmatch(f"{cells[index]},{cells[index + 1]}".strip()) for cells in rows)
        for index in range(len(rows[0]) - 1)
    )


def find_encoding(path: Path, given: str | None) -> str:
    """The encoding under which the whole file is text."""
    with path.open("rb") as file:
        start = file.read(4096)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if given or marked:
        candidates = [given or marked or ""]
    elif start.count(0) > len(start) / 4:
        candidates = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    else:
        candidates = ["utf-8", "cp1252"]
    for encoding in candidates:
        try:
            with path.open(encoding=encoding, newline="") as text:
                while text.read(1 << 20):
                    pass
        except UnicodeError:
            continue
        if encoding == "cp1252" and not given and _NOT_WESTERN.search(path.read_bytes()):
            break
        return encoding
    if not (given or marked) and re.search(rb"[\x00-\x08]", start) and "utf-8" in candidates:
        raise InputError(f"It is not a text table or another format that is read. Formats: {READABLE}.")
    raise InputError(
        f"It is not {' or '.join(candidates)} text throughout. Set read.encoding, or save it as CSV in UTF-8."
    )


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding) as file:
        for line in file:
            yield line.lstrip("\ufeff").rstrip("\x1a")


def _declared_separator(head: list[str]) -> str | None:
    """Excel's `sep=;` on the first line."""
    match = re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', head[0]) if head else None
    return match[1] if match else None


def _rows(lines: Iterable[str], separator: str, strict: bool, first_line: int = 1) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, first_line):
            yield number, [bare or inner.replace('""', '"') for inner, bare in _SPACED_CELL.findall(line)]
        return
    padding = re.compile(rf'(?<=[^"{re.escape(separator)} ]") +(?={re.escape(separator)}|$)')
    unpadded = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=strict)
    number = first_line
    try:
        for cells in reader:
            yield number, cells
            number = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"Line {number} has a quotation mark that does not close its cell ({error}).") from None


def _detect_separator(head: list[str]) -> str:
    """Choose the separator that gives rows of one width whose cells hold no other separator."""
    lines = [line for line in head if line.strip() and not is_comment([line.split(",")[0]])][:200]

    def score(separator: str) -> float:
        rows = [cells for _, cells in _rows(lines, separator, strict=False)]
        if not rows:
            return 0
        # The later rows count for more, because titles come first.
        widths = Counter(len(cells) for cells in rows + rows[len(rows) // 2 :])
        width = max(widths, key=lambda width: (widths[width], width))
        if width == 1 and separator != _ONE_COLUMN:
            return 0
        cells = [cell.strip() for row in rows if len(row) == width for cell in row]
        unsplit = re.compile(r"[\t;,| ]" if separator == _ONE_COLUMN else r"[\t;,|]|^[-+.\d]+ [-+.\d ]+$")
        clean = sum(not unsplit.search(cell) or is_quantity(cell) for cell in cells) / len(cells)
        matching = sum(len(row) == width for row in rows) / len(rows)
        # Spaces also split a tabbed file, and wrongly where a cell is empty.
        return (
            0
            if separator == " " and all("\t" in line for line in lines[-3:]) and score("\t") > 0.5
            else matching * clean
        )

    return max(["\t", ";", ",", "|", " ", _ONE_COLUMN], key=score)


class _Shape:
    """Checks that each row's cells line up with the header's."""

    def __init__(self, names: list[str], named: bool, separator: str) -> None:
        self.names = names
        self.separator = separator
        self.needed = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
        self.expected = f"{'the header has' if named else 'most lines have'} {self.needed}"
        self.short: list[int] = []

    def checked(self, rows: Iterable[Row]) -> Iterator[Row]:
        for line, cells in rows:
            if len(cells) != len(self.names) and any(cell.strip() for cell in cells):
                if is_comment(cells) and (len(cells) == 1 or cells[0].strip() == "#" or cells[0].startswith("# ")):
                    continue
                too_long = len(cells) > len(self.names) and any(cell.strip() for cell in cells[self.needed :])
                too_short = len(cells) < self.needed
                if too_long or (too_short and self.separator == " "):
                    raise InputError(
                        f"Line {line} has {counted(len(cells), 'cell')}, but {self.expected}. Put quotes around a "
                        "value that holds the separator, write NA for a gap, or set read.separator or read.header."
                    )
                if too_short and len(cells) > 1:
                    self.short.append(line)
            yield line, cells


def _read_regular(
    path: Path, encoding: str, first_line: int, shape: _Shape
) -> tuple[list[pa.ChunkedArray], np.ndarray] | None:
    """Read quickly when all but a few lines are one row of full width; otherwise return None."""
    names = [str(index) for index in range(len(shape.names))]
    odd: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[row.number] = row.text
        return "skip" if len(odd) < 100 and row.actual_columns < len(names) and '"' not in row.text else "error"

    try:
        with pa.OSFile(str(path)) as file:
            columns = pyarrow.csv.read_csv(
                file,
                pyarrow.csv.ReadOptions(
                    use_threads=False, skip_rows=first_line - 1, column_names=names, encoding=encoding
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=shape.separator, ignore_empty_lines=False, invalid_row_handler=set_aside
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ).columns
    except (pa.ArrowException, ValueError):
        return None
    # A line end inside a cell may be an unclosed quotation mark that swallowed rows, and Arrow does not see a
    # quotation mark that follows a space.
    texts = (bytes(chunk.buffers()[2] or b"") for column in columns for chunk in column.chunks)
    if any(b"\n" in text or b"\r" in text or b'"' in text for text in texts):
        return None
    lines = first_line + np.arange(len(columns[0]) + len(odd))
    lines = lines[~np.isin(lines, list(odd))]
    for line, cells in shape.checked((line, text.split(shape.separator)) for line, text in odd.items()):
        at = int(np.searchsorted(lines, line))
        lines = np.insert(lines, at, line)
        columns = [
            pa.chunked_array([*column[:at].chunks, pa.array([cell]), *column[at:].chunks])
            for column, cell in zip(columns, chain(cells, repeat("")), strict=False)
        ]
    return columns, lines


FORMATS = [Format(lambda *_: True, read_text, rank=9)]
