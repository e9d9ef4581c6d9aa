"""Mixed models beside lme4, each from a cold start, and how the time grows with the groups.

python -m scripts.benchmarks.groups [sleepstudy] [insteval] [growth] [--data FOLDER] [--rscript Rscript]
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import efi_lightning as efi
from scripts.benchmarks.process import EFI, Cost, measure

SLEEP, INSTEVAL = "Reaction ~ Days + (Days | Subject)", "y ~ service + (1 | s) + (1 | d)"


def _ours(table: Path, formula: str, repeats: int) -> Cost:
    with tempfile.TemporaryDirectory() as scratch:
        costs = [
            measure([EFI, "fit", f"data={table}", f"formula={formula}", f"output={scratch}/{at}"])
            for at in range(repeats)
        ]
        print(f"Trusted: {efi.load(f'{scratch}/0').trusted}.")
    return sorted(costs, key=lambda cost: cost.seconds)[repeats // 2]


def _lme4(rscript: str, table: Path, formula: str, then: str, repeats: int) -> tuple[float, float]:
    """The seconds from a cold start, and those of the calls to lme4 alone."""
    with tempfile.TemporaryDirectory() as scratch:
        timed = f"system.time({{fit <- lmer({formula}, table); {then}}})[['elapsed']]"
        program = f"library(lme4); table <- read.csv('{table}'); cat({timed}, '', file = '{scratch}/s', append = TRUE)"
        cold = [measure([rscript, "-e", program]).seconds for _ in range(repeats)]
        return statistics.median(cold), statistics.median(map(float, Path(scratch, "s").read_text().split()))


def sleepstudy(folder: Path, rscript: str, repeats: int) -> None:
    table = folder / "sleepstudy.csv"
    own = _ours(table, SLEEP, repeats).seconds
    print(f"efi fit, with its report: {own:.1f} s from a cold start.")
    for name, call in (("profile", "confint(fit)"), ("bootstrap", "confint(fit, method = 'boot', nsim = 1000)")):
        cold, _ = _lme4(rscript, table, SLEEP, call, repeats)
        print(f"lme4 by {name}: {cold:.1f} s from a cold start, {cold / own:.1f} times as long.", flush=True)


def insteval(folder: Path, rscript: str, repeats: int) -> None:
    table = folder / "InstEval.csv"
    own, (_, point) = _ours(table, INSTEVAL, 1), _lme4(rscript, table, INSTEVAL, "NULL", repeats)
    print(
        f"efi fit: {own.seconds:.1f} s from a cold start, and {own.megabytes:.0f} MB. That is "
        f"{own.seconds / point:.1f} times the {point:.1f} s of lmer's point fit alone."
    )


def growth(*_: object) -> None:
    print("| Groups of 6 rows | Seconds in efi.fit | ms a group |\n|---|---|---|")
    for groups in (20, 500, 2000, 8000, 32000):
        rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), 6)
        x, effects = rng.normal(size=len(g)), rng.normal(size=(2, groups))[:, g]
        table = pd.DataFrame({"g": g, "x": x, "y": effects[0] + (1 + effects[1] / 2) * x + rng.normal(size=len(g))})
        started = time.perf_counter()
        assert efi.fit("y ~ x + (x | g)", table, quiet=True).trusted
        seconds = time.perf_counter() - started
        if groups > 20:  # The first fit pays for the imports.
            print(f"| {groups:,} | {seconds:.1f} | {1000 * seconds / groups:.2f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sleepstudy, insteval, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--data", type=Path, default=os.environ.get("EFI_DATA", "."), help="the public data sets")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for name in options.parts:
        print(f"\n{name}\n", flush=True)
        parts[name](options.data / "groups", options.rscript, options.repeats)
