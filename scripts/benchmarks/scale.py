"""A million rows, and how the cost of an iteration grows with rows and columns."""

import json
from pathlib import Path

import numpy as np

import efi_lightning as efi
from scripts.benchmarks.process import EFI, Cost, measure
from tests.references import cases
from tests.references.compare import summary_limits, worst_errors

SHAPES = [(10**power, 10) for power in (3, 4, 5, 6)] + [(10_000, columns) for columns in (50, 200)]


def _fit(case: cases.Case, output: Path, *words: str) -> tuple[Cost, efi.Fit, float]:
    data = output.with_suffix(".parquet")
    case.table.to_parquet(data)
    cost = measure([EFI, "fit", f"data={data}", f"formula={case.formula}", "method=efi", f"output={output}", *words])
    return cost, efi.load(output), json.loads((output / "run.json").read_text())["sampling_seconds"]


def million(scratch: Path) -> None:
    case = cases.linear(np.random.default_rng(0), rows=10**6, columns=10)
    cost, fit, _ = _fit(case, scratch / "million", "ess=400")
    width, centre = worst_errors(summary_limits(fit), case.reference())
    print(
        f"Trusted: {fit.trusted}. {cost.seconds:.0f} s from a cold start and {cost.megabytes:.0f} MB. "
        f"Smallest ESS {fit.summary()['ess'].min():.0f}; worst width error {width:+.1%}, centre error {centre:+.2f} sd."
    )


def growth(scratch: Path) -> None:
    print("| Rows | Columns | ms an iteration, 4 chains | Peak MB |\n" + "|---" * 4 + "|")
    for rows, columns in SHAPES:
        case, length = cases.linear(np.random.default_rng(0), rows, columns), max(50, min(1000, 10**7 // rows))
        words = "chains=4", "schedule.burn_in=25", f"iterations={length}"
        cost, _, seconds = _fit(case, scratch / f"growth-{rows}-{columns}", *words)
        print(f"| {rows:,} | {columns} | {1000 * seconds / length:.2f} | {cost.megabytes:.0f} |", flush=True)
