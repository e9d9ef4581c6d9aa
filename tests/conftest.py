import os
from pathlib import Path

import pytest

SHARED_DATA = Path(os.environ.get("EFI_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data").absolute()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which is not part of the project. docs/public-data.md says how to fill it."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are absent: name their folder in EFI_DATA")
    return SHARED_DATA
