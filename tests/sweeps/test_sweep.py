import json
import signal
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

import efi_lightning as efi
from efi_lightning.cli.main import execute
from efi_lightning.runs.run import run

SWEEP = ["fit", "-m", "data=table.csv", "formula=y ~ x", "output=sweep"]
SHORT = ["method=efi", "chains=4", "iterations=50"]


def verdicts():
    return list(pd.read_csv("sweep/jobs.csv")["verdict"])


def written():
    return {path.parent.name: path.stat().st_mtime_ns for path in Path("sweep").glob("*/run.json")}


def test_a_grid_writes_its_runs_its_table_and_its_map(capsys):
    assert execute([*SWEEP, "eta=2,4", "lam=1,500"]) == 0
    printed = capsys.readouterr().out.splitlines()
    rows, jobs = pd.read_csv("sweep/sweep.csv"), pd.read_csv("sweep/jobs.csv")
    assert list(rows)[:10] == ["eta", "lam", "parameter", "estimate", "sd", "lower", "upper", "ess", "r_hat", "trusted"]
    assert list(rows["method"][::3]) == ["exact", "efi"] * 2
    assert len(rows) == 4 * 3
    for (eta, lam), part in rows.groupby(["eta", "lam"]):
        folder = Path(f"sweep/eta={eta},lam={lam}")
        assert efi.load(folder).config["lam"] == lam
        summary = pd.read_csv(folder / "summary.csv")
        pd.testing.assert_frame_equal(part[list(summary)].reset_index(drop=True), summary)
    # With so small a lam the imputed noise does not fit the data, and sigma is biased.
    assert verdicts() == ["fell back", "trusted"] * 2
    assert [line.split()[:2] for line in printed if line.endswith(" trusted")] == [
        ["eta=2", "lam=500"],
        ["eta=4", "lam=500"],
    ]
    seconds = json.loads(Path("sweep/eta=4,lam=500/run.json").read_text())["sampling_seconds"]
    assert jobs["ess_per_second"][3] == pytest.approx(rows["ess"].tail(3).min() / seconds)
    assert jobs["ess_per_second"].notna().tolist() == [False, True] * 2 and jobs["centre_error"][0] > 1
    assert jobs["relative_width"][0] != jobs["relative_width"][1] == pytest.approx(1, abs=0.04)
    assert Path("sweep/heat_map.png").read_bytes().startswith(b"\x89PNG")


def test_untrusted_jobs_are_marked_and_are_no_failure(command):
    assert command(*SWEEP, *SHORT, "seed=0,1")[0] == 0
    assert verdicts() == ["not trusted"] * 2
    assert not pd.read_csv("sweep/sweep.csv")["trusted"].any()


def test_every_failure_is_listed_and_only_failures_run_again(sweep_of, capsys):
    troubles = {0: ZeroDivisionError("first cause"), 1: SystemExit("second cause")}
    called = []

    def work(config, folder, **options):
        called.append(config["seed"])
        if config["seed"] in troubles:
            raise troubles[config["seed"]]
        run(config, folder, **options)

    assert sweep_of(work, "method=exact", "seed=0,1,-1,2") == 1
    printed = capsys.readouterr().out
    assert verdicts() == ["failed", "failed", "failed", "trusted"]
    assert all(cause in printed for cause in ("first cause", "second cause", "seed must be a whole number"))
    assert set(pd.read_csv("sweep/sweep.csv")["seed"]) == {2}

    troubles.clear()
    assert sweep_of(work, "method=exact", "seed=0,1,2,3") == 0
    assert called == [0, 1, 2, 0, 1, 3]
    assert set(pd.read_csv("sweep/sweep.csv")["seed"]) == {0, 1, 2, 3}


def test_a_stopped_sweep_goes_on_to_the_same_draws(command, interrupt):
    words = [*SWEEP, *SHORT, "seed=0,1,2"]
    interrupt(lambda module: module.seed == 1 and module.sampled, signal.SIGINT)
    status, said = command(*words)
    assert status == 130 and "output=sweep" in said
    assert verdicts()[1:] == ["not finished"] * 2
    assert Path("sweep/seed=1/checkpoints/last.ckpt").exists() and not Path("sweep/seed=2").exists()

    before = written()
    assert command(*words)[0] == 0
    assert before.items() < written().items()
    assert command("fit", *SWEEP[2:4], *SHORT, "seed=1", "output=alone")[0] == 3
    assert efi.load("sweep/seed=1").draws.equals(efi.load("alone").draws)


def test_a_changed_setting_or_table_never_passes_for_a_finished_job(command, table):
    words = [*SWEEP, "method=exact", "seed=0,1"]
    command(*words)
    before = written()
    status, said = command(*words, "formula=y ~ m")
    assert status == 2 and "different formula" in said
    table.assign(y=table["y"] + 1).to_csv("table.csv", index=False)
    status, said = command(*words)
    assert status == 2 and "data have changed" in said
    assert written() == before


def test_a_larger_ess_extends_every_job(command):
    command(*SWEEP, "method=exact", "seed=0,1", "ess=500")
    assert command(*SWEEP, "method=exact", "seed=0,1", "ess=6000")[0] == 0
    assert pd.read_csv("sweep/sweep.csv")["ess"].min() >= 6000


def test_formulas_are_swept_as_typed(command):
    assert command(*SWEEP, "method=exact", "formula=y ~ x,y ~ I(x/2) + m")[0] == 0
    rows = pd.read_csv("sweep/sweep.csv")
    assert rows.groupby("formula").size().to_dict() == {"y ~ x": 3, "y ~ I(x/2) + m": 4}
    assert len(written()) == 2


def test_yes_and_no_stay_text(command):
    command(*SWEEP, "formula=cured ~ x", "model=logistic", "model.success=yes,no", *SHORT)
    slopes = pd.read_csv("sweep/sweep.csv").set_index(["parameter", "model.success"])["estimate"]["x"]
    assert slopes["yes"] > 0 > slopes["no"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["lambda=30,50"], "Did you mean 'lam'"),
        (["eta=2,4", "formula=y ~ z"], "'z'"),
        (["eta=interval(1,2)"], "over a list"),
        (["seed=range(100000)"], "10,000 jobs"),
        (["eta=2,4", "hydra/launcher=joblb"], "joblib"),
        (["eta=2,4", "hydra/launcher=slurm_gpu"], "trainer=gpu"),
        (["eta=2,4", "hydra/launcher=submitit_slurm", "hydra.launcher.nodes=2"], "trainer.devices"),
        (["eta=2,4", "hydra.sweep.subdir=same"], "same folder"),
    ],
)
def test_a_mistake_in_the_command_gets_one_message_and_leaves_nothing(command, words, message):
    status, said = command(*SWEEP, "quiet=true", *words)
    assert status == 2 and message in said and len(said.splitlines()) == 1
    assert not Path("sweep").exists()


def test_a_folder_in_use_is_refused(command):
    command("fit", *SWEEP[2:], "method=exact")
    assert "not a sweep's" in command(*SWEEP, "seed=0,1")[1]
    Path("busy/.sweep").mkdir(parents=True)
    with FileLock("busy/.sweep/lock"):
        assert "Another sweep" in command(*SWEEP, "seed=0,1", "output=busy")[1]
