"""The one place where a Trainer is made, and the EFI engine's run under it."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from efi_lightning.callbacks.checkpoint import Checkpoint
from efi_lightning.callbacks.convergence import Convergence
from efi_lightning.callbacks.dashboard import Dashboard
from efi_lightning.callbacks.draws import DrawCollector
from efi_lightning.callbacks.progress import Progress
from efi_lightning.chains.start import chains_for
from efi_lightning.checkpoints import state_file
from efi_lightning.config.files import Config
from efi_lightning.config.settings import Engine, Placement, Sampling
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import Problem
from efi_lightning.core.shard import Shard
from efi_lightning.core.signals import SignalWatch
from efi_lightning.datamodule import EFIDataModule
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.module import EFIModule
from efi_lightning.runs.devices import quiet_lightning, refuse_missing
from efi_lightning.runs.plugged import Plugged
from efi_lightning.runs.ranks import entry
from efi_lightning.tracking.tracker import Tracker

if TYPE_CHECKING:
    from efi_lightning.runs.ranks.group import Seat


def make_trainer(where: dict[str, Any], callbacks: Sequence[Callback], **options: Any) -> Trainer:
    """A Trainer that runs until a callback stops it, and unless `options` say so prints and writes nothing."""
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(**where, callbacks=list(callbacks), **{"max_epochs": -1, **silent, **options})


def run_chains(
    module: EFIModule,
    where: dict[str, Any],
    first: Sequence[Callback],
    last: Sequence[Callback],
    plugged: Plugged | None,
    data: EFIDataModule | None = None,
    path: Path | None = None,
) -> Trainer:
    """Run a module, from the checkpoint at `path` if there is one, with the user's callbacks among our `first`."""
    module.watched, module.feeds_loggers = plugged is not None, False
    with quiet_lightning(), plugged.heard() if plugged else nullcontext():
        callbacks, options = (plugged.around(first), plugged.options()) if plugged else (first, {})
        trainer = make_trainer(where, [*callbacks, *last], **options)
        trainer.fit(module, datamodule=data, ckpt_path=path, weights_only=True)
    return trainer


def one_device(accelerator: str, index: int = 0) -> dict[str, Any]:
    # Left to detect SLURM, Lightning would save and requeue in the middle of a block.
    devices = 1 if accelerator == "cpu" else [index]
    return {"accelerator": accelerator, "devices": devices, "plugins": [LightningEnvironment()]}


def every_device(placement: Placement, environment: ClusterEnvironment) -> dict[str, Any]:
    where = {"accelerator": placement.accelerator, "devices": placement.devices, "num_nodes": placement.num_nodes}
    return where | {"strategy": DDPStrategy(), "plugins": [environment, _Mapped()]}


class Deciders:
    """Rank 0's callbacks, which hold the draws and say when to stop. `impatient` is that of `Convergence`."""

    def __init__(self, sampling: Sampling, impatient: bool = False) -> None:
        self.collector = DrawCollector()
        self.convergence = Convergence(
            self.collector, sampling.ess, sampling.iterations, sampling.max_iterations, impatient
        )
        self.callbacks: list[Callback] = [self.collector, self.convergence]

    def show(self, quiet: bool, tracker: Tracker, level: float) -> None:
        if not quiet:
            self.callbacks.append(Progress(self.convergence))
        if tracker.active:
            self.callbacks.append(Dashboard(self.convergence, tracker.every, level, tracker=tracker))

    def restore(self, checkpoint: dict[str, Any]) -> None:
        for callback in self.callbacks:
            if state := checkpoint["callbacks"].get(callback.state_key):
                callback.load_state_dict(state)


@dataclass
class Training:
    """One run of the engine.

    Attributes:
        problem: The whole problem, or on a rank other than 0 its share.
        path: The checkpoint to keep up to date, if any.
        continues: Whether that checkpoint holds chains to go on from.
        goal: The effective size by which to choose the number of chains, if the engine's settings leave it open.
        plugged: The user's own callbacks and Trainer arguments, if there are any.
        config: For the checkpoint, so that it can be opened by itself.
        reopens: Whether the chains have ended already, even if it was a callback that stopped them.
    """

    problem: Problem
    engine: Engine
    placement: Placement
    path: Path | None
    continues: bool
    goal: float = 0
    plugged: Plugged | None = None
    config: Config | None = None
    reopens: bool = False

    def run(
        self, deciders: Deciders, prepared: Prepared, stamp: dict[str, Any], watch: SignalWatch
    ) -> tuple[list[Outcome], dict[str, Any]]:
        """Run to the end. Gives each table's outcome, and the final state with its draws."""
        if self.continues and (finished := self._finished(deciders)):
            return finished
        refuse_missing(self.placement)
        group, shares = entry.current(self.placement), self._shares(self.placement.ranks)
        module = self._module(next(shares))
        saver = self._saver(watch, stamp)

        def own(seat: "Seat | None") -> dict[str, Any]:
            data = EFIDataModule.of(prepared, module.problem, self.config, keeps_rows=self.plugged is not None)
            return self._fit(module, seat, deciders.callbacks, saver, data)

        if group is None:
            state = own(None)
        else:
            others = (replace(self, problem=share)._serve for share in shares)
            state, _ = group.each(own, others, watch)
        return deciders.convergence.outcomes(module), state

    def _finished(self, deciders: Deciders) -> tuple[list[Outcome], dict[str, Any]] | None:
        """Chains that have nothing left to do need no Trainer, and so neither the GPU nor the ranks that ran them."""
        assert self.path is not None
        checkpoint = state_file.read(self.path)
        state_file.attach_draws(checkpoint, self.path)
        module = self._module(next(self._shares(len(checkpoint["efi"]["ranks"]))))
        module.load_state_dict(checkpoint["state_dict"])
        module.load_progress(checkpoint)
        deciders.restore(checkpoint)
        if not (self.reopens or deciders.convergence.finished(module)):
            return None
        checkpoint.pop(state_file.DRAW_FILE, None)
        return deciders.convergence.outcomes(module), checkpoint

    def _shares(self, ranks: int) -> Iterator[Problem]:
        """Each rank's rows in turn. Buffers that are made only for the engine are let go after the last."""
        whole = self.problem.for_engine()
        if whole.rows < ranks:
            raise InputError(f"{whole.rows} rows cannot be divided among {ranks} devices. Lower trainer.devices.")
        if ranks == 1:
            yield whole
            return
        for rank in range(ranks):
            share = whole.keep(Shard(rank, ranks))
            share.density = None  # It holds every row, and only rank 0 judges.
            yield share

    def _module(self, problem: Problem) -> EFIModule:
        chains = self.engine.chains or chains_for(problem, self.goal)
        return EFIModule(problem, **vars(replace(self.engine, chains=chains)))

    def _saver(self, watch: SignalWatch, stamp: dict[str, Any] | None = None) -> Checkpoint:
        return Checkpoint(self.path and self.path.parent, self.placement.checkpoint_seconds, stamp=stamp, watch=watch)

    def _serve(self, seat: "Seat") -> None:
        self._fit(self._module(self.problem), seat, [], self._saver(seat.watch), None)

    def _fit(
        self,
        module: EFIModule,
        seat: "Seat | None",
        first: list[Callback],
        saver: Checkpoint,
        data: EFIDataModule | None,
    ) -> dict[str, Any]:
        where = (
            one_device(self.placement.accelerator) if seat is None else every_device(self.placement, seat.environment)
        )
        path = self.path if self.continues else None
        trainer = run_chains(module, where, first, [_StopTogether(), saver], self.plugged, data, path)
        with quiet_lightning():
            return saver.snapshot(trainer)


class _StopTogether(Callback):
    """Stops every rank when one decides to, as rank 0 does from the draws. List it after those that decide."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.world_size > 1:
            decision = torch.tensor([int(trainer.should_stop)], device=trainer.strategy.root_device)
            torch.distributed.all_reduce(decision, torch.distributed.ReduceOp.MAX)
            trainer.should_stop = bool(decision)


class _Mapped(TorchCheckpointIO):
    """A checkpoint holds every rank's rows. Mapped into memory, it costs each rank only those that it reads."""

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return dict(torch.load(path, map_location="cpu", weights_only=True, mmap=True))
