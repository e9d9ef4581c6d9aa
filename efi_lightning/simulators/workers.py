"""Running chunks of a simulation here, or on all cores once the simulator has proved slow."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any

import numpy as np
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from efi_lightning.config.parcels import pack, unpack
from efi_lightning.core.errors import InputError
from efi_lightning.core.signals import SCHEDULER_SIGNALS
from efi_lightning.core.threads import VARIABLES
from efi_lightning.simulators.source import Source

Job = tuple[np.ndarray, list[int]]
"""θ as (table, parameter), and the seed."""

WORTH_WORKERS = 30.0  # seconds of simulation still to come. A worker takes several to import torch.

_source: Source  # of a worker


def simulate(source: Source, theta: np.ndarray, seed: list[int]) -> dict[str, np.ndarray]:
    """The `finite` tables, their own statistics, and the CPU `seconds` that they took."""
    began = time.perf_counter()
    y = source.tables(theta, np.random.default_rng(seed))
    finite = np.isfinite(y).all((1, 2))
    own = source.summaries(y[finite]) if finite.any() else np.zeros((0, 0))
    usable = np.isfinite(own).all(1)
    y, finite[finite] = y[finite][usable], usable
    return {"y": y, "own": own[usable], "finite": finite, "seconds": np.array(time.perf_counter() - began)}


class Workers:
    """Each chunk has its own seed, so the tables do not depend on who makes them."""

    def __init__(self, source: Source) -> None:
        self._source, self._pool = source, None
        self.count, self._cores = 1, cpu_count()
        self.refusal: str | None = None

    def consider(self, seconds_left: float) -> None:
        """Start the workers if so much work repays them."""
        if self._pool is not None or self.refusal or self._cores < 2 or seconds_left < WORTH_WORKERS:
            return
        try:
            arguments = pack(self._source), os.getpid()
        except InputError as error:
            self.refusal = f"The simulator runs on one core, because it cannot be copied ({error.__cause__})."
            return
        single = dict.fromkeys(VARIABLES, "1")
        self._pool = ProcessPoolExecutor(self._cores, initializer=_begin, initargs=arguments, env=single)
        self.count = self._cores

    def run(self, jobs: Sequence[tuple[int, Job]]) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """Each numbered job's result, as it comes."""
        waiting = list(jobs)
        while waiting and self._pool is None:
            number, job = waiting.pop(0)
            yield number, simulate(self._source, *job)
        if self._pool is None:
            return
        futures = {self._pool.submit(_work, *job): number for number, job in waiting}
        try:
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        except BrokenProcessPool as error:
            raise InputError(
                f"{self._source.title}.generate ended its process, by a crash or a lack of memory."
            ) from error

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _begin(parcel: Any, parent: int) -> None:
    global _source
    for number in (signal.SIGINT, signal.SIGTERM, *SCHEDULER_SIGNALS):  # The run decides when to stop.
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _source = unpack(parcel)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _work(theta: np.ndarray, seed: list[int]) -> dict[str, np.ndarray]:
    return simulate(_source, theta, seed)
