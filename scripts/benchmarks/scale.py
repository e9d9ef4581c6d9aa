"""Large tables, and what an iteration costs."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import efi_lightning as efi
from efi_lightning.chains.start import chains_for
from efi_lightning.core import threads
from efi_lightning.samplers.warm_up import BLOCK
from scripts.benchmarks import problems, race, waits
from tests.references import cases

ENGINE = ("method=efi", "ess=400")
SIZES = [(10**5, ()), (10**6, ()), (10**7, ()), (10**5, ENGINE), (10**6, ENGINE)]
SHAPES = [(10**power, 10) for power in (3, 4, 5, 6)] + [(10_000, columns) for columns in (50, 200)]


def million(scratch: Path, *_: object) -> None:
    print("| Rows of 10 columns | Settings | Seconds | Peak MB | Method |\n" + "|---" * 5 + "|")
    for rows, words in SIZES:
        case = cases.linear(np.random.default_rng(0), rows, columns=10)
        data, formula = waits.saved(case.table, scratch / "large.parquet"), case.formula
        del case
        cost, method = waits.fit(data, formula, *words)
        settings = f"`{' '.join(words)}`" if words else "Default"
        print(f"| {rows:,} | {settings} | {cost.seconds:.1f} | {cost.megabytes:,.0f} | {method} |", flush=True)


def growth(*_: object) -> None:
    print("| Rows | Columns | ms an eager iteration, 4 chains |\n" + "|---" * 3 + "|")
    for rows, columns in SHAPES:
        case, length = cases.linear(np.random.default_rng(0), rows, columns), max(50, min(1000, 10**7 // rows))
        fit = case.fit(method="efi", chains=4, iterations=length, compile=False, **{"schedule.burn_in": 25})
        print(f"| {rows:,} | {columns} | {1000 * fit.sampling_seconds / length:.2f} |", flush=True)


def _microseconds(work: Callable[[], object], calls: int) -> float:
    work()
    laps = []
    for _ in range(calls):
        started = time.perf_counter()
        work()
        laps.append(time.perf_counter() - started)
    return 1e6 * float(np.median(laps))


def iteration(_: Path, data: Path, __: int) -> None:
    """The limit draws the noise, and reads and writes Z, its momentum and its force once, and reads the data once."""
    print("| Problem | Chains × Z | One pass, µs | Eager, × that | Compiled, × that |\n" + "|---" * 5 + "|")
    for name in problems.NAMES:
        try:
            problem = problems.make(name, data)
        except FileNotFoundError:
            continue
        source, costs = efi.EFIDataModule(problem.formula, problem.table, **problem.settings), []
        config = source.config | {"chains": chains_for(source.problem, race.ESS)}
        for compile in (False, True):
            module = efi.EFIModule.from_config(source.problem, config | {"compile": compile})
            with threads.ours_to_choose():
                while not module.sampled:
                    module.training_step()
                costs.append(_microseconds(module.training_step, 15) / BLOCK)
        state, table = [module.latent.clone() for _ in range(3)], torch.tensor(problem.table.to_numpy(float))
        noise = torch.empty(module.latent.shape)

        def one_pass(
            state: list[torch.Tensor] = state, table: torch.Tensor = table, noise: torch.Tensor = noise
        ) -> None:
            noise.normal_(), table.sum(), [tensor.neg_() for tensor in state]

        with threads.ours_to_choose():
            limit = _microseconds(one_pass, 200)
        shape = " × ".join(f"{size:,}" for size in module.latent.shape[1:])
        print(f"| {name} | {shape} | {limit:.0f} | {costs[0] / limit:.1f} | {costs[1] / limit:.1f} |", flush=True)
