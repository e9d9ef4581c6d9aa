"""The `efi` command, run in this process."""

import io
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
import yaml

import efi_lightning as efi
from efi_lightning.cli.main import execute

TABLE, FORMULA = "données (2), v=1.csv", "`größe cm` ~ x"
FIT = ["fit", f"data={TABLE}", f"formula={FORMULA}"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with a table and a finished run of it."""
    folder = tmp_path_factory.mktemp("home")
    x, z = np.random.default_rng(0).normal(size=(2, 30))
    pd.DataFrame({"x": x, "größe cm": 1 + x + z}).to_csv(folder / TABLE, index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert execute([*FIT, "method=exact", "ess=20000", "derive={root: -Intercept/x}", "output=run"]) == 0
    return folder


@pytest.fixture(autouse=True)
def work_in_a_copy(home, tmp_path, monkeypatch, capsys):
    shutil.copytree(home, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("efi_lightning.results.report.report_html", lambda fit: "")
    capsys.readouterr()


@pytest.mark.parametrize("words", [[], ["--help"], ["fit", "--help"], ["predict", "-h"], ["help", "fit"]])
def test_help_shows_examples_first(words, capsys):
    assert execute(words) == 0
    assert capsys.readouterr().out.startswith("Examples:\n  efi ")


def test_cfg_prints_the_config_and_runs_nothing(capsys):
    assert execute([*FIT, "model=robust", "--cfg", "job"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["formula"], config["model"]["df"]) == (FORMULA, 4) and "hydra" not in config
    assert execute(["fit", "--cfg", "job", "-p", "trainer.devices"]) == 0
    assert capsys.readouterr().out == "1\n"
    assert execute(["fit", "--cfg", "hydra", "-p", "hydra.job.name"]) == 0
    assert capsys.readouterr().out.strip() == "efi"
    assert not Path("outputs").exists()


def test_a_users_own_folder_of_configs(capsys):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /model: robust\nseed: 7\n"
    )
    assert execute(["fit", "--config-dir", "mine", "experiment=own", "--cfg", "job"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["seed"], config["model"]["df"]) == (7, 4)


def test_the_saved_config_and_the_reports_command_each_repeat_the_fit():
    first = efi.load("run")
    assert "root" in first.summary().index
    assert execute(["fit", "--config-path", "run", "--config-name", "config", "hydra.run.dir=again"]) == 0
    assert execute(shlex.split(first.provenance.command)[1:]) == 0
    for folder in ("again", *Path("outputs").iterdir()):
        assert efi.load(folder).draws.equals(first.draws)


def test_an_untrusted_fit_exits_with_3_and_keeps_its_folder(capsys):
    assert execute([*FIT, "method=efi", "chains=2", "iterations=10", "output=short"]) == 3
    assert not efi.load("short").trusted
    assert efi.load("short").reasons[0] in capsys.readouterr().out


def test_a_terminal_shows_the_phase_and_the_time_left(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("efi_lightning.callbacks.progress.REFRESH_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    execute([*FIT, "method=efi", "chains=2", "iterations=50"])
    assert all(part in terminal.getvalue() for part in ("Warming up", "Sampling", " s left", "\r"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fti"], "Did you mean 'fit'"),
        ([f"data={TABLE}"], "command first"),
        ([*FIT, "--cgf", "job"], "Did you mean '--cfg'"),
        (["fit", "--data", TABLE], "data=VALUE"),
        (["fit", f"data={TABLE}"], "Give a formula"),
        ([*FIT, "data=données.csv"], "There is no file"),
        ([*FIT, "formula=`größe cm` ~ xx", "output=a/b/c"], "Did you mean 'x'"),
        ([*FIT, "derive={r: 1 / Intercep}"], "Did you mean 'Intercept'"),
        ([*FIT, "inverse.activation=rellu"], "inverse.activation"),
        ([*FIT, "model=absent.py:Model"], "no model file"),
        ([*FIT, "model=broken.py"], "Name the class"),
        ([*FIT, "model=broken.py:Model"], "line 2: ZeroDivisionError"),
        ([*FIT, "output=run"], "resume="),
        ([*FIT, "output=broken.py"], "is a file"),
        ([*FIT, "\x1b[2J=1"], "\\x1b"),
        (["fit", "resume=absent"], "no such folder"),
        pytest.param([*FIT, "trainer=gpu"], "GPU", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU")),
        (["predict", f"data={TABLE}"], "needs run"),
        (["predict", "run=run", f"data={TABLE}", "knd=mean"], "Did you mean 'kind'"),
        (["predict", "run=run", f"data={TABLE}", "kind=median"], "kind must be"),
        (["predict", "run=run", f"data={TABLE}", f"output={TABLE}"], "overwrite=true"),
        (["predict", "run=run", f"data={TABLE}", "output=new.xlsx"], "written as CSV"),
        (["predict", "run=run", f"data={TABLE}", "model=linear"], "knows its built-in model"),
    ],
)
def test_refused_input_gets_one_message_and_leaves_no_trace(words, message, capsys):
    Path("broken.py").write_text("one = 1\none / 0\n")
    before = sorted(Path().rglob("*"))
    assert execute(words) == 2
    out, errors = capsys.readouterr()
    assert message in errors and len(errors.splitlines()) == 1 and not out
    assert sorted(Path().rglob("*")) == before


def test_predictions_need_no_original_data_and_match_statsmodels(capsys):
    exact = smf.ols("y ~ x", pd.read_csv(TABLE, header=0, names=["x", "y"])).fit()
    Path(TABLE).unlink()
    Path("new.csv").write_text("id;x\na;2,5\nb;NA\nc;-1\n")
    words = ["predict", "run=run", "data=new.csv", "kind=observation", "level=0.9"]
    assert execute([*words, "output=out/é.csv"]) == 0
    assert "no prediction for 1 of 3 rows" in capsys.readouterr().err
    predicted = pd.read_csv("out/é.csv")
    assert list(predicted) == ["id", "x", "estimate", "lower", "upper"] and predicted.id.tolist() == ["a", "b", "c"]
    assert predicted.x[0] == 2.5 and predicted.iloc[1, 1:].isna().all()
    lower, upper = exact.get_prediction(pd.DataFrame({"x": [2.5, -1]})).conf_int(obs=True, alpha=0.1).T
    assert (predicted.upper - predicted.lower).dropna().to_numpy() == pytest.approx(upper - lower, rel=0.04)
    assert execute(words) == 0
    assert capsys.readouterr().out == Path("out/é.csv").read_text()


@pytest.mark.parametrize("name", ["new.csv", "new.xlsx"])
def test_predictions_line_up_with_a_file_that_has_empty_rows(name):
    rows = pd.DataFrame({"id": [None, "a", None, "b", None], "x": [None, 1, None, 2, None]})
    (rows.to_csv if name.endswith("csv") else rows.to_excel)(name, index=False)
    fit = efi.load("run")
    assert fit.predict(name).equals(fit.predict(rows[:4]))
