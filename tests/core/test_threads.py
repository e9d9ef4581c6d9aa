import pytest
import torch

from efi_lightning.core import threads


@pytest.fixture
def four_cores(monkeypatch):
    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(threads.psutil, "cpu_count", lambda logical: 4)
    monkeypatch.setattr(threads.os, "cpu_count", lambda: 4)
    monkeypatch.setattr(threads, "_usable_cores", lambda: set(range(4)))
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


def counts():
    seen = []
    with threads.ours_to_choose():
        for values in (0, 2 * threads.VALUES_A_THREAD, 1e12):
            with threads.sized(values):
                seen.append(torch.get_num_threads())
    return [*seen, torch.get_num_threads()]


def test_threads_follow_the_work_and_are_put_back(four_cores):
    assert counts() == [1, 2, 4, 4]


def test_a_variable_is_respected(four_cores, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert counts() == [4] * 4


def test_a_count_set_in_python_is_respected(four_cores):
    torch.set_num_threads(3)
    assert counts() == [3] * 4
