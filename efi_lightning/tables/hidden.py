"""The rows that a sheet hides or filters out, which the libraries that read its cells do not tell."""

import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

_HIDDEN = re.compile(rb"""\shidden\s*=\s*["'](1|true)""")
_ROW = re.compile(rb"<(?:\w+:)?row\b[^>]*>")
_ROW_NUMBER = re.compile(rb"""\sr\s*=\s*["'](\d+)""")
_CHUNK = 1 << 22
_MOST_ROWS = 1 << 20  # of a sheet. A run of hidden rows may claim to go on for ever.
# The kinds of record in an .xls file.
_BIFF_SHEET, _BIFF_ROW, _BIFF_BEGIN, _BIFF_END = 0x85, 0x208, 0x809, 0x0A


def in_xlsx(path: Path, book: str, title: str) -> list[int]:
    """The lines, from 1. `book` is the name of the workbook's main part."""
    with zipfile.ZipFile(path) as archive:
        folder, name = posixpath.split(book)
        sheets = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
        sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
        key = next(value for name, value in sheet.attrib.items() if name.endswith("}id"))
        links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        part = posixpath.normpath(posixpath.join("/", folder, target)).lstrip("/")
        if not any(b"hidden" in chunk and _HIDDEN.search(chunk) for chunk in _whole_tags(archive, part)):
            return []
        lines, line = [], 0
        for tag in (tag for chunk in _whole_tags(archive, part) for tag in _ROW.findall(chunk)):
            line = int(number[1]) if (number := _ROW_NUMBER.search(tag)) else line + 1
            lines += [line] * bool(_HIDDEN.search(tag))
        return lines


def in_ods(path: Path, title: str) -> list[int]:
    with zipfile.ZipFile(path) as archive:
        if not any(
            b"visibility" in chunk or b'display="false"' in chunk for chunk in _whole_tags(archive, "content.xml")
        ):
            return []
        lines: list[int] = []
        line, inside = 1, False
        with archive.open("content.xml") as file:
            for event, element in ElementTree.iterparse(file, ("start", "end")):
                kind = element.tag.rpartition("}")[2]
                if event == "end":
                    element.clear()
                elif kind in ("table", "table-row"):
                    given = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
                    inside = given.get("name") == title if kind == "table" else inside
                    count = int(given.get("number-rows-repeated", 1)) if inside and kind == "table-row" else 0
                    if given.get("visibility") in ("collapse", "filter"):
                        lines += range(line, min(line + count, _MOST_ROWS + 1))
                    line += count
        return lines


def in_xls(path: Path, place: int) -> list[int]:
    """`place` counts all the workbook's sheets from 0."""
    stream = _workbook_stream(path.read_bytes())
    starts = [struct.unpack_from("<I", body)[0] for kind, body in _records(stream, 0) if kind == _BIFF_SHEET]
    rows = (struct.unpack_from("<H10xH", body) for kind, body in _records(stream, starts[place]) if kind == _BIFF_ROW)
    return [row + 1 for row, flags in rows if flags & 0x20]


def _whole_tags(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A part in chunks that cut no tag."""
    rest = b""
    with archive.open(part) as file:
        while chunk := file.read(_CHUNK):
            whole, end, rest = (rest + chunk).rpartition(b">")
            yield whole + end


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The records of the part that begins there, up to its end or to a chart within it."""
    first = at
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        if kind == _BIFF_END or (kind == _BIFF_BEGIN and at > first):
            return
        if kind in (_BIFF_SHEET, _BIFF_ROW):
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _workbook_stream(file: bytes) -> bytes:
    """An .xls file is a small file system ([MS-CFB]), whose streams are chains of sectors."""
    size = 1 << struct.unpack_from("<H", file, 30)[0]
    tables, directory, _, least, small_table, _, more, _ = struct.unpack_from("<8I", file, 44)

    def chain(data: bytes, step: int, links: list[int], at: int) -> bytes:
        parts: list[bytes] = []
        while at < len(links) and len(parts) < len(links):
            parts.append(data[at * step : (at + 1) * step])
            at = links[at]
        return b"".join(parts)

    def numbers(data: bytes) -> list[int]:
        return np.frombuffer(data, "<u4").tolist()

    body, places = file[size:], numbers(file[76:512])
    while len(places) < min(tables, len(body) // size):
        *listed, more = numbers(body[more * size : (more + 1) * size])
        places += listed
    links = numbers(b"".join(body[at * size : (at + 1) * size] for at in places[:tables]))
    entries = list(struct.iter_unpack("<64s52xII4x", chain(body, size, links, directory)))
    names = [name.decode("utf-16-le", "replace").partition("\0")[0].casefold() for name, _, _ in entries]
    _, start, length = entries[names.index("workbook" if "workbook" in names else "book")]
    if length >= least:
        return chain(body, size, links, start)
    return chain(chain(body, size, links, entries[0][1]), 64, numbers(chain(body, size, links, small_table)), start)
