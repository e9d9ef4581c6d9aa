import os
from collections import Counter
from pathlib import Path

import pytest

SHARED_DATA = Path(os.environ.get("EFI_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data").absolute()
LONG = ("tests/runs/ranks", "tests/chains", "tests/sweeps", "tests/cli/test_process", "tests/models/test_accuracy")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which is not part of the project. docs/public-data.md says how to fill it."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are absent: name their folder in EFI_DATA")
    return SHARED_DATA


def pytest_collection_modifyitems(items):
    """Files with a few long tests go first, and then the largest, so that no worker is left alone at the end."""
    sizes = Counter(item.path for item in items)
    items.sort(key=lambda item: (not item.nodeid.startswith(LONG), -sizes[item.path], item.path))
