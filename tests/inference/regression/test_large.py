"""Designs too large to copy. The limits are lowered, so that a small table stands for one."""

import numpy as np
import pytest
import torch

import efi_lightning as efi
from efi_lightning.core import memory
from efi_lightning.inference.regression import large, pilot, problem
from efi_lightning.models import linear
from tests.references import cases
from tests.references.compare import assert_agrees


@pytest.fixture
def case(monkeypatch):
    monkeypatch.setattr(linear, "LARGE_CELLS", 100)
    monkeypatch.setattr(problem, "QUICK_CELLS", 100)
    monkeypatch.setattr(large, "BLOCK_CELLS", 50)
    return cases.linear(np.random.default_rng(0))


@pytest.mark.parametrize(("method", "used"), [("auto", "exact"), ("exact", "exact"), ("efi", "efi")])
def test_every_method_gives_the_t_intervals(case, method, used):
    fit = case.fit(method=method)
    assert fit.method == used
    assert_agrees(fit, case.reference())


@pytest.mark.parametrize("setting", [{"lam": 600}, {"inverse": "constant"}, {"sampler.friction": 1.2}], ids=str)
def test_a_user_who_sets_up_the_engine_gets_the_engine(case, setting):
    assert case.fit(**setting).method == "efi"


def test_what_cannot_fit_is_refused_with_its_size(case, monkeypatch):
    monkeypatch.setattr(pilot, "COPIES", 10**12)
    assert case.fit(method="exact").trusted
    with pytest.raises(efi.InputError, match=r"needs about [\d.]+ GB of memory.*method=exact"):
        case.fit(method="efi")
    with pytest.raises(efi.InputError, match=r"needs about [\d.]+ GB of memory"):
        efi.fit(case.formula, case.table, method="exact", model="robust")


def test_a_failed_allocation_is_one_message():
    with pytest.raises(efi.InputError, match="ran out of memory"), memory.refusing_when_full():
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="other"), memory.refusing_when_full():
        raise RuntimeError("other")
