import pytest

from efi_lightning.tables.table import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, new_rows=False, **options):
        path = tmp_path / "données (v2) [final], a=b.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, new_rows, **options)

    return read
