"""Two CPU ranks that Lightning starts. That takes seconds, so one pair does the work of most of these tests."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import efi_lightning as efi
from efi_lightning.config.settings import Placement
from efi_lightning.runs.ranks.entry import on_ranks
from tests.catalogue import examples
from tests.references import own_parts
from tests.runs.ranks.processes import children, running, wait_for

TWO = {"trainer": {"name": "ddp", "accelerator": "cpu"}}
SHORT = {"method": "efi", "chains": 32, "iterations": 25, "schedule.burn_in": 50}
STUDY = {"experiment": "behrens_fisher", "replicates": 5, "batch": 2, "iterations": 25, "baselines": [], "quiet": True}
EXAMPLES = [example for example in examples() if "efi" in example.methods]
SCRIPT = """
import pandas as pd, torch
from torch.distributions import constraints
import efi_lightning as efi

class Line(efi.Model):
    parameters = {"a": constraints.real, "b": constraints.real, "s": constraints.positive}
    noise = torch.distributions.Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["a"] + theta["b"] * x["x"] + theta["s"] * z

print("started")
settings = {"method": "efi", "iterations": 100, "chains": 4, "trainer.checkpoint_seconds": 0}
two = {"name": "ddp", "accelerator": "cpu"}
try:
    efi.fit("y ~ x", pd.read_csv("table.csv"), model=Line, output="run", trainer=two, **settings)
except SystemExit as stop:
    print(stop.code)
fit = efi.fit(data=pd.read_csv("table.csv"), model=Line, resume="run")
print(type(fit.model) is Line, len(fit.draws))
"""


@pytest.fixture(scope="module")
def done(rows):
    names = [example.name for example in EXAMPLES]

    def work():
        from tests.catalogue import examples

        found = {"study": efi.study(**STUDY, **TWO).replicates}
        found["logistic rows"] = efi.fit("cured ~ x", rows, model="logistic", method="efi", quiet=True, **TWO)
        for example in examples():
            if example.name in names:
                found[example.name] = example.fit(**SHORT, **TWO)
        return found

    return on_ranks(Placement("cpu", 2, 1, 60), work)


@pytest.mark.parametrize("example", EXAMPLES, ids=str)
def test_every_model_has_the_law_that_it_has_on_one_rank(done, example):
    """The chains are independent, so each run has an effective size of at least their number."""
    two, one = done[example.name].draws, example.fit(**SHORT).draws
    spread_two, spread_one = (draws.quantile(0.84) - draws.quantile(0.16) for draws in (two, one))
    error = 1.25 * (2 / SHORT["chains"]) ** 0.5  # of a difference of medians, in standard deviations
    assert ((two.median() - one.median()).abs() <= 3 * error * spread_one / 2).all()
    assert abs(np.log(spread_two / spread_one).mean()) < 0.3


def test_a_logistic_fit_has_walds_intervals(done, rows, assert_wald):
    assert_wald(done["logistic rows"], rows)


def test_ones_own_parts_and_callbacks_work_on_every_rank(rows, assert_exact, tmp_path):
    def work():
        from efi_lightning.results import report

        report.report_html, found = lambda fit: "", {}
        own = {"data": rows.head(61), "sampler": own_parts.Wayward, "inverse": own_parts.Net, "quiet": True}
        fit = partial(efi.fit, "y ~ x", **own, **TWO)
        stop = EarlyStopping("ess/bulk", mode="max", patience=99)
        watching = {
            "callbacks": [own_parts.Blocks(), stop, ModelCheckpoint(monitor="r_hat")],
            "logger": own_parts.Notebook(),
        }
        found["own"] = fit(method="efi", ess=5000, sampler=own_parts.Averaged, output=tmp_path / "watched", **watching)
        stop = EarlyStopping("r_hat", min_delta=9, patience=1)
        found["stopped"] = fit(method="efi", chains=2, callbacks=[stop], output=tmp_path / "run")
        found["resumed"] = fit(resume=tmp_path / "run", iterations=175)
        found["whole"] = fit(method="efi", chains=2, iterations=175)
        return found | {"ranks": len(psutil.Process().children())}

    done = on_ranks(Placement("cpu", 2, 1, 60), work)
    assert done["ranks"] == 1
    assert_exact(done["own"], rows.head(61))
    (best,) = tmp_path.glob("watched/lightning/checkpoints/*.ckpt")
    assert efi.EFIModule.load_from_checkpoint(best, trust=True).latent.shape[-1] == 31
    assert done["stopped"].shape == (2, 125) and done["resumed"].draws.equals(done["whole"].draws)


def test_a_study_has_the_results_of_one_rank(done):
    pd.testing.assert_frame_equal(done["study"], efi.study(**STUDY).replicates)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_a_script_runs_once_and_a_signal_to_one_rank_stops_both(tmp_path):
    Path("script.py").write_text(SCRIPT)
    with running([([sys.executable, "script.py"], {})], tmp_path) as (script,):
        wait_for(Path("run/checkpoints/last.ckpt").exists, [script])
        (leader,) = children(script.pid)
        os.kill(children(leader)[0], signal.SIGTERM)
        assert script.wait(600) == 0, Path("0.err").read_text()
    assert Path("0.out").read_text().splitlines() == ["started", "143", "True 400"]
    assert Path("0.err").read_text().count("Stopped by SIGTERM") == 1


def test_more_ranks_than_rows_are_refused(command):
    status, said = command("fit", "data=table.csv", "formula=y ~ x", "trainer.devices=42", "output=run")
    assert status == 2 and "41 rows cannot be divided among 42 devices" in said
    assert not Path("run").exists()
