"""What each job asks of a scheduler, and which of one machine's GPUs it takes."""

import itertools
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from efi_lightning.config.files import Config
from efi_lightning.config.settings import Placement
from efi_lightning.core.environment import variables
from efi_lightning.core.errors import InputError

# sbatch refuses two ways of asking for one thing, so our default gives way to any of these.
_RIVALS = {
    "gpus_per_node": {"gres", "gpus", "gpus_per_task", "gpus_per_socket", "gpus_per_node"},
    "mem_gb": {"mem", "mem_per_cpu", "mem_per_gpu"},
    "cpus_per_task": {"cpus_per_gpu", "cpus_per_task"},
}


def requested(options: Config, placement: Placement, launcher: str, typed: Collection[str]) -> Config:
    """One job's options for submitit, from its `hydra.launcher` block. `typed` names those that the user set."""
    options = dict(options)
    if "gpus_per_node" not in typed:
        options["gpus_per_node"] = (
            None if placement.accelerator == "cpu" else options["gpus_per_node"] or placement.devices
        )
    named = {key: value for key, value in options.items() if value is not None and key not in _RIVALS}
    named |= {key.replace("-", "_"): value for key, value in options.get("additional_parameters", {}).items()}
    if "gpu" not in str(named.get("gres")):
        named.pop("gres", None)
    for key, rivals in _RIVALS.items():
        if key not in typed and rivals & named.keys():
            options[key] = None

    # On one node, one task is enough, because it starts its own ranks.
    tasks, needed = (options["nodes"], options["tasks_per_node"]), (placement.num_nodes, placement.devices)
    if placement.num_nodes > 1 and tasks in ((1, 1), (placement.num_nodes, 1)):
        options["nodes"], options["tasks_per_node"] = tasks = needed
    if tasks != (1, 1) and (tasks != needed or launcher != "slurm"):
        raise InputError(
            "Leave out hydra.launcher.nodes and tasks_per_node. They follow trainer.num_nodes and trainer.devices, "
            "and several nodes need SLURM."
        )
    return {key: value for key, value in options.items() if value is not None}


def visible_gpus() -> tuple[str, ...]:
    """This machine's GPUs, as CUDA_VISIBLE_DEVICES would name them."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return tuple(filter(None, map(str.strip, os.environ["CUDA_VISIBLE_DEVICES"].split(","))))
    import torch

    return tuple(map(str, range(torch.cuda.device_count())))


@contextmanager
def own_gpus(gpus: Sequence[str], devices: int, locks: Path) -> Iterator[None]:
    """Put first the GPUs that are this process's turn, so that jobs which run side by side spread over them all."""
    if not gpus:
        yield
        return
    first = _slot(locks)[0] * devices % len(gpus)
    with variables(CUDA_VISIBLE_DEVICES=",".join([*gpus[first:], *gpus[:first]])):
        yield


@cache
def _slot(locks: Path) -> tuple[int, BaseFileLock]:
    """The lowest number that no living process has. It is kept, because CUDA reads the list only once."""
    for number in itertools.count():
        with suppress(Timeout):
            lock = FileLock(locks / f"slot-{number}", timeout=0)
            lock.acquire()
            return number, lock
    raise AssertionError
