"""A table that is compressed with gzip, bzip2 or xz, or packed in a .zip."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.tables.foreign import refuse
from efi_lightning.tables.formats import Format, Stored, read_file
from efi_lightning.tables.layout import Grid
from efi_lightning.tables.limits import MAX_FILE_BYTES
from efi_lightning.tables.options import ReadOptions

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)
_SCRATCH = "efi-unpacked-"
_BESIDE_THE_TABLE = re.compile(r"(.*/)?(\.|__MACOSX/).*|.*(/|\.(md|pdf|docx?|png|jpe?g|names))", re.I)
# README_data.txt and LICENSE-MIT, but not licensed_drivers.txt or license_plates.csv.
_NOTES = re.compile(r"(.*/)?(read_?me|licen[cs]e|copying)(([-_ ][^/.]*)?(\.(txt|rst|html?|1st))?)", re.I)
_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "content.xml": "an OpenDocument text or presentation",
    "Index/Document.iwa": "a Numbers or Pages document",
    "document.json": "a Prism project",
}


def zip_members(path: Path, start: bytes) -> list[str]:
    """The names in a zip file, which many formats are underneath. Empty for any other file."""
    if not start.startswith(b"PK\x03\x04"):
        return []
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise _too_large()
            return archive.namelist()
    except DAMAGE as error:
        raise InputError(f"It is not a readable .xlsx, .ods or .zip file ({error}). Save or copy it again.") from None


def _read_zip(path: Path, options: ReadOptions) -> Grid | Stored:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        for member in _DOCUMENTS.keys() & names:
            refuse(_DOCUMENTS[member])
        tables = [name for name in names if not _BESIDE_THE_TABLE.fullmatch(name)]
        chosen = [name for name in tables if options.sheet in (name, PurePosixPath(name).name)]
        notes = [name for name in tables if _NOTES.fullmatch(name)]
        # Where nothing else is there, license_plates.txt is the table.
        tables = [name for name in tables if name not in notes] or [
            name for name in notes if re.search("[-_ ]", PurePosixPath(name).name)
        ]
        if len(chosen) == 1:
            tables, options = chosen, replace(options, sheet=None)
        if not tables:
            raise InputError("It is a .zip that holds no table.")
        if len(tables) > 1:
            hint = nearest(options.sheet, tables) if options.sheet else ""
            raise InputError(f"It holds several files: {listing(tables)}. Choose one with read.sheet=NAME.{hint}")
        if archive.getinfo(tables[0]).flag_bits & 1:
            raise InputError("It has a password. Unpack it first.")
        return _read_unpacked(path, partial(archive.open, tables[0]), tables[0], f"{quoted(tables[0])} in it", options)


def _compressed(signature: bytes, name: str, opener: Callable[[Path], Any]) -> Format:
    def read(path: Path, options: ReadOptions) -> Grid | Stored:
        return _read_unpacked(path, partial(opener, path), path.stem, name, options)

    return Format(lambda _, start: re.match(signature, start) is not None, read, has_parts=True)


def _read_unpacked(
    path: Path, opener: Callable[[], Any], name: str, phrase: str, options: ReadOptions
) -> Grid | Stored:
    if path.parent.name.startswith(_SCRATCH):
        raise InputError("It is an archive within an archive. Unpack it first.")
    with tempfile.TemporaryDirectory(prefix=_SCRATCH) as folder:
        # Only the ending of the packed name is used, so that name cannot lead out of the folder.
        inner = Path(folder, "table" + re.sub(r"[^.\w]", "", PurePosixPath(name).suffix)[:20])
        try:
            with opener() as packed, inner.open("wb") as file:
                while file.tell() <= MAX_FILE_BYTES and (part := packed.read(1 << 20)):
                    file.write(part)
        except DAMAGE as error:
            raise InputError(f"It cannot be unpacked ({error}). It may be damaged or cut short.") from None
        if inner.stat().st_size > MAX_FILE_BYTES:
            raise _too_large()
        contents = read_file(inner, options)
    contents.detected.insert(0, phrase)
    return contents


def _too_large() -> InputError:
    return InputError(f"It unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes.")


FORMATS = [
    _compressed(rb"\x1f\x8b", "gzip", gzip.open),
    _compressed(rb"BZh[1-9]1AY&SY", "bzip2", bz2.open),
    _compressed(rb"\xfd7zXZ\x00", "xz", lzma.open),
    Format(lambda path, start: bool(zip_members(path, start)), _read_zip, has_parts=True, rank=1),
]
