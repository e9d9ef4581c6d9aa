from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import efi_lightning as efi
from efi_lightning.tracking.csv_log import CsvLog

FIT = ["fit", "data=table.csv", "formula=y ~ x", "method=efi", "iterations=200", "logger.every=25", "output=run"]


def test_running_intervals_are_quantiles_of_the_draws_so_far(command):
    command(*FIT, "chains=1", "level=0.8")
    fit, metrics = efi.load("run"), pd.read_csv("run/metrics.csv", index_col="iteration")
    ends = metrics[["lower/x", "upper/x"]].dropna()
    assert len(ends) > 3
    for iteration, row in ends.iterrows():
        so_far = fit.draws["x"].to_numpy()[: iteration - fit.details["burn_in"]]
        assert list(row) == pytest.approx(np.quantile(so_far, [0.1, 0.9]))
    assert metrics["r_hat"].notna().sum() > 1  # One chain has an R-hat, because it is split.


def test_a_resumed_log_drops_what_came_after_the_checkpoint():
    Path("metrics.csv").write_text("iteration,a\n25,1\n50,2\n75,3\n10")
    log = CsvLog(Path("metrics.csv"), "iteration")
    log.log({"iteration": 50, "a": 4})
    log.log({"iteration": 75, "b, c": 5})
    assert Path("metrics.csv").read_text() == 'iteration,a,"b, c"\n25,1,\n50,4,\n75,,5\n'


def test_a_log_that_cannot_be_written_loses_no_fit(command):
    Path("run/metrics.csv").mkdir(parents=True)
    _, said = command(*FIT, "chains=4", "iterations=25")
    assert said.count("Logging to metrics.csv has stopped") == 1
    assert len(efi.load("run").draws) == 4 * 25


def test_no_name_starts_a_cell_of_its_own_or_a_formula():
    names = ["estimate/g[T.a\r=1+1]", "=2+2"]
    for iteration in (25, 50):  # The second is a resumed run's.
        log = CsvLog(Path("metrics.csv"), "iteration")
        log.log({"iteration": iteration, **dict.fromkeys(names, -1.5)})
        log.log({"iteration": iteration + 5, names[0]: 2})
    rows = pd.read_csv("metrics.csv")
    assert list(rows) == ["iteration", names[0], "'=2+2"] and list(rows[names[0]]) == [-1.5, 2, -1.5, 2]
