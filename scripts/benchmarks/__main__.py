"""Speed and memory beside the peers, as Markdown tables."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from scripts.benchmarks import problems, race, scale, waits

TABLES = {
    "waits": waits.waits,
    "cold": waits.cold,
    "million": scale.million,
    "iteration": scale.iteration,
    "growth": scale.growth,
}
FAMILIES = ("ranges", "groups", "networks")
PARTS = (*problems.NAMES, *TABLES, *FAMILIES)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data", type=Path, default=os.environ.get("EFI_DATA", "."), help="the public data sets")
    parser.add_argument("--gauss2", type=Path, help="NIST's Gauss2.dat, if it is not among them")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part named {unknown.pop()!r}")
    parts = options.parts or PARTS
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpyro", "jax", "nutpie", "pymc", "bambi"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")
    if set(parts) & set(problems.NAMES):
        print(race.HEAD, flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for part in sorted(parts, key=PARTS.index):
            if part not in problems.NAMES:
                print(f"\n{part}\n", flush=True)
            if part in FAMILIES:
                environment = os.environ | {"EFI_DATA": str(options.data)}
                subprocess.run([sys.executable, "-m", f"scripts.benchmarks.{part}"], env=environment, check=False)
            elif part in TABLES:
                TABLES[part](Path(scratch), options.data, options.repeats)
            else:
                try:
                    race.run(problems.make(part, options.data, options.gauss2), options.repeats, Path(scratch))
                except FileNotFoundError as error:
                    print(f"| {part} | Skipped: there is no {error.filename} | | | | |")


main()
