"""Parquet, and Arrow's own files and streams, which are also called Feather."""

from collections.abc import Callable
from pathlib import Path

import pyarrow as pa

from efi_lightning.core.errors import InputError
from efi_lightning.tables.formats import Format, Stored
from efi_lightning.tables.frames import from_arrow, refuse_oversize
from efi_lightning.tables.options import ReadOptions


def _parquet(file: pa.NativeFile) -> pa.Table:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    refuse_oversize(parquet.metadata.num_rows, parquet.metadata.num_columns)
    return parquet.read()


def _format(name: str, signature: bytes, suffix: str, load: Callable[[pa.NativeFile], pa.Table]) -> Format:
    def read(path: Path, _: ReadOptions) -> Stored:
        try:
            with pa.OSFile(str(path)) as file:
                table = load(file)
            table.validate(full=True)
            return Stored(from_arrow(table), [name])
        except pa.ArrowException as error:
            raise InputError(f"It is not a readable {name} file ({error}).") from None

    return Format(lambda path, start: start.startswith(signature) or path.suffix.lower() == suffix, read)


FORMATS = [
    _format("Parquet", b"PAR1\x15", ".parquet", _parquet),
    _format("Arrow stream", b"\xff\xff\xff\xff", ".arrows", lambda file: pa.ipc.open_stream(file).read_all()),
    _format("Feather", b"ARROW1\x00", ".feather", lambda file: pa.ipc.open_file(file).read_all()),
]
