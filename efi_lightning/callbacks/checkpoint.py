"""Saving between blocks: on a timer, on a signal and at the end."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from efi_lightning.checkpoints import state_file
from efi_lightning.checkpoints.draw_file import PATTERN, DrawFile
from efi_lightning.config.files import keys_of
from efi_lightning.core.signals import Interrupted, SignalWatch


class Checkpoint(Callback):
    """Keeps `last.ckpt` up to date in a directory, with the draws in an append-only file beside it.

    After SIGINT, SIGTERM, SIGUSR1 or SIGUSR2 it lets the block finish, saves, and raises a `SystemExit` whose code is
    128 + the signal's number. List it after the other callbacks, so that it saves what they made of the block.

    Args:
        directory: Where to save. None saves nothing, and only stops cleanly on a signal.
        seconds: The time between saves. The default is that of `trainer.checkpoint_seconds`.
        stamp: What identifies the run, for `efi fit resume=`.
        watch: A signal watch that the caller has installed already.
    """

    def __init__(
        self,
        directory: str | Path | None,
        seconds: float | None = None,
        *,
        stamp: dict[str, Any] | None = None,
        watch: SignalWatch | None = None,
    ) -> None:
        self.directory = None if directory is None else Path(directory).absolute()
        self.seconds = keys_of("trainer/cpu")["checkpoint_seconds"] if seconds is None else seconds
        self._stamp = stamp
        self._watch, self._owns_watch = watch or SignalWatch(), watch is None
        self._file, self._stride = DrawFile(), 1
        self._saved_at = time.monotonic()

    def snapshot(self, trainer: Trainer) -> dict[str, Any]:
        """The whole state, draws included, on rank 0. Every rank must call it."""
        writer, kept = trainer.strategy.checkpoint_io, _Kept()
        trainer.strategy.checkpoint_io = kept
        try:
            trainer.save_checkpoint("last.ckpt", weights_only=False)
        finally:
            trainer.strategy.checkpoint_io = writer
        return kept.checkpoint | {state_file.STAMP: self._stamp}

    def save(self, trainer: Trainer) -> None:
        """Save now. Every rank must call it, and rank 0 writes."""
        if self.directory is None:
            return
        checkpoint = self.snapshot(trainer)
        if trainer.is_global_zero:
            try:
                self._write(checkpoint, self.directory)
            except OSError as error:
                error.add_note(f"No checkpoint could be saved in {self.directory}. Any earlier one is intact.")
                raise
        self._saved_at = time.monotonic()

    def _write(self, checkpoint: dict[str, Any], directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        file, stride = self._file, self._stride
        if state := checkpoint["callbacks"].get(state_file.COLLECTOR):
            # A collector that has thinned its draws holds different blocks, which need a file of their own.
            if state["stride"] != stride:
                file, stride = DrawFile(), state["stride"]
            file = file.extended(directory, state.pop("blocks"))
            checkpoint[state_file.DRAW_FILE] = asdict(file)
        state_file.write(checkpoint, directory / "last.ckpt")
        self._file, self._stride = file, stride
        for stale in set(directory.glob(PATTERN)) - {directory / file.name}:
            stale.unlink()

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        path = Path(str(trainer.ckpt_path))
        self._stamp = self._stamp or checkpoint.get(state_file.STAMP)
        if state_file.DRAW_FILE in checkpoint and self.directory and path.parent.resolve() == self.directory.resolve():
            self._file = DrawFile(**checkpoint[state_file.DRAW_FILE])
            self._stride = checkpoint["callbacks"][state_file.COLLECTOR]["stride"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # By now Lightning has put in its own SIGTERM handler, which ends the run with status 0 and saves nothing.
        self._watch.install()
        self._saved_at = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        received, due = self._watch.received or 0, time.monotonic() - self._saved_at >= self.seconds
        if trainer.world_size > 1:
            # Ranks have their own clocks, and a signal may reach only one, but all must save after the same block.
            votes = torch.tensor([received, due], device=trainer.strategy.root_device)
            torch.distributed.all_reduce(votes, torch.distributed.ReduceOp.MAX)
            received, due = votes.tolist()
        if received or due:
            self.save(trainer)
        if received:
            trainer.strategy.barrier()  # A launcher may kill every rank as soon as one has ended.
            raise Interrupted(received)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.save(trainer)
        self._release()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._owns_watch:
            self._watch.stop_if_received()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._release()

    def _release(self) -> None:
        """Give the signals back to Lightning, which next gives them back to the program."""
        if self._owns_watch:
            self._watch.restore()


class _Kept(TorchCheckpointIO):
    """Keeps a checkpoint instead of writing it. Lightning's own writer may swallow a failure."""

    def __init__(self) -> None:
        self.checkpoint: dict[str, Any] = {}

    def save_checkpoint(self, checkpoint: dict[str, Any], *_: Any, **__: Any) -> None:
        self.checkpoint = checkpoint
