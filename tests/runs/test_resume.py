"""A resumed run gives bit for bit the draws of one that was never stopped, or is refused by name."""

import json
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import efi_lightning as efi
from efi_lightning.checkpoints import state_file
from efi_lightning.config.files import options
from efi_lightning.runs.folder import claim

SHORT = {"method": "efi", "chains": 2, "iterations": 75, "schedule.burn_in": 50}
FIT = ["fit", "data=table.csv", "formula=y ~ x", *(f"{key}={value}" for key, value in SHORT.items())]
FORMULAS = {
    "linear": "y ~ x",
    "robust": "y ~ x",
    "nonlinear": "rate ~ top*x/(k + x)",
    "logistic": "cured ~ x",
    "multinomial": "kind ~ x",
    "two_sample": "y ~ cured",
    "multivariate_normal": "y + m ~ 1",
    "mediation": "y ~ x + m; m ~ x",
}
WEIBULL = """
import torch
from torch.distributions import constraints
import efi_lightning as efi

open("ran", "w").close()

class Weibull(efi.Model):
    parameters = {"a": constraints.real, "b": constraints.real, "shape": constraints.positive}
    noise = torch.distributions.Exponential(1.0)

    def generate(self, x, z, theta):
        return torch.exp(theta["a"] + theta["b"] * x["x"]) * z ** (1 / theta["shape"])
"""

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")


def assert_same_draws(folder, other):
    draws = efi.load(folder).draws
    assert len(draws)
    pd.testing.assert_frame_equal(draws, efi.load(other).draws, check_exact=True)


@pytest.fixture
def stopped(command, interrupt):
    """The folder of a run that was stopped while sampling."""
    interrupt(lambda module: module.sampled >= 25)
    assert command(*FIT, "output=run")[0] == 143
    return Path("run")


@pytest.mark.parametrize(
    "settings",
    [
        *([f"model={model}", f"formula={formula}"] for model, formula in FORMULAS.items()),
        *([f"sampler={sampler}"] for sampler in options("sampler") if sampler != "langevin"),
        ["schedule=tempered", "schedule.cooling=0.98"],
        ["schedule=rising_lam", "schedule.lam_growth=1.05"],
        ["schedule=paper", "precondition=false", "model.sigma=1", "eta=10", "lam=10"],
        ["schedule.batch_size=8", "energy=efi_a"],
        ["inverse=constant", "schedule.burn_in=null", "iterations=null", "ess=50", "chains=16"],
    ],
    ids=lambda settings: settings[0],
)
def test_stops_in_warm_up_and_in_sampling_change_nothing(settings, command, interrupt):
    status, _ = command(*FIT, *settings, "output=whole")
    interrupt(lambda module: module.warming_up, signal.SIGINT)
    assert command(*FIT, *settings, "output=run")[0] == 130
    interrupt(lambda module: module.sampled >= 25)
    assert command("fit", "resume=run")[0] == 143
    assert command("fit", "resume=run")[0] == status
    assert_same_draws("run", "whole")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2])
def test_a_signal_saves_between_blocks_and_says_how_to_resume(number, command, interrupt):
    handler = signal.getsignal(number)
    interrupt(lambda module: module.iteration > 25, number)
    status, errors = command(*FIT, "output=my run")
    assert status == 128 + number
    assert f'efi fit resume="{Path("my run").absolute()}"' in errors
    assert torch.load("my run/checkpoints/last.ckpt", weights_only=True)["efi"]["iteration"] == 50
    assert signal.getsignal(number) is handler


def test_a_moved_run_resumes_from_elsewhere(stopped, command, tmp_path, monkeypatch):
    command(*FIT, "output=whole")
    (tmp_path / "elsewhere").mkdir()
    stopped.rename("elsewhere/moved")
    monkeypatch.chdir("elsewhere")
    command("fit", "resume=moved")
    assert_same_draws("moved", "../whole")
    assert efi.load("moved").provenance.command == efi.load("../whole").provenance.command


def test_a_run_killed_before_its_first_checkpoint_restarts(stopped, command):
    command(*FIT, "output=whole")
    shutil.rmtree(stopped / "checkpoints")
    command("fit", "resume=run")
    assert_same_draws("run", "whole")


def test_a_run_killed_while_writing_results_runs_no_further(command):
    command(*FIT, "iterations=null", "ess=50", "chains=16", "output=run")
    shutil.copytree("run", "whole")
    Path("run/run.json").unlink()
    command("fit", "resume=run")
    assert_same_draws("run", "whole")


@pytest.mark.parametrize(
    ("first", "more"),
    [
        (["iterations=60"], ["iterations=140"]),
        (["iterations=null", "ess=50", "chains=16"], ["ess=1500"]),
        (["method=exact"], ["iterations=140"]),
    ],
)
def test_an_extended_run_is_the_longer_run(first, more, command):
    command(*FIT, *first, "output=run")
    before = len(efi.load("run").draws)
    command("fit", "resume=run", *more)
    command(*FIT, *first, *more, "output=whole")
    assert len(efi.load("run").draws) > before
    assert_same_draws("run", "whole")
    assert efi.load("run").provenance.command == efi.load("whole").provenance.command


def test_a_long_run_takes_more_chains_and_an_extended_one_keeps_its_own(table, command, interrupt):
    words = ["fit", "data=table.csv", "formula=y ~ x", "method=efi", "quiet=true"]
    command(*words, "output=short")
    usual = efi.load("short").details["chains"]
    command("fit", "resume=short", "ess=12000")
    assert efi.load("short").details["chains"] == usual and efi.load("short").provenance.command is None

    command(*words, "ess=12000", "output=whole")
    assert efi.load("whole").details["chains"] == 120 > usual and efi.load("whole").trusted
    interrupt(lambda module: module.sampled >= 50)
    assert command(*words, "ess=12000", "output=run")[0] == 143
    command("fit", "resume=run")
    assert_same_draws("run", "whole")


def test_a_lowered_goal_leaves_no_command_that_would_give_other_draws(command):
    command(*FIT, "output=run")
    command("fit", "resume=run", "ess=5", "max_iterations=50")
    command("fit", "resume=run", "level=0.9")
    assert efi.load("run").shape == (2, 75) and efi.load("run").provenance.command is None


def test_an_interrupted_extension_keeps_the_old_results_and_its_new_goal(command, interrupt):
    command(*FIT, "output=run")
    interrupt(lambda module: True)
    assert command("fit", "resume=run", "iterations=150")[0] == 143
    assert efi.load("run").shape == (2, 75) and efi.load("run").config["iterations"] == 75
    command("fit", "resume=run")
    assert efi.load("run").shape == (2, 150)


def test_resuming_a_finished_run_changes_no_file(command):
    status, _ = command(*FIT, "output=run")
    record = Path("run/run.json").stat().st_mtime_ns
    again, errors = command("fit", "resume=run")
    assert again == status and "had finished" in errors
    assert Path("run/run.json").stat().st_mtime_ns == record


def test_a_saved_python_fit_can_be_extended(table, command):
    efi.fit("y ~ x", table, **SHORT).save("run")
    assert "data=" in command("fit", "resume=run", "iterations=100")[1]
    longer = efi.fit(data=table, resume="run", iterations=100)
    assert longer.draws.equals(efi.fit("y ~ x", table, **SHORT | {"iterations": 100}).draws)
    command("fit", "resume=run", "iterations=125", "data=table.csv")
    assert efi.load("run").draws.equals(efi.fit("y ~ x", table, **SHORT | {"iterations": 125}).draws)


def test_a_model_file_runs_only_when_it_is_named_again(command, interrupt):
    Path("own.py").write_text(WEIBULL)
    own = [*FIT, "formula=time ~ x", "model=own.py:Weibull"]
    command(*own, "output=whole")
    interrupt(lambda module: module.sampled >= 25)
    assert "model=own.py:Weibull" in command(*own, "output=run")[1]
    Path("ran").unlink()
    for words in (["resume=run"], ["--config-path", "whole"]):
        status, errors = command("fit", *words)
        assert status == 2 and "model=own.py:Weibull" in errors and not Path("ran").exists()

    Path("edited.py").write_text(WEIBULL.replace("(1.0)", "(2.0)"))
    assert "model file has changed" in command("fit", "resume=run", "model=edited.py:Weibull")[1]
    Path("own.py").rename("moved.py")
    command("fit", "resume=run", "model=moved.py:Weibull")
    assert_same_draws("run", "whole")


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    state = torch.load(path, weights_only=True) if path.suffix == ".ckpt" else None
    position = content.index(state["state_dict"]["latent"].numpy().tobytes()) if state else len(content) // 2
    content[position] ^= 1
    path.write_bytes(content)


def make_newer(run):
    state = torch.load(run / "checkpoints/last.ckpt", weights_only=True)
    state[state_file.STAMP]["format_version"] += 1
    torch.save(state, run / "checkpoints/last.ckpt")


def edit_config(run, **changes):
    path = run / "config.yaml"
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes))


def change_a_cell(_):
    table = pd.read_csv("table.csv")
    table.loc[3, "y"] += 0.001
    table.to_csv("table.csv", index=False)


@pytest.mark.parametrize(
    ("harm", "words", "message"),
    [
        (None, ["seed=1"], "different seed"),
        (None, ["sampler=sgld"], "different sampler"),
        (None, ["inverse.widths=[4]"], "different inverse.widths"),
        (None, ["formula=y ~ m"], "different formula"),
        (None, ["output=other"], "its own folder"),
        (None, ["derive={r: x / slope}"], "slope"),
        (change_a_cell, [], "data have changed"),
        (lambda run: Path("table.csv").unlink(), [], "name it with data="),
        (lambda run: edit_config(run, lam=7), [], "different lam"),
        (lambda run: edit_config(run, model={"_target_": "os.getcwd"}), [], "would import: model._target_=os.getcwd"),
        (lambda run: (run / "config.yaml").write_text("!!python/name:os.getcwd"), [], "damaged"),
        (lambda run: flip_a_bit(run / "checkpoints/last.ckpt"), [], "damaged"),
        (lambda run: (run / "checkpoints/last.ckpt").write_bytes(b"PK"), [], "damaged"),
        (lambda run: torch.save({"object": Path()}, run / "checkpoints/last.ckpt"), [], "damaged"),
        (lambda run: flip_a_bit(next(run.glob("checkpoints/draws-*"))), [], "damaged"),
        (lambda run: next(run.glob("checkpoints/draws-*")).unlink(), [], "missing"),
        (make_newer, [], "newer format"),
    ],
)
def test_refusals_name_the_cause_and_change_nothing(harm, words, message, stopped, command):
    if harm:
        harm(stopped)
    before = {path: path.read_bytes() for path in stopped.rglob("*") if path.is_file()}
    status, errors = command("fit", "resume=run", *words)
    assert status == 2 and message in errors and len(errors.splitlines()) == 1
    assert {path: path.read_bytes() for path in stopped.rglob("*") if path.is_file()} == before


def test_a_second_run_in_the_folder_is_refused(stopped, command):
    with claim(stopped, resume=True):
        status, errors = command("fit", "resume=run")
    assert status == 2 and "Another process" in errors


def test_a_newer_run_folder_is_refused(command):
    command(*FIT, "method=exact", "output=run")
    record = Path("run/run.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 2}))
    status, errors = command("fit", "resume=run", "iterations=200")
    assert status == 2 and "format version 2" in errors
