"""A default network's time beside a small linear fit's, both from a cold start, and its memory on 100,000 rows.

python -m scripts.benchmarks.networks
"""

import tempfile
from pathlib import Path

import numpy as np

import efi_lightning as efi
from scripts.benchmarks.process import EFI, measure
from tests.references import flexible

FITS = [("y ~ x1", 100), ("y ~ net(.)", 1000), ("y ~ net(.)", 100_000)]


def main() -> None:
    rng, first = np.random.default_rng(0), None
    new = flexible.function("friedman", rng, 1000)
    print("| Formula | Rows | Seconds | Times the first | Peak MB | Trusted | Bands cover |\n" + "|---" * 7 + "|")
    for formula, rows in FITS:
        with tempfile.TemporaryDirectory() as scratch:
            data, output = Path(scratch, "table.csv"), Path(scratch, "run")
            flexible.observed(flexible.function("friedman", rng, rows)).to_csv(data, index=False)
            cost = measure([EFI, "fit", f"data={data}", f"formula={formula}", f"output={output}"])
            fit, first = efi.load(output), first or cost.seconds
            bands = fit.predict(new)
        covered = f"{new.true_mean.between(bands.lower, bands.upper).mean():.0%}" if "net" in formula else ""
        figures = f"{cost.seconds:.1f} | {cost.seconds / first:.1f} | {cost.megabytes:.0f} | {fit.trusted} | {covered}"
        print(f"| `{formula}` | {rows:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
