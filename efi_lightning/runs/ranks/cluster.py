"""Finding or starting the other ranks, through Lightning's cluster environments and its DDP strategy."""

import atexit
import os
import socket
import sys
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins import environments
from lightning.fabric.strategies import DDPStrategy

from efi_lightning.config.settings import Placement
from efi_lightning.core.environment import variables
from efi_lightning.core.signals import held_back
from efi_lightning.runs.devices import quiet_lightning, refuse_missing
from efi_lightning.runs.ranks.launch import Launch

LOOPBACK, LOOPBACK_INTERFACE = "127.0.0.1", "lo" if sys.platform == "linux" else "lo0"
MEETING_TIME = timedelta(minutes=10)  # for every rank to start: imports from a shared disk can be slow


class Cluster:
    """Where this process stands among the ranks.

    Attributes:
        variables: What Lightning and the process group must find in the environment while they are at work.
        environment: Lightning's view of the launch, for the Trainer.
    """

    def __init__(self, placement: Placement, started: Launch | None) -> None:
        self.placement, self._started = placement, started
        self.rank = started.rank if started else int(os.environ.get("LOCAL_RANK", 0))
        self.variables: dict[str, str] = {}
        if placement.num_nodes == 1 and not self._by("torchrun"):
            self.variables["MASTER_ADDR"] = LOOPBACK
        self._private = placement.num_nodes == 1 or os.environ.get("MASTER_ADDR") in (LOOPBACK, "localhost", "::1")
        if self._private:
            names = ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME")
            self.variables |= {name: os.environ.get(name, LOOPBACK_INTERFACE) for name in names}
        if self._by("srun"):
            self.variables |= _step_variables(placement)
        with variables(**self.variables), quiet_lightning():
            self.environment = self._environment()

    def _by(self, launcher: str) -> bool:
        return self._started is not None and self._started.launcher == launcher

    def _environment(self) -> environments.ClusterEnvironment:
        if self._by("torchrun"):
            return environments.TorchElasticEnvironment()
        if self._by("srun"):
            # Lightning would save and requeue in the middle of a block.
            return environments.SLURMEnvironment(auto_requeue=False)
        return environments.LightningEnvironment()

    def connect(self) -> None:
        """Start the other ranks if nobody has, and wait until all have met."""
        placement = self.placement
        refuse_missing(placement)
        strategy = _Strategy(self._meet, cluster_environment=self.environment)
        with quiet_lightning(), held_back():
            Fabric(
                accelerator=placement.accelerator,
                devices=placement.devices,
                num_nodes=placement.num_nodes,
                strategy=strategy,
            ).launch()
        if self._started is None:  # Without this variable, each later Trainer would start another set of ranks.
            self.variables["LOCAL_RANK"] = str(self.rank)

    def _meet(self) -> None:
        if torch.distributed.is_initialized():  # The user's program has a group of the same ranks already.
            return
        # With NCCL alone, gathering a checkpoint would put every rank's rows on every GPU.
        backend = "gloo" if self.placement.accelerator == "cpu" else "cpu:gloo,cuda:nccl"
        store = None if self._by("torchrun") else self._store()
        torch.distributed.init_process_group(backend, store=store, rank=self.rank, world_size=self.placement.ranks)
        atexit.register(disconnect)

    def _store(self) -> "torch.distributed.Store":
        """Left to itself, the store would listen to the whole network even when every rank is on this machine."""
        address, port, listener = self.environment.main_address, self.environment.main_port, None
        if self.rank == 0 and self._private:
            address, listener = LOOPBACK, socket.create_server((LOOPBACK, port)).detach()
        return torch.distributed.TCPStore(
            address, port, self.placement.ranks, self.rank == 0, MEETING_TIME, master_listen_fd=listener
        )


def disconnect() -> None:
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


class _Strategy(DDPStrategy):
    """Lightning adopts a process group that exists when it comes to make its own."""

    def __init__(self, meet: Callable[[], None], **options: Any) -> None:
        super().__init__(**options)
        self._meet = meet

    def setup_environment(self) -> None:
        self._meet()
        super().setup_environment()


def _step_variables(placement: Placement) -> dict[str, str]:
    """Lightning reads the whole job's variables, and refuses `--ntasks` without `--ntasks-per-node`."""
    step = {"SLURM_NTASKS": placement.ranks, "SLURM_NTASKS_PER_NODE": placement.devices}
    job, number = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    return {name: str(value) for name, value in step.items()} | {
        "SLURM_NNODES": str(placement.num_nodes),
        "SLURM_NODELIST": os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", LOOPBACK),
        # Steps of one job may run side by side, so each has a port of its own.
        "MASTER_PORT": os.environ.get("MASTER_PORT", str(15000 + (job + 1009 * number) % 10000)),
    }
