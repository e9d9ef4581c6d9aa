"""Real launches for the tests, all on the loopback interface."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PATIENCE = 600  # seconds, on a machine that may be busy
ROOT = Path(__file__).resolve().parents[3]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def two_agents(*words):
    """Two nodes' torchrun commands for one `efi` command."""
    meeting = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    agent = [sys.executable, "-m", "torch.distributed.run", *meeting]
    return [([*agent, f"--node-rank={node}", "-m", "efi_lightning", *words], {}) for node in (0, 1)]


def two_tasks(*words):
    """Python twice, in the environments that `srun --ntasks=2` gives."""
    step = {"SLURM_NTASKS": "2", "SLURM_NNODES": "1", "SLURM_NODEID": "0", "SLURM_STEP_ID": "0"}
    step |= {"SLURM_NODELIST": "127.0.0.1", "MASTER_PORT": str(free_port())}
    return [([sys.executable, *words], step | {"SLURM_PROCID": task, "SLURM_LOCALID": task}) for task in "01"]


@contextmanager
def running(commands, folder):
    """Each process's standard output and error go to `N.out` and `N.err` in the folder."""
    with ExitStack() as stack:
        processes = []
        for number, (command, variables) in enumerate(commands):
            out, err = (stack.enter_context((folder / f"{number}.{end}").open("w")) for end in ("out", "err"))
            environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"} | variables
            process = subprocess.Popen(command, cwd=folder, env=environment, stdout=out, stderr=err)
            processes.append(stack.enter_context(process))
            stack.callback(process.terminate)
        yield processes


def statuses(commands, folder):
    with running(commands, folder) as processes:
        return [process.wait(PATIENCE) for process in processes]


def children(pid):
    return [int(child) for file in Path(f"/proc/{pid}/task").glob("*/children") for child in file.read_text().split()]


def wait_for(condition, processes):
    while not condition():
        assert all(process.poll() is None for process in processes)
        time.sleep(0.02)
