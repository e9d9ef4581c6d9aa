"""The cells of one sheet of an Excel workbook."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.tables.cells import as_cell
from efi_lightning.tables.layout import SAMPLE_ROWS, Grid, Row, describe_header, find_header, gather
from efi_lightning.tables.limits import MAX_FILE_BYTES
from efi_lightning.tables.options import ReadOptions


def read_workbook(path: Path, options: ReadOptions) -> Grid:
    """Read the sheet that read.sheet names, or the first visible one that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"It unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes.")
        # Given a file object, openpyxl does not judge by the extension. Its warnings are about styles.
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _read_sheet(book.worksheets, options)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each with its own errors
        raise InputError(f"It is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None


def _read_sheet(sheets: list[Any], options: ReadOptions) -> Grid:
    sheet = _choose(sheets, options)
    rows = _rows(sheet, options)
    sample = list(islice(rows, SAMPLE_ROWS + max(options.skip, options.header or 0)))
    header, first_line = find_header(sample, options)
    columns, lines = gather(row for row in chain(sample, rows) if row[0] >= first_line)
    others = [other.title for other in sheets if other is not sheet]
    choice = f" (read.sheet chooses among the others: {listing(others)})" if others and not options.sheet else ""
    detected = [f"sheet {quoted(sheet.title)}{choice}", describe_header(header, first_line)]
    return Grid(header[1] if header else [], columns, lines, detected)


def _choose(sheets: list[Any], options: ReadOptions) -> Any:
    wanted, titles = options.sheet, [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        for least in (2, 1):  # a cover sheet has at most one cell in a row
            for sheet in visible:
                if sum(sum(map(bool, cells)) >= least for _, cells in islice(_rows(sheet, options), SAMPLE_ROWS)) > 1:
                    return sheet
        return visible[0]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(
        f"It has no sheet {quoted(wanted)}.{nearest(wanted, titles)} "
        f"Set read.sheet to a number from 1 or to one of {listing(titles)}."
    )


def _rows(sheet: Any, options: ReadOptions) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value, options) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _cell(value: object, options: ReadOptions) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else as_cell(value, options)
