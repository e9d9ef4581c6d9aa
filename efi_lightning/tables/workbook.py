"""The cells of one sheet of a workbook: .xlsx, .xls, .xlsb or .ods."""

import datetime
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.tables.archive import zip_members
from efi_lightning.tables.cells import as_cell
from efi_lightning.tables.formats import Format, starts_with
from efi_lightning.tables.frames import refuse_oversize
from efi_lightning.tables.layout import SAMPLE_ROWS, Grid, Row, describe_header, find_header, gather
from efi_lightning.tables.options import ReadOptions


@dataclass(frozen=True)
class _Sheet:
    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[object]]]  # from the cell A1 on


def _xlsx_sheets(file: BinaryIO) -> list[_Sheet]:
    import openpyxl

    def values(sheet: Any) -> Iterable[Sequence[object]]:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
        return sheet.iter_rows(values_only=True)

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    return [_Sheet(sheet.title, sheet.sheet_state == "visible", partial(values, sheet)) for sheet in book.worksheets]


def _other_sheets(file: BinaryIO) -> list[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(file)

    @cache
    def values(title: str) -> Iterable[Sequence[object]]:
        sheet = book.get_sheet_by_name(title)
        refuse_oversize(sheet.total_height, sheet.total_width)
        return sheet.to_python(skip_empty_area=False)

    return [
        _Sheet(sheet.name, sheet.visible == SheetVisibleEnum.Visible, partial(values, sheet.name))
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _format(kind: str, recognises: Callable[[Path, bytes], bool], sheets: Callable[[BinaryIO], list[_Sheet]]) -> Format:
    def read(path: Path, options: ReadOptions) -> Grid:
        try:
            # Given a file object, neither library judges by the extension. openpyxl's warnings are about styles.
            with path.open("rb") as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return _read_sheet(sheets(file), options)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in the zip, XML or reader's layer, each in its own way
            raise InputError(
                f"It is not a readable {kind} workbook ({error}). Save it as .xlsx or CSV, with no password."
            ) from None

    return Format(recognises, read, has_parts=True)


def _read_sheet(sheets: list[_Sheet], options: ReadOptions) -> Grid:
    """Read the sheet that read.sheet names, or the first visible one that holds a table."""
    sheet = _choose(sheets, options)
    rows = _rows(sheet, options)
    sample = list(islice(rows, SAMPLE_ROWS + max(options.skip, options.header or 0)))
    header, first_line = find_header(sample, options)
    columns, lines = gather(row for row in chain(sample, rows) if row[0] >= first_line)
    others = [other.title for other in sheets if other is not sheet]
    choice = f" (read.sheet chooses among the others: {listing(others)})" if others and not options.sheet else ""
    detected = [f"sheet {quoted(sheet.title)}{choice}", describe_header(header, first_line)]
    return Grid(header[1] if header else [], columns, lines, detected)


def _choose(sheets: list[_Sheet], options: ReadOptions) -> _Sheet:
    wanted, titles = options.sheet, [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.visible] or sheets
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


def _rows(sheet: _Sheet, options: ReadOptions) -> Iterator[Row]:
    for line, values in enumerate(sheet.values(), 1):
        cells = [_cell(value, options) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _cell(value: object, options: ReadOptions) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # The older formats have no whole numbers, and a level 1 must not become 1.0.
    return "" if value is None else as_cell(value, options)


def _holds(member: str) -> Callable[[Path, bytes], bool]:
    return lambda path, start: member in zip_members(path, start)


def _is_ods(path: Path, start: bytes) -> bool:
    named = b"opendocument.spreadsheet" in start or path.suffix.lower() == ".ods"
    return named and "content.xml" in zip_members(path, start)


FORMATS = [
    _format(".xlsx", _holds("xl/workbook.xml"), _xlsx_sheets),
    _format(".xlsb", _holds("xl/workbook.bin"), _other_sheets),
    _format(".xls", starts_with(b"\xd0\xcf\x11\xe0"), _other_sheets),
    _format(".ods", _is_ods, _other_sheets),
]
