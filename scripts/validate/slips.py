"""How often a sound table gets a warning about the meaning of a column, and how often a slip gets its own.

Usage: python -m scripts.validate.slips [TABLES] [SEED]

TABLES is the number of each sound kind. Each slip gets half as many. Nothing is sampled.
"""

import sys

import numpy as np

from tests.references.slips import SLIPS, SOUND, outcomes


def main(tables: int = 200, seed: int = 1000) -> None:
    rng = np.random.default_rng(seed)
    print("| Sound tables | Tables | With any warning |\n|---|---|---|")
    for name, make in SOUND.items():
        print(f"| {name} | {tables} | {sum(map(bool, outcomes(make, rng, tables)))} |", flush=True)
    print("\n| Slip | Tables | With its warning |\n|---|---|---|")
    for name, (make, words) in SLIPS.items():
        found = outcomes(make, rng, tables // 2)
        print(f"| {name} | {len(found)} | {sum(words in each for each in found)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
