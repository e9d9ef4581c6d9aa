"""Speed and memory beside the peers, as Markdown tables."""

import argparse
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from scripts.benchmarks import problems, race, scale

RACES = ("linear", "logistic", "gauss2", "weibull")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(RACES)} (the default), million and growth")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--gauss2", type=Path, help="Gauss2.dat, from NIST's Statistical Reference Datasets")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*RACES, "million", "growth"}:
        parser.error(f"there is no part named {unknown.pop()!r}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpyro", "jax"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts or RACES:
            print(f"\n{part}\n", flush=True)
            if part == "gauss2" and options.gauss2 is None:
                print("Skipped: name NIST's Gauss2.dat with --gauss2.")
            elif part in RACES:
                race.run(problems.make(part, options.gauss2), options.repeats, Path(scratch))
            else:
                getattr(scale, part)(Path(scratch))


main()
