"""What every rank does: join the process group, and run a Trainer that stops when rank 0's does."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from efi_lightning.config.files import Config
from efi_lightning.core.environment import variables
from efi_lightning.core.errors import InputError

LOOPBACK = "lo" if sys.platform == "linux" else "lo0"


@contextmanager
def joined(options: Config, rank: int, meeting_file: str, threads: int) -> Iterator[None]:
    """Be one rank. The ranks find each other through a file and talk over loopback, so no port faces the network.

    Args:
        options: The config's `trainer` block.
        threads: Torch's threads for each rank.
    """
    on_cpu, threads_before = options["accelerator"] == "cpu", torch.get_num_threads()
    with variables(GLOO_SOCKET_IFNAME=LOOPBACK, NCCL_SOCKET_IFNAME=LOOPBACK, OMP_NUM_THREADS=str(threads)):
        if not on_cpu:
            torch.cuda.set_device(rank)
        store = torch.distributed.FileStore(meeting_file, options["devices"])
        # With NCCL alone, gathering a checkpoint would put every rank's rows on every GPU.
        backend = "gloo" if on_cpu else "cpu:gloo,cuda:nccl"
        torch.distributed.init_process_group(backend, store=store, rank=rank, world_size=options["devices"])
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(threads_before)
            torch.distributed.destroy_process_group()


def placement(options: Config) -> dict[str, Any]:
    """The Trainer's arguments that say where it runs."""
    where = {"accelerator": options["accelerator"], "devices": options["devices"]}
    if options["devices"] == 1:
        # Left to detect SLURM, Lightning would save and requeue in the middle of a block.
        return where | {"plugins": [LightningEnvironment()]}
    if not torch.distributed.is_initialized():
        raise InputError("Only a fit divides its rows among devices. Use trainer=cpu or trainer=gpu here.")
    return where | {"plugins": [_StartedAlready()], "strategy": DDPStrategy()}


class _StartedAlready(LightningEnvironment):
    """Lightning would start ranks by running the command line again: the whole sweep, or the user's whole script."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return torch.distributed.get_rank()

    def node_rank(self) -> int:
        return 0


class StopTogether(Callback):
    """Hands rank 0's decision to stop to the other ranks, which hold no draws. List it after those that decide."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._share(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        self._share(trainer)

    def _share(self, trainer: Trainer) -> None:
        if trainer.world_size > 1:
            decision = torch.tensor([int(trainer.should_stop)], device=trainer.strategy.root_device)
            torch.distributed.broadcast(decision, 0)
            trainer.should_stop = bool(decision)
