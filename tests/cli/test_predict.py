"""Tables on their way through the command line: standard input, and the columns beside the predictions."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import efi_lightning as efi
from efi_lightning.cli.main import execute

TABLE = (Path(__file__).parents[1] / "cases" / "sum_row.csv").read_text()
FIT = ["fit", "formula=signal ~ dose", "method=exact"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("efi_lightning.results.report.report_html", lambda fit: "")


@pytest.fixture
def piped(monkeypatch, capsys):
    def run(text, *words):
        capsys.readouterr()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        assert execute(list(words)) == 0
        return capsys.readouterr().out

    return run


def test_a_run_from_standard_input_can_be_moved_and_extended(piped):
    piped(TABLE, *FIT, "data=-", "output=first")
    shutil.move("first", "moved")
    piped("", "fit", "resume=moved", "ess=8000")
    assert efi.load("moved").summary().loc["dose", "estimate"] == pytest.approx(46.27, abs=0.2)


def test_a_polars_frame_is_fitted_and_predicted():
    fit = efi.fit("signal ~ dose", pl.read_csv(io.StringIO(TABLE)), method="exact")
    assert fit.predict(pl.DataFrame({"dose": [5.5]})).estimate[0] == pytest.approx(396.74, abs=1)


def test_input_columns_stand_beside_the_predictions_and_no_row_is_dropped(piped):
    piped(TABLE, *FIT, "data=-", "output=run")
    rows = "id;estimate;day;dose\n007;=A1;01/02/2024;1,5\n008;b;;2,25\n009;c;;7,75\n010;d;;4\n;;;\n;;;15,5\n"
    text = piped(rows, "predict", "run=run", "data=-")
    assert text.startswith("id,estimate (input),day,dose,estimate,lower,upper\n007,'=A1,01/02/2024,1.5,")
    found = pd.read_csv(io.StringIO(text))
    np.testing.assert_allclose(
        found.estimate, 396.74 + 46.27 * (np.array([1.5, 2.25, 7.75, 4, np.nan, 15.5]) - 5.5), atol=4
    )


def test_new_dates_are_read_in_the_order_of_the_fit(piped):
    days = pd.date_range("2024-01-01", periods=30, freq="5D")
    y = 5.0 * np.arange(30) + np.random.default_rng(0).normal(0, 0.1, 30)
    table = pd.DataFrame({"day": days.strftime("%d/%m/%Y"), "y": y}).to_csv(index=False)
    piped(table, "fit", "formula=y ~ day", "method=exact", "data=-", "output=run")
    found = pd.read_csv(io.StringIO(piped("day\n01/02/2024\n02/01/2024\n", "predict", "run=run", "data=-")))
    assert found.estimate.tolist() == pytest.approx([31, 1], abs=0.2)


def test_a_survival_curve_has_a_row_for_each_time(piped):
    assert execute(["example", "survival"]) == 0
    piped(
        "",
        "fit",
        "data=survival.csv",
        "model=survival",
        "formula=censored(hours, failed) ~ load",
        "output=run",
        "method=exact",
    )
    text = piped("load\n2\n5\n", "predict", "run=run", "data=-", "kind=survival", "at=[500, 1000]")
    found = pd.read_csv(io.StringIO(text))
    assert found[["load", "at"]].to_numpy().tolist() == [[2, 500], [2, 1000], [5, 500], [5, 1000]]
    point = efi.load("run").summary()["estimate"]
    scale = np.exp(point["Intercept"] + point["load"] * found.load)
    np.testing.assert_allclose(found.estimate, np.exp(-((found["at"] / scale) ** (1 / point["sigma"]))), atol=0.02)
