"""Optuna's real sweeper, on jobs whose results are a known function of their settings."""

import json
import math
import signal
from pathlib import Path

import pandas as pd
import pytest
import yaml

from efi_lightning import InputError

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")

SEARCH = ["hydra/sweeper=optuna", "eta=interval(1,10)", "lam=tag(log,interval(10,1000))", "hydra.sweeper.n_trials=14"]
BEST = Path("sweep/optimization_results.yaml")


@pytest.fixture
def work():
    """The smaller λ is, the quicker the job. But below 100 it falls back, and below 30 it is not trusted."""

    def job(config, folder, **_):
        job.calls.append(folder.name)
        if len(job.calls) == job.stop_at:
            signal.raise_signal(signal.SIGTERM)
        lam = config["lam"]
        folder.mkdir()
        row = {"parameter": "x", "lower": 0, "upper": 1 + 1 / lam, "ess": 1e6 / lam}
        pd.DataFrame([row]).to_csv(folder / "summary.csv", index=False)
        details = {"efi": {"reasons": ["Biased."], "ess_per_second": 1e9}} if 30 <= lam < 100 else {}
        verdict = {"trusted": lam >= 30, "reasons": ["Biased."] * (lam < 30), "details": details}
        (folder / "run.json").write_text(
            json.dumps(verdict | {"method": "efi", "sampling_seconds": 1, "parameters": ["x"]})
        )

    job.calls, job.stop_at = [], None
    return job


def test_the_quickest_trusted_job_wins(sweep_of, work, capsys):
    assert sweep_of(work, *SEARCH) == 0
    jobs, best = pd.read_csv("sweep/jobs.csv"), yaml.safe_load(BEST.read_text())
    assert len(jobs) == 14 and set(jobs["verdict"]) == {"trusted", "fell back", "not trusted"}
    assert best["best_params"]["lam"] == pytest.approx(jobs.query("lam >= 100")["lam"].min())
    assert math.isclose(best["best_value"], 1e6 / best["best_params"]["lam"])
    assert f"Best: eta={best['best_params']['eta']} lam={best['best_params']['lam']}" in capsys.readouterr().out
    assert Path("sweep/heat_map.png").read_bytes().startswith(b"\x89PNG")


def test_with_no_trusted_job_there_is_no_best(sweep_of, work, capsys):
    assert sweep_of(work, *SEARCH, "lam=interval(10,90)", "hydra.sweeper.n_trials=3") == 0
    assert "No job is trusted" in capsys.readouterr().out and not BEST.exists()


def test_a_stopped_search_goes_on_to_the_jobs_of_an_unbroken_one(sweep_of, work):
    sweep_of(work, *SEARCH, "output=whole")
    whole, work.calls, work.stop_at = work.calls, [], 12
    assert sweep_of(work, *SEARCH) == 143
    assert sweep_of(work, *SEARCH) == 0
    assert work.calls == whole[:12] + whole[11:]
    assert Path("sweep/jobs.csv").read_text() == Path("whole/jobs.csv").read_text()


def test_the_table_keeps_the_jobs_of_an_earlier_range(sweep_of, work):
    for span in ("interval(100,200)", "interval(300,400)"):
        sweep_of(work, *SEARCH, f"lam={span}", "hydra.sweeper.n_trials=2")
    assert len(pd.read_csv("sweep/jobs.csv")) == 4


def test_real_fits_are_searched_over_eta_and_lam_by_default(command):
    words = ["data=table.csv", "formula=y ~ x", "iterations=25", "chains=2", "method=efi", "output=sweep"]
    assert command("fit", "-m", *words, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2")[0] == 0
    assert pd.read_csv("sweep/sweep.csv")[["eta", "lam"]].nunique().tolist() == [2, 2]


def test_a_storage_keeps_the_trials(sweep_of, work):
    import optuna

    stored = ["hydra.sweeper.storage=sqlite:///trials.db", "hydra.sweeper.study_name=mine", "hydra.sweeper.n_trials=2"]
    assert sweep_of(work, *SEARCH, *stored) == sweep_of(work, *SEARCH, *stored) == 0
    lams = sorted(trial.params["lam"] for trial in optuna.load_study("mine", "sqlite:///trials.db").trials)
    assert len(lams) == 4 and lams == pytest.approx(sorted(pd.read_csv("sweep/jobs.csv")["lam"]))
    with pytest.raises(InputError, match="cannot be opened"):
        sweep_of(work, *SEARCH, "hydra.sweeper.storage=sqlite:///no/such/folder.db")
