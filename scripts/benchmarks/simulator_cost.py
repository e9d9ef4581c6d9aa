"""What a cheap simulator costs from a cold start, beside a small linear fit, and what a refit costs.

python -m scripts.benchmarks.simulator_cost FOLDER
"""

import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import efi_lightning as efi
from scripts.benchmarks.process import EFI, measure
from scripts.benchmarks.waits import saved
from tests.references import cases, simulators


def command(folder, name, table, *words):
    return measure([EFI, "fit", f"data={saved(table, folder / f'{name}.csv')}", f"output={folder / name}", *words])


def refit_seconds(fit, table):
    began = time.process_time()
    fit.refit(table)
    return time.process_time() - began


def main(folder):
    folder.mkdir(parents=True)
    small = cases.linear(np.random.default_rng(0))
    linear = command(folder, "linear", small.table, f"formula={small.formula}")
    print(f"A small linear fit: {linear.cpu_seconds:.1f} CPU seconds", flush=True)
    for rows in (100, 1000):
        case = replace(simulators.DEVELOPED["ma2"], rows=rows)
        table, *others = map(case.frame, case.responses([case.truths[0]] * 22, np.random.default_rng(0)))
        cost = command(folder, str(rows), table, "formula=y ~ 1", f"model={simulators.__file__}:MovingAverage")
        fit = efi.load(folder / str(rows))
        print(
            f"MA(2), {rows} rows: {cost.cpu_seconds:.1f} CPU seconds, {cost.cpu_seconds / linear.cpu_seconds:.1f} "
            f"linear fits, {cost.megabytes:.0f} MB, trusted: {fit.trusted}, "
            f"refit {statistics.median(refit_seconds(fit, other) for other in others):.3f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
