"""How this process was started. Every fit asks, so this reads the environment without importing Lightning."""

import os
from dataclasses import dataclass
from typing import Literal

from efi_lightning.config.settings import Placement
from efi_lightning.core.errors import InputError

_FIRST_SPECIAL_STEP = 2**32 - 16  # SLURM's numbers for the shells of sbatch and salloc


@dataclass(frozen=True)
class Launch:
    """`processes` copies of one command, spread over `nodes` machines. This one is number `rank`."""

    launcher: Literal["torchrun", "srun"]
    processes: int
    nodes: int
    rank: int

    def refuse_other(self, placement: Placement) -> None:
        if (self.processes, self.nodes) == (placement.ranks, placement.num_nodes):
            return
        started = f"{self.launcher} started {self.processes} process{'es' * (self.processes > 1)}"
        started += f" on {self.nodes} node{'s' * (self.nodes > 1)}"
        if self.processes % self.nodes:
            raise InputError(f"{started}. Start trainer.devices of them on each of trainer.num_nodes nodes.")
        raise InputError(
            f"{started}, but the config has trainer.devices={placement.devices} and "
            f"trainer.num_nodes={placement.num_nodes}. Set trainer.devices={self.processes // self.nodes} "
            f"trainer.num_nodes={self.nodes}, or start {placement.devices} on each node."
        )


def found() -> Launch | None:
    """The launch that this process is part of. One SLURM task is none: it may start ranks of its own."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes = _number("WORLD_SIZE")
        nodes = _number("GROUP_WORLD_SIZE", processes // _number("LOCAL_WORLD_SIZE", processes))
        return Launch("torchrun", processes, nodes, _number("RANK", 0))
    if _is_task() and (tasks := _number("SLURM_STEP_NUM_TASKS", _number("SLURM_NTASKS"))) > 1:
        return Launch("srun", tasks, _number("SLURM_STEP_NUM_NODES", _number("SLURM_NNODES")), _number("SLURM_PROCID"))
    return None


def _is_task() -> bool:
    """A batch script and an interactive shell also see the job's number of tasks, though only one copy of each runs."""
    script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    special = not 0 <= _number("SLURM_STEP_ID", 0) < _FIRST_SPECIAL_STEP
    return "SLURM_PROCID" in os.environ and not script and not special and not _in_pty_shell()


def _in_pty_shell() -> bool:
    """Whether this command was typed into `srun --pty bash`.

    An srun that is typed there passes SLURM_PTY_PORT on to its own tasks, but gives them no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID", 0):
        return False
    if "SLURM_STEP_NUM_TASKS" not in os.environ:  # Then no srun has said that there are other tasks.
        return True
    import psutil

    task = _number("SLURM_TASK_PID", os.getpid())
    try:
        return task != os.getpid() and psutil.Process(task).terminal() is not None
    except psutil.Error:
        return False


def _number(name: str, default: int = 1) -> int:
    try:
        return int(os.environ[name])
    except (KeyError, ValueError):
        return default
