"""Lightning's conventions: callbacks, loggers, Trainer arguments, hparams and checkpoints."""

import logging
from pathlib import Path

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging

import efi_lightning as efi
from tests.references import own_parts

pytestmark = pytest.mark.filterwarnings("ignore")

SHORT = {"method": "efi", "chains": 4, "iterations": 200, "quiet": True}
FIT = ["fit", "data=table.csv", "formula=y ~ x", "method=efi", "chains=4", "iterations=200", "quiet=true"]
LIGHTNING = "lightning.pytorch"


def trained(data, *callbacks, ess=2000, iterations=None, **options):
    module, collector = efi.EFIModule.from_config(data.problem, data.config), efi.DrawCollector()
    callbacks = [collector, efi.Convergence(collector, ess, iterations, 50_000), *callbacks]
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = lightning.Trainer(accelerator="cpu", callbacks=callbacks, **quiet | options)
    trainer.fit(module, data)
    return trainer


def test_watching_changes_no_draw_and_what_is_logged_reaches_every_log(table):
    blocks, notebook = own_parts.Blocks(), own_parts.Notebook()
    fit = efi.fit("y ~ x", table, callbacks=[blocks], logger=notebook, output="run", **SHORT)
    assert fit.draws.equals(efi.fit("y ~ x", table, **SHORT).draws)
    assert blocks.count * 25 == fit.details["burn_in"] + 200
    own = {step: row["blocks"] for step, row in notebook.rows if "blocks" in row}
    assert own and all(step == 25 * count for step, count in own.items())
    assert [settings["formula"] for settings in notebook.settings] == ["y ~ x"]
    assert any(row.get("upper/x") == fit.summary().loc["x", "upper"] for _, row in notebook.rows)
    rows = pd.read_csv("run/metrics.csv").dropna(subset="blocks")
    assert len(rows) > 1 and (rows["iteration"] == 25 * rows["blocks"]).all()
    assert efi.fit(resume="run", data=table, iterations=225, quiet=True).shape == (4, 225)


def test_early_stopping_stops_and_the_verdict_says_so(table):
    stop = EarlyStopping("ess/bulk", mode="max", stopping_threshold=300, patience=99)
    fit = efi.fit("y ~ x", table, callbacks=[stop], method="efi", chains=4, quiet=True, output="run")
    assert 300 < fit.description["ess_bulk"].min() < 600 and "A callback" in fit.reasons[0]
    assert efi.fit(resume="run", data=table, level=0.9, quiet=True).draws.equals(fit.draws)


def test_callbacks_resume_with_their_state(my_parts, command, interrupt):
    own = ["callbacks=model_checkpoint", "+callbacks.blocks._target_=my_parts.Blocks"]
    command(*FIT, *own, "output=whole")
    interrupt(lambda module: module.sampled > 100)
    assert command(*FIT, *own, "output=run")[0] == 143
    command("fit", "resume=run", *own)
    assert efi.load("run").draws.equals(efi.load("whole").draws)
    assert pd.read_csv("run/metrics.csv")["blocks"].max() == pd.read_csv("whole/metrics.csv")["blocks"].max()
    (best,) = Path("whole/lightning/checkpoints").iterdir()
    assert efi.EFIModule.load_from_checkpoint(best).sampled >= 100
    assert command("fit", "resume=run", "callbacks=none", "iterations=225")[0] in (0, 3)


def test_tensorboard_gets_the_rows_of_the_csv_log(command):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    command(*FIT, "logger=tensorboard", "iterations=100", "output=run")
    command("fit", "resume=run", "iterations=300")
    board, rows = events.EventAccumulator("run/tensorboard").Reload(), pd.read_csv("run/metrics.csv")
    logged = {event.step: event.value for event in board.Scalars("energy/discrepancy")}
    assert logged == pytest.approx(dict(zip(rows["iteration"], rows["energy/discrepancy"], strict=True)))
    assert "plots/traces" in board.Tags()["images"]


def test_any_logger_by_its_class_or_as_the_template_names_it(command):
    Path("mine/logger").mkdir(parents=True)
    Path("mine/logger/theirs.yaml").write_text(f"table: {{_target_: {LIGHTNING}.loggers.CSVLogger, name: theirs}}")
    command(*FIT, "--config-dir", "mine", "logger=theirs", "output=a")
    command(*FIT, "method=exact", f"logger._target_={LIGHTNING}.loggers.CSVLogger", "logger.name=theirs", "output=b")
    for run in "ab":
        rows = pd.read_csv(f"{run}/theirs/version_0/metrics.csv")
        assert rows["lower/x"].dropna().iloc[-1] == pytest.approx(efi.load(run).summary().loc["x", "lower"])


def test_trainer_arguments_pass_through(command, caplog):
    logging.getLogger(LIGHTNING).addHandler(caplog.handler)
    try:
        command(*FIT, "+trainer.profiler=simple", "+trainer.max_steps=6", "schedule.burn_in=50", "output=run")
    finally:
        logging.getLogger(LIGHTNING).removeHandler(caplog.handler)
    assert "Profiler Report" in caplog.text and efi.load("run").shape == (4, 100)
    command("fit", "resume=run", "trainer.max_steps=-1", "iterations=225")
    assert efi.load("run").shape == (4, 225)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+trainer.precision=bf16-mixed", "biases the draws"),
        ("+trainer.gradient_clip_val=1", "schedule.clip"),
        ("+trainer.accumulate_grad_batches=2", "come out short"),
        ("+trainer.strategy=fsdp", "trainer=ddp"),
        ("+trainer.profilr=simple", "Did you mean 'trainer.profiler'"),
        ("+trainer.profiler=simpel", "Lightning refuses"),
        (f"+callbacks.a._target_={LIGHTNING}.callbacks.StochasticWeightAveraging +callbacks.a.swa_lrs=1.0", "break"),
        ("+callbacks.a._target_=my_parts.Empty", "lightning.Callback"),
        ("+callbacks._target_=my_parts.Blocks", "needs a name"),
        ("callbacks=model_checkpoint callbacks.model_checkpoint.monitor=rhat", "Did you mean 'r_hat'"),
        (
            "callbacks=model_checkpoint callbacks.model_checkpoint={dirpath:run/checkpoints,save_last:true}",
            "would overwrite",
        ),
        ("logger._target_=my_parts.Empty", "`log_metrics`"),
    ],
)
def test_refusals(my_parts, command, words, message):
    status, said = command(*FIT, *words.split(), "output=run")
    assert status == 2 and message in said and len(said.splitlines()) == 1
    assert not Path("run/config.yaml").exists()


@pytest.mark.parametrize("options", [{"precision": "bf16-mixed"}, {"callback": StochasticWeightAveraging(1.0)}])
def test_one_s_own_trainer_is_held_to_the_same(table, options):
    callbacks = [options.pop("callback")] if "callback" in options else []
    with pytest.raises(efi.InputError):
        trained(efi.EFIDataModule("y ~ x", table), *callbacks, max_epochs=9, **options)


def test_one_s_own_trainer_monitors_saves_and_loads(table):
    data = efi.EFIDataModule("y ~ x", table, chains=4, lam=300, sampler="sghmc", subset="m > 0")
    best = ModelCheckpoint("best", monitor="energy/discrepancy", save_top_k=2)
    trainer = trained(data, best, EarlyStopping("lam", patience=3), max_epochs=-1)
    module = trainer.lightning_module
    assert trainer.current_epoch == 4 and len(list(Path("best").iterdir())) == 2
    assert {"r_hat", "ess/bulk", "energy/spread"} <= set(trainer.callback_metrics)
    assert module.hparams.lam == 300 and module.hparams.sampler["friction"] == 0.1

    trainer.save_checkpoint("last.ckpt")
    loaded = efi.EFIModule.load_from_checkpoint("last.ckpt")
    assert loaded.hparams == module.hparams and loaded.iteration == module.iteration
    given = efi.EFIModule.load_from_checkpoint("last.ckpt", problem=data.problem)
    draws = module.training_step()["draws"]
    assert torch.equal(loaded.training_step()["draws"], draws) and torch.equal(given.training_step()["draws"], draws)
    assert efi.EFIDataModule.load_from_checkpoint("last.ckpt").prepared.data_hash == data.prepared.data_hash
    with pytest.raises(efi.InputError, match="data have changed"):
        efi.EFIModule.load_from_checkpoint("last.ckpt", data=table.assign(y=table["y"] + 1))


def test_a_released_checkpoint_loads():
    run = Path(__file__).parents[1] / "fixtures" / "format_1" / "run"
    module = efi.EFIModule.load_from_checkpoint(run / "checkpoints" / "last.ckpt")
    assert module.sampled == efi.load(run).details["iterations"]


def test_one_s_own_trainer_gives_the_fit_that_efi_fit_gives(table):
    fit = efi.from_trainer(trained(efi.EFIDataModule("y ~ x", table, level=0.9), enable_checkpointing=False))
    usual = efi.fit("y ~ x", table, method="efi", level=0.9, quiet=True)
    assert fit.trusted and fit.details["check"] == usual.details["check"] and fit.summary().equals(usual.summary())
    fit.save("run")
    assert efi.load("run").predict(table).equals(usual.predict(table))

    biased = trained(efi.EFIDataModule("y ~ x", table, lam=1), enable_checkpointing=False)
    assert "disagree with the exact" in efi.from_trainer(biased).reasons[0]
    biased.datamodule = efi.EFIDataModule("y ~ x", table.assign(y=table["m"]))
    with pytest.raises(efi.InputError, match="not of that table"):
        efi.from_trainer(biased)
