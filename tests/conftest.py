import os
from collections import Counter
from pathlib import Path

import pytest

SHARED_DATA = Path(os.environ.get("EFI_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data").absolute()
LONG = ("tests/runs/ranks", "tests/chains", "tests/sweeps", "tests/cli/test_process", "tests/models/test_accuracy")
# Of the tests in these files that go through the catalogue, only those of the `USUAL` examples run by default.
COSTLY = ("runs/test_every_model", "test_pretend_gpu", "test_own_parts", "test_repeated")
USUAL = {"linear", "logistic", "nonlinear", "poisson", "weibull", "random_intercepts", "autoregressive", "cox"}
SLOW = (
    *("test_two_ranks", "test_fusion", "sweeps/test_search", "sweeps/test_scores", "sweeps/test_launchers"),
    *("test_accuracy", "test_samplers", "test_crowding", "test_weak_groups", "test_group_densities"),
    *("simulators/test_fits", "simulators/test_runs", "extending.md"),
)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which is not part of the project. docs/public-data.md says how to fill it."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are absent: name their folder in EFI_DATA")
    return SHARED_DATA


@pytest.fixture
def brief_learning(monkeypatch):
    """Cuts a fit by simulation from a minute to seconds, by few steps of training on few tables."""
    from efi_lightning.simulators.budget import Plan

    plan = Plan.of
    monkeypatch.setattr(Plan, "of", lambda parameters, values, most: plan(parameters, values, most or 10_000))
    monkeypatch.setattr("efi_lightning.simulators.rounds._MOST_BLOCKS", 3)
    monkeypatch.setattr("efi_lightning.simulators.module.BLOCK", 5)


def pytest_itemcollected(item):
    example = getattr(item, "callspec", None) and item.callspec.params.get("example")
    unusual = example and str(example) not in USUAL and any(part in item.nodeid for part in COSTLY)
    if unusual or any(part in item.nodeid for part in SLOW):
        item.add_marker(pytest.mark.long)


def pytest_collection_modifyitems(items):
    """Files with a few long tests go first, and then the largest, so that no worker is left alone at the end."""
    sizes = Counter(item.path for item in items)
    items.sort(key=lambda item: (not item.nodeid.startswith(LONG), -sizes[item.path], item.path))
