"""Saving: on time, atomically, at a steady cost, and under a plain Trainer."""

import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import efi_lightning as efi
from efi_lightning.callbacks import draws
from efi_lightning.checkpoints import state_file
from efi_lightning.checkpoints.draw_file import DrawFile

SETTINGS = {"method": "efi", "chains": 2, "schedule.burn_in": 50, "quiet": True}
FIT = ["fit", "data=table.csv", "formula=y ~ x", *(f"{key}={value}" for key, value in SETTINGS.items())]
LAST = Path("run/checkpoints/last.ckpt")

pytestmark = pytest.mark.filterwarnings("ignore")


def plain_fit(*callbacks, data="table.csv", ckpt_path=None, iterations=200, **options):
    datamodule = efi.EFIDataModule("y ~ x", data, **SETTINGS)
    module = efi.EFIModule.from_config(datamodule.problem, datamodule.config)
    collector = efi.DrawCollector()
    convergence = efi.Convergence(collector, ess=2000, iterations=iterations, max_iterations=1000)
    trainer = Trainer(
        callbacks=[collector, convergence, *callbacks],
        accelerator="cpu",
        logger=False,
        enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
        enable_progress_bar=False,
        max_epochs=-1,
        **options,
    )
    trainer.fit(module, datamodule=datamodule, ckpt_path=ckpt_path, weights_only=True)
    return trainer, collector.values()


@pytest.mark.parametrize("steps", [1, 5])
def test_a_plain_trainer_resumes_its_own_checkpoint(steps):
    plain_fit(max_steps=steps)[0].save_checkpoint("own.ckpt")
    assert torch.equal(plain_fit(ckpt_path="own.ckpt")[1], plain_fit()[1])


def test_lightnings_own_callback_saves_what_a_resume_needs():
    trainer, whole = plain_fit(ModelCheckpoint("own", "{step}", every_n_train_steps=5, save_top_k=-1))
    assert trainer.global_step * 25 == trainer.lightning_module.iteration == 250
    assert torch.equal(plain_fit(ckpt_path="own/step=5.ckpt")[1], whole)


def test_a_plain_trainer_continues_a_run_folder(command):
    command(*FIT, "iterations=50", "output=run")
    resumed = plain_fit(ckpt_path=LAST)[1]
    assert torch.equal(resumed, plain_fit()[1])
    assert (resumed[0].flatten(0, 1).numpy() == efi.fit("y ~ x", "table.csv", iterations=200, **SETTINGS).draws).all(
        None
    )


def test_a_plain_trainer_refuses_other_data(table):
    plain_fit(max_steps=1)[0].save_checkpoint("own.ckpt")
    with pytest.raises(efi.InputError, match="data have changed"):
        plain_fit(data=table.assign(y=table.y + 1), ckpt_path="own.ckpt")


def test_sigterm_under_a_plain_trainer_saves_and_exits_with_143(interrupt):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    interrupt(lambda module: module.sampled >= 50)
    with pytest.raises(SystemExit) as stop:
        plain_fit(efi.Checkpoint(LAST.parent))
    assert stop.value.code == 143
    assert torch.equal(plain_fit(efi.Checkpoint(LAST.parent), ckpt_path=LAST)[1], plain_fit()[1])
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_timed_saves_appear_and_write_only_what_is_new(monkeypatch):
    sizes, written = [], []
    save = np.save
    monkeypatch.setattr("numpy.save", lambda file, array, **_: (written.append(array.nbytes), save(file, array)))

    class Watch(Callback):
        def on_train_batch_end(self, trainer, *_):
            sizes.append(LAST.stat().st_size)

    _, values = plain_fit(efi.Checkpoint(LAST.parent, seconds=0), Watch(), iterations=1000)
    assert len(sizes) == 42 and sizes[-1] < sizes[10] + 200
    assert sum(written) == values.numpy().nbytes + 1000 * 8


def test_thinned_draws_resume_too(monkeypatch, interrupt):
    monkeypatch.setattr(draws, "MOST_VALUES", 400)
    interrupt(lambda module: module.sampled >= 100)
    with pytest.raises(SystemExit):
        plain_fit(efi.Checkpoint(LAST.parent, seconds=0))
    resumed = plain_fit(efi.Checkpoint(LAST.parent, seconds=0), ckpt_path=LAST)[1]
    assert resumed.shape[2] == 50 and torch.equal(resumed, plain_fit()[1])
    assert len(list(LAST.parent.glob("draws-*"))) == 1


def test_bytes_from_an_unfinished_save_are_ignored_and_overwritten(tmp_path):
    blocks = [{"draws": torch.full((1, 2, 3, 4), float(n)), "iterations": torch.arange(3) + 3 * n} for n in range(3)]
    saved = DrawFile().extended(tmp_path, blocks[:1])
    with (tmp_path / saved.name).open("ab") as file:
        file.write(b"half of a block")
    torch.testing.assert_close(saved.read(tmp_path), blocks[:1])
    torch.testing.assert_close(saved.extended(tmp_path, blocks).read(tmp_path), blocks)


def test_a_disk_that_fills_fails_loudly_and_keeps_the_checkpoint(command, interrupt):
    command(*FIT, "iterations=100", "output=whole")
    interrupt(lambda module: module.sampled >= 25)
    command(*FIT, "iterations=100", "output=run")
    before, limits = LAST.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    # The system then fails a write part of the way through, as it does on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        status, errors = command("fit", "resume=run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and "File too large" in errors and "No checkpoint could be saved" in errors
    assert LAST.read_bytes() == before and not list(Path("run").rglob(".partial-*"))
    command("fit", "resume=run")
    assert efi.load("run").draws.equals(efi.load("whole").draws)


def test_a_permission_error_is_not_swallowed(command, monkeypatch):
    def refuse(_, path):
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(state_file, "write", refuse)
    status, errors = command(*FIT, "iterations=25", "output=run")
    assert status == 1 and "Permission denied" in errors and "last.ckpt" in errors
