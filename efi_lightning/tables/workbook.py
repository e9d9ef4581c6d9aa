"""The cells of one sheet of a workbook: .xlsx, .xls, .xlsb or .ods."""

import datetime
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.tables import hidden
from efi_lightning.tables.archive import DAMAGE, zip_members
from efi_lightning.tables.cells import as_cell
from efi_lightning.tables.formats import Format, starts_with
from efi_lightning.tables.frames import refuse_oversize
from efi_lightning.tables.layout import SAMPLE_ROWS, Grid, Row, describe_header, find_header, gather
from efi_lightning.tables.options import ReadOptions

_XLSX = re.compile(r"(spreadsheetml\.(sheet|template)|ms-excel\.(sheet|template)\.macroEnabled)\.main\+xml")
_XLSB = re.compile(r"ms-excel\.sheet\.binary\.macroEnabled\.main")


@dataclass(frozen=True)
class _Sheet:
    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[object]]]  # from the cell A1 on
    hidden: Callable[[], list[int]]  # the lines that it does not show


def _xlsx_sheets(path: Path, file: BinaryIO) -> list[_Sheet]:
    import openpyxl

    def values(sheet: Any) -> Iterable[Sequence[object]]:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
        return sheet.iter_rows(values_only=True)

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    find = partial(hidden.in_xlsx, path, _main_part(path, _XLSX) or "")
    return [
        _Sheet(sheet.title, sheet.sheet_state == "visible", partial(values, sheet), partial(find, sheet.title))
        for sheet in book.worksheets
    ]


def _other_sheets(find: Callable[[Path, int, str], list[int]], path: Path, file: BinaryIO) -> list[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(file)

    @cache
    def values(title: str) -> Iterable[Sequence[object]]:
        sheet = book.get_sheet_by_name(title)
        refuse_oversize(sheet.total_height, sheet.total_width)
        return sheet.to_python(skip_empty_area=False)

    return [
        _Sheet(
            sheet.name,
            sheet.visible == SheetVisibleEnum.Visible,
            partial(values, sheet.name),
            partial(find, path, place, sheet.name),
        )
        for place, sheet in enumerate(book.sheets_metadata)
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _format(
    kind: str, recognises: Callable[[Path, bytes], bool], sheets: Callable[[Path, BinaryIO], list[_Sheet]]
) -> Format:
    def read(path: Path, options: ReadOptions) -> Grid:
        try:
            # Given a file object, neither library judges by the extension. openpyxl's warnings are about styles.
            with path.open("rb") as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return _read_sheet(sheets(path, file), options)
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
    grid = Grid(header[1] if header else [], columns, lines, detected)
    try:
        grid.hidden = sheet.hidden()
    except (LookupError, ValueError, StopIteration, SyntaxError, struct.error):
        detected.append("any hidden rows included")  # The cells were read, so an odd layout need not stop the fit.
    return grid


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
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        value = f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # The older formats have no whole numbers, and a level 1 must not become 1.0.
    return "" if value is None else as_cell(value, options)


def _main_part(path: Path, kind: re.Pattern[str]) -> str | None:
    """A workbook's main part may have any name. Its content type says what it is."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        try:
            types = list(ElementTree.fromstring(archive.read("[Content_Types].xml")))
        except (KeyError, RuntimeError, ElementTree.ParseError, *DAMAGE):
            types = []
    parts = [entry.get("PartName", "").lstrip("/") for entry in types if kind.search(entry.get("ContentType", ""))]
    usual = "xl/workbook.xml" if kind is _XLSX else "xl/workbook.bin"  # for one that is typed only by its ending
    return next((name for name in (*parts, usual) if name in names), None)


def _holds(kind: re.Pattern[str]) -> Callable[[Path, bytes], bool]:
    return lambda path, start: bool(zip_members(path, start) and _main_part(path, kind))


def _is_ods(path: Path, start: bytes) -> bool:
    named = b"opendocument.spreadsheet" in start or path.suffix.lower() == ".ods"
    return named and "content.xml" in zip_members(path, start)


FORMATS = [
    _format(".xlsx", _holds(_XLSX), _xlsx_sheets),
    _format(".xlsb", _holds(_XLSB), partial(_other_sheets, lambda *_: [])),
    _format(
        ".xls",
        starts_with(b"\xd0\xcf\x11\xe0"),
        partial(_other_sheets, lambda path, place, _: hidden.in_xls(path, place)),
    ),
    _format(".ods", _is_ods, partial(_other_sheets, lambda path, _, title: hidden.in_ods(path, title))),
]
