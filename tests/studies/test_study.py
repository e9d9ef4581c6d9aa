import os
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import efi_lightning as efi
from efi_lightning.cli.main import execute
from efi_lightning.config.keywords import from_keywords
from efi_lightning.config.settings import Replication, Settings
from efi_lightning.studies import display
from efi_lightning.studies.coverage import CoverageTask
from efi_lightning.studies.tasks import make_task

SMALL = {"rows": 60, "columns": {"x": "normal"}, "truth": {"Intercept": 1, "x": 0, "sigma": 2}}
QUICK = ["experiment=behrens_fisher", "replicates=6", "batch=2", "iterations=50", "baselines=[welch]", "quiet=true"]
MODEL_FILE = """
import torch
from torch.distributions import constraints
import efi_lightning as efi

class Line(efi.Model):
    parameters = {"a": constraints.real, "s": constraints.positive}
    noise = torch.distributions.Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["a"] * x["dose"] + theta["s"] * z
"""


class Lognormal(efi.Model):
    parameters = {"a": constraints.real, "s": constraints.positive}
    noise = torch.distributions.Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return torch.exp(theta["a"] * x["dose"] + theta["s"] * z)


def by_method(study, column):
    return study.replicates.pivot(index=["replicate", "parameter"], columns="method", values=column)


def width_ratio(study, baseline):
    width = by_method(study, "upper") - by_method(study, "lower")
    return (width["efi"] / width[baseline]).dropna()


def test_efi_covers_and_matches_least_squares_on_each_table():
    study = efi.study("y ~ x", simulate=SMALL, replicates=30, baselines=["ols"], quiet=True)
    own = study.summary().query("method == 'efi'")
    assert own["replicates"].tolist() == [30] * 3
    assert stats.binomtest(round(30 * own["coverage"].sum()), 90, 0.95).pvalue > 0.001
    assert width_ratio(study, "ols").mean() == pytest.approx(1, abs=0.03)
    # At an effective size of 1,000 a rank has a standard error of at most 0.016.
    assert (by_method(study, "rank").diff(axis=1)["ols"].abs() < 5 * 0.016).all()


def test_a_batch_of_classifiers_matches_wald_on_each_table():
    study = efi.study(experiment="logistic", replicates=4, quiet=True, **{"simulate.rows": 400})
    assert width_ratio(study, "wald").mean() == pytest.approx(1, abs=0.05)


def test_a_model_of_ones_own_on_a_design_of_ones_own():
    doses = pd.DataFrame({"dose": np.linspace(0.1, 1, 80)})
    study = efi.study("y ~ dose", doses, model=Lognormal, truth={"a": 1, "s": 0.2}, replicates=4, quiet=True)
    assert width_ratio(study, "exact").mean() == pytest.approx(1, abs=0.05)
    assert by_method(study, "estimate").xs("a", level=1)["efi"].nunique() == 4


def test_a_wrong_model_is_flagged_and_a_right_one_is_not():
    right = efi.study(experiment="linear", method="exact", replicates=5, baselines=[], quiet=True)
    assert display.verdict(right).heading == "Too few replicates to tell"
    study = efi.study(experiment="outliers", method="exact", replicates=5, baselines=["robust"], quiet=True)
    found = display.verdict(study)
    assert found.tone == "bad" and "sigma (0.0%)" in found.sentence
    assert set(study.summary()["method"]) == {"exact", "robust"}


def test_untrusted_efi_never_falls_back_and_is_counted():
    settings = {"sampler.step_size": 1e-5, "schedule.burn_in": 0}
    study = efi.study("y ~ x", simulate=SMALL, replicates=5, iterations=50, quiet=True, **settings)
    assert width_ratio(study, "ols").max() < 0.5
    assert study.summary().query("method == 'efi'")["untrusted"].tolist() == [5] * 3
    assert "efi: 5 untrusted and 0 failed of 5 replicates" in repr(study)


def test_separated_replicates_fail_under_efi_and_are_answered_by_default():
    block = {"rows": 12, "columns": {"x": "normal"}, "truth": {"Intercept": 0, "x": 4}}
    settings = {"model": "logistic", "simulate": block, "replicates": 12, "iterations": 25, "quiet": True}
    assert efi.study("y ~ x", **settings | {"replicates": 4}).summary().iloc[0]["failed"] == 0
    study = efi.study("y ~ x", method="efi", **settings)
    row = study.summary().iloc[0]
    assert 0 < row["failed"] < 12 and row["failed"] + row["replicates"] == 12
    assert "separated" in repr(study)


def test_a_fit_and_its_folder_give_the_same_study(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": ["a", "b"] * 15, "y": np.exp(rng.normal(size=30))})
    table.to_csv(tmp_path / "t.csv", sep=";", index=False)
    read = {"separator": "semicolon"}
    fit = efi.fit("log(y) ~ g", tmp_path / "t.csv", read=read, method="exact", output=tmp_path / "run", quiet=True)
    (tmp_path / "t.csv").unlink()
    first, second = (efi.study(run=run, replicates=3, quiet=True).summary() for run in (fit, tmp_path / "run"))
    pd.testing.assert_frame_equal(first, second)
    assert first.query("method == 'ols'")["truth"].tolist() == fit.summary()["estimate"].tolist()


def test_a_runs_own_model_runs_only_when_it_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(MODEL_FILE)
    table = pd.DataFrame({"dose": np.arange(1.0, 31), "y": np.random.default_rng(0).normal(size=30)})
    efi.fit("y ~ dose", table, model="own.py:Line", method="exact", output="run", quiet=True)
    assert execute(["study", "run=run", "replicates=2", "output=study"]) == 2
    assert "model=own.py:Line" in capsys.readouterr().err and not (tmp_path / "study").exists()
    assert execute(["study", "run=run", "replicates=2", "output=study", "model=own.py:Line", "truth={a: 3}"]) == 0
    assert pd.read_csv("study/study.csv")["truth"][0] == 3


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies") / "whole"
    assert execute(["study", *QUICK, f"output={folder}", "derive={<b>: 2*difference}"]) == 0
    return folder


def test_the_folder(finished):
    table = pd.read_csv(finished / "study.csv")
    assert list(table)[:6] == ["method", "parameter", "coverage", "coverage_se", "width", "replicates"]
    records = pd.read_csv(finished / "replicates.csv").query("method == 'welch' and parameter == 'difference'")
    row = table.query("method == 'welch'").iloc[0]
    assert row["width"] == pytest.approx((records["upper"] - records["lower"]).mean())
    assert pd.read_csv(finished / "metrics.csv")["replicates"].tolist() == [2, 4, 6]
    page = (finished / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "data:image/svg+xml" in page and "efi study exp" in page


def test_a_stopped_study_resumes_to_the_same_results(finished, tmp_path, monkeypatch, capsys):
    run, calls = CoverageTask.run, []

    def stopped_once(self, replicates, *more):
        calls.append(replicates.start)
        if calls == [0, 2, 4]:
            os.kill(os.getpid(), signal.SIGTERM)
        return run(self, replicates, *more)

    monkeypatch.setattr(CoverageTask, "run", stopped_once)
    assert execute(["study", *QUICK, f"output={tmp_path}", "derive={<b>: 2*difference}"]) == 143
    assert "efi study resume=" in capsys.readouterr().err and not (tmp_path / "study.csv").exists()
    (tmp_path / "checkpoints/batch-2-4.parquet").write_bytes(b"damaged")
    assert execute(["study", f"resume={tmp_path}"]) == 0
    assert calls == [0, 2, 4, 2, 4]
    assert (tmp_path / "study.csv").read_text() == (finished / "study.csv").read_text()
    assert execute(["study", f"resume={tmp_path}", "replicates=7"]) == 0
    assert calls[5:] == [6] and set(pd.read_csv(tmp_path / "study.csv")["replicates"]) == {7}


@pytest.mark.parametrize("change", ["level=0.9", "seed=1", "simulate.rows=80", "baselines=[exact]"])
def test_a_study_is_not_resumed_with_other_settings(finished, change, capsys):
    before = (finished / "config.yaml").read_text()
    assert execute(["study", f"resume={finished}", change]) == 2
    assert "Cannot resume with a different" in capsys.readouterr().err
    assert (finished / "config.yaml").read_text() == before


def test_a_finished_study_is_not_overwritten(finished, capsys):
    assert execute(["study", *QUICK, f"output={finished}"]) == 2
    assert "already holds" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words, message",
    [
        (["replicates=5"], "nothing to simulate from"),
        (["experiment=linear", "replicates=0"], "replicates must be"),
        (["experiment=linear", "replicate=5"], "Did you mean 'replicates'"),
        (["experiment=linear", "baselines=[welch]"], "The choices are exact, ols"),
        (["experiment=linear", "truth={x1: big}"], "finite number"),
        (["experiment=linear", "precondition=false"], "needs a latent step"),
        (["experiment=linear", "start={nothing: 1}"], "not a parameter"),
        (["experiment=linear", "derive={r: x1/x5}"], "not a finite number at the true values"),
        (["experiment=linear", "subset=x1 > 0"], "needs a table"),
        (["experiment=linear", "bounds={x1: [2, null]}"], "outside its bounds"),
        (["experiment=raisin"], "doi.org/10.24432/C5660T"),
        (["run=nowhere"], "folder of a finished fit"),
    ],
)
def test_refused_input_leaves_nothing(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert execute(["study", *words]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("experiment, most", [("linear", 100), ("paper/linear", 40)])
def test_batches_are_bounded(experiment, most):
    configs = (from_keywords({"experiment": experiment, "simulate.rows": rows}, "study") for rows in (500, 2**17))
    small, large = (make_task(Settings.of(config), Replication.of(config), None, None, None).size for config in configs)
    assert large == 1 < small <= most
