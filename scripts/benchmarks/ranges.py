"""Counts, classes and censored values from a cold start, each beside a linear fit of its size.

EFI_DATA=FOLDER python -m scripts.benchmarks.ranges
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from scripts.benchmarks.waits import fit, saved
from tests.references import cases
from tests.references.ranges import PUBLIC


def table(works: dict[str, tuple]) -> None:
    print("| Work | Seconds | × the first | Peak MB | Method |\n" + "|---" * 5 + "|")
    first = None
    for name, work in works.items():
        cost, method = fit(*work)
        first = first or cost.seconds
        print(f"| {name} | {cost.seconds:.1f} | {cost.seconds / first:.1f} | {cost.megabytes:.0f} | {method} |")
    print(flush=True)


def main(scratch: Path) -> None:
    rng, folder = np.random.default_rng(0), Path(os.environ.get("EFI_DATA", ".")) / "ranges"
    small, large = cases.linear(rng), cases.linear(rng, 100_000, columns=10)
    public = {name: (folder / f"{name}.csv", formula, f"model={model}") for name, (formula, model) in PUBLIC.items()}
    if folder.is_dir():
        table({"A small linear fit": (saved(small.table, scratch / "small.csv"), small.formula), **public})
    limit, right = round(float(large.table.y.quantile(1 / 3)), 2), large.formula.partition("~")[2]
    data = saved(large.table, scratch / "large.parquet")
    censored = data, f"limited(y, lower={limit}) ~{right}"
    table({"Linear, 100,000 rows of 10 columns": (data, large.formula), "The same, a third censored": censored})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
