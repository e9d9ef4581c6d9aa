"""Handing the jobs to submitit, and waiting until none is left in the queue.

Hydra's submitit launchers give the options. Their own `launch` asks for the same resources for every job, in one
array, and raises at the first job that dies, leaving the rest unwatched.
"""

import json
import os
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import submitit

from efi_lightning.config.files import Config
from efi_lightning.core.environment import variables
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.signals import STOP_SIGNALS, Interrupted, SignalWatch
from efi_lightning.sweeps.job import Job, Task
from efi_lightning.sweeps.sweeper import FOLDER

LONGEST_GAP = 60  # seconds between questions to SLURM's controller, which a whole cluster shares
LARGEST_ARRAY = 1000  # within SLURM's default MaxArraySize
# submitit wants every other option under the name of its executor.
_GENERAL = {"nodes", "tasks_per_node", "cpus_per_task", "gpus_per_node", "mem_gb"}
_GENERAL |= {"name", "timeout_min", "stderr_to_stdout"}


def submit(kind: str, task: Task, jobs: Sequence[Job]) -> dict[str, str]:
    """Submit the jobs and wait for them, or cancel them on a signal. Gives, by ticket, where each job's log is."""
    queued: dict[str, Any] = {}
    try:
        with SignalWatch(STOP_SIGNALS) as watch:
            with _clean_environment():
                for options, tickets in _arrays(jobs):
                    watch.stop_if_received()
                    queued |= zip(tickets, _executor(kind, options, task).map_array(task, tickets), strict=True)
            first = next(iter(queued.values())).job_id
            say(f"Submitted {len(queued)} of the jobs, starting with {first}. Ctrl-C cancels them.")
            with watch.immediate():
                _wait(kind, list(queued.values()))
    except (Interrupted, RuntimeError) as error:
        for job in queued.values():
            job.cancel(check=False)
        if not isinstance(error, Interrupted):
            raise InputError(f"The jobs could not be submitted: {str(error).strip()}") from error
        task.records.stop(error.signal)
    return {ticket: str(job.task(0).paths.stderr) for ticket, job in queued.items()}


def _arrays(jobs: Sequence[Job]) -> Iterator[tuple[Config, list[str]]]:
    """The jobs of one array ask for the same resources."""
    alike: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        alike[json.dumps(job.resources, sort_keys=True)].append(job)
    for group in alike.values():
        for first in range(0, len(group), LARGEST_ARRAY):
            yield group[0].resources, [job.ticket for job in group[first : first + LARGEST_ARRAY]]


def _executor(kind: str, options: Config, task: Task) -> submitit.AutoExecutor:
    options = dict(options)
    folder = options.pop("submitit_folder").replace(FOLDER, str(task.records.sweep))
    requeues = {f"{kind}_max_num_timeout": options.pop("max_num_timeout")} if "max_num_timeout" in options else {}
    executor = submitit.AutoExecutor(folder, cluster=kind, **requeues)
    executor.update_parameters(**{key if key in _GENERAL else f"{kind}_{key}": value for key, value in options.items()})
    return executor


@contextmanager
def _clean_environment() -> Iterator[None]:
    """Keep the variables of a job that this process runs in from the new jobs, but not those that find the cluster."""
    preferences = () if "SLURM_JOB_ID" in os.environ else ("SBATCH_",)
    kept = {name: value for name, value in os.environ.items() if name.startswith(("SLURM_CONF", *preferences))}
    with submitit.helpers.clean_env(extra_names=["ENVIRONMENT"]), variables(**kept):
        yield


def _wait(kind: str, jobs: Sequence[Any]) -> None:
    if kind != "slurm":
        for job in jobs:
            job.wait()
        return
    # submitit asks sacct, so on a cluster without accounting it would wait for ever for a job that was killed.
    arrays, gap, asked = {job.job_id.partition("_")[0] for job in jobs}, 1.0, time.monotonic()
    while not all(job.task(0).paths.result_pickle.exists() for job in jobs):
        time.sleep(1)
        if time.monotonic() - asked >= gap:
            if not any(map(_queued, arrays)):
                return
            gap, asked = min(1.5 * gap, LONGEST_GAP), time.monotonic()


def _queued(array: str) -> bool:
    """Whether any job of an array is waiting or running. A controller that does not answer has not lost them."""
    command = ["squeue", "--noheader", "--format=%i", f"--jobs={array}"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    return "Invalid job id" not in answer.stderr if answer.returncode else bool(answer.stdout.strip())
