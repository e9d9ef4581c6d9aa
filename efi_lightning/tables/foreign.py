"""Files that are not read, each refused by its own name with the way to get a table out of it."""

import re
from pathlib import Path
from typing import NoReturn

from efi_lightning.core.errors import InputError
from efi_lightning.tables.formats import Format

READABLE = "CSV and other delimited text, .xlsx, .xls, .ods, Parquet, Feather, JSON, .dta and .sav"
_EXPORT = "Save the table as CSV"
_UNPACK = "Unpack it first"
_KINDS = [
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*", "a picture", _EXPORT),
    (rb"\{\\rtf", "a rich text document", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb".{8}DUCK\x40?\x00", "a DuckDB database", _EXPORT),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "Write the table with writetable()"),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or netCDF file", _EXPORT),
    (rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]", "an R data file", "In R, write the table with write.csv()"),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "a SAS data set", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code when opened", _EXPORT),
    (rb"Obj\x01|ORC[\x00-\x08\x11]", "an Avro or ORC file", "Save the table as Parquet"),
    (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]", "a 7z, RAR, Zstandard or tar archive", _UNPACK),
    (rb"PCFFGRA4|.{,200}<GraphPadPrismFile", "a Prism project", "In Prism, export the data table as CSV"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]", "an HTML or XML page", _EXPORT),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file itself with git lfs pull"),
]


def refuse(kind: str, cure: str = _EXPORT) -> NoReturn:
    """Refuse a file of a known kind."""
    raise InputError(f"It is {kind}, not a text table or another format that is read. {cure}. Formats: {READABLE}.")


def _refused(signature: bytes, kind: str, cure: str) -> Format:
    def recognises(_: Path, start: bytes) -> bool:
        return re.match(signature, start, re.DOTALL) is not None

    return Format(recognises, lambda *_: refuse(kind, cure), has_parts=True, rank=1)


FORMATS = [_refused(*kind) for kind in _KINDS]
