"""Stopping and resuming, workers, ranks, the GPU's rules, logs and sweeps."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efi_lightning as efi
from efi_lightning.cli.main import execute
from efi_lightning.core.signals import Interrupted
from efi_lightning.simulators import rounds, workers
from efi_lightning.simulators.module import InverseModule
from tests import pretend_gpu
from tests.references.simulators import Normal

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")

FILE = """\
import os
from pathlib import Path

from tests.references.simulators import Normal


class Mine(Normal):
    def generate(self, x, rng, theta):
        Path(f"process-{os.getpid()}").touch()
        return super().generate(x, rng, theta)
"""
# The ranks are new processes, which no monkeypatch reaches.
HURRIED = """\
from efi_lightning.simulators import rounds
from tests.references.simulators import Normal


class Mine(Normal):
    def generate(self, x, rng, theta):
        rounds._MOST_BLOCKS = 2
        return super().generate(x, rng, theta)
"""


class Counting(Normal):
    """Sends itself a signal once it has made `until` tables."""

    batched = False

    def __init__(self, until=None):
        self.made, self.until = 0, until

    def generate(self, x, rng, theta):
        self.made += 1
        if self.made == self.until:
            signal.raise_signal(signal.SIGTERM)
        return rng.normal(theta["mu"], theta["sigma"], x.rows)


def test_a_run_that_is_stopped_twice_gives_the_same_draws(sample, brief, monkeypatch):
    whole, first, second, third = Counting(), Counting(until=1200), Counting(), Counting()
    expected = efi.fit("y ~ 1", sample, model=whole, output="whole", **brief)
    with pytest.raises(Interrupted):
        efi.fit("y ~ 1", sample, model=first, output="run", **brief)
    learn = InverseModule.learn

    def learn_and_signal(module):
        if module.lesson.plateaus > 1 and module.blocks == 1:
            signal.raise_signal(signal.SIGUSR1)
        return learn(module)

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(InverseModule, "learn", learn_and_signal)
        efi.fit(data=sample, resume="run", model=second)
    blocks = []
    monkeypatch.setattr(InverseModule, "learn", lambda module: blocks.append(module.blocks) or learn(module))
    fit = efi.fit(data=sample, resume="run", model=third)
    assert fit.draws.equals(expected.draws) and fit.coverage.equals(expected.coverage)
    assert blocks[0] == 2
    # Each start tries the simulator out again, and the first stop cost a part of one chunk.
    assert first.made + second.made + third.made - whole.made <= 2 * 9 + 20 and whole.made <= brief["simulations"]
    assert pd.read_csv("run/metrics.csv").equals(pd.read_csv("whole/metrics.csv"))
    assert not Path("run/checkpoints/tables").exists()
    blocks.clear()
    again = efi.fit(data=sample, resume="run", model=Counting(), derive={"twice": "2 * mu"})
    assert not blocks and np.array_equal(again.draws["twice"], 2 * expected.draws["mu"])


def test_a_slow_simulator_runs_on_workers_and_gives_the_same_draws(sample, brief, monkeypatch):
    Path("mine.py").write_text(FILE)
    expected = efi.fit("y ~ 1", sample, model="mine.py:Mine", **brief)
    assert [path.name for path in Path().glob("process-*")] == [f"process-{os.getpid()}"]
    monkeypatch.setattr(workers, "WORTH_WORKERS", 0)
    monkeypatch.setattr(workers, "cpu_count", lambda: 2)
    assert efi.fit("y ~ 1", sample, model="mine.py:Mine", **brief).draws.equals(expected.draws)
    assert len(list(Path().glob("process-*"))) > 1


def test_training_keeps_the_rules_of_a_gpu(sample, brief, monkeypatch):
    monkeypatch.setattr("efi_lightning.simulators.rounds._MOST_BLOCKS", 1)
    monkeypatch.setattr("efi_lightning.simulators.module.BLOCK", 2)
    monkeypatch.setattr("efi_lightning.simulators.rounds._MOST_SEARCHES", 1)
    expected = efi.fit("y ~ 1", sample, model=Normal(), estimator="sparse", **brief)
    monkeypatch.setattr(InverseModule, "learn", pretend_gpu._in_block(InverseModule.learn))
    before = pretend_gpu.OnDevice.operations
    with pretend_gpu.pretend_gpu():
        fit = efi.fit("y ~ 1", sample, model=Normal(), estimator="sparse", trainer="gpu", **brief)
    assert pretend_gpu.OnDevice.operations > before
    assert np.allclose(fit.summary()["estimate"], expected.summary()["estimate"], rtol=0.05)


def test_two_ranks_train_one_inverse(sample, monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_BLOCKS", rounds._MOST_BLOCKS)  # so that it is put back
    Path("mine.py").write_text(HURRIED)
    placement = {"trainer": "ddp", "trainer.accelerator": "cpu", "estimator": "statistics", "output": "run"}
    fit = efi.fit("y ~ 1", sample, model="mine.py:Mine", fixed={"sigma": 2}, simulations=4000, **placement)
    exact = stats.norm.interval(0.95, sample["y"].mean(), 2 / 12**0.5)
    # An sd that is learnt from 1,000 tables is good to about 2%, and a repair adds as much again.
    assert fit.trusted and fit.interval("mu") == pytest.approx(exact, abs=0.1 * np.ptp(exact))


def test_a_sweep_tries_each_estimator_and_logs_its_curves(sample, brief):
    sample.to_csv("table.csv", index=False)
    Path("mine.py").write_text(FILE)
    words = ["data=table.csv", "formula=y ~ 1", "model=mine.py:Mine", "simulations=4000", "output=sweep"]
    assert execute(["fit", "-m", "estimator=paper,statistics", *words]) == 0
    logs = [pd.read_csv(path) for path in sorted(Path("sweep").glob("*/metrics.csv"))]
    assert ["estimator/sparsity" in log for log in logs] == [True, False]
    assert all(log["equation/held_out_loss"].notna().any() and log["iteration"].is_monotonic_increasing for log in logs)
