"""How often a well-specified table is doubted, and how often a plain misfit is.

Usage: python -m scripts.validate.doubts [TABLES] [SEED] [NAME ...]

Each table is judged at its maximum-likelihood fit, found with NumPy and SciPy, so that no sampling is needed.
The name `catalogue` instead fits tables of every example in tests/catalogue, and counts any warning about the model.
The name `groups` does so for the examples with random effects, in their usual groups and in many small ones.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

import efi_lightning as efi
from tests.catalogue import Example, examples
from tests.catalogue.groups import grouped
from tests.references.misfits import MISFITS, SOUND, warnings_of

OTHER_WARNINGS = ("The data do not bound", "An effective sample size")


def catalogue(chosen: list[Example], tables: int, seed: int) -> None:
    print("| Example | Tables | With any warning |\n|---|---|---|")
    for example in (example for example in chosen if "exact" in example.methods):
        doubted = 0
        for number in range(tables):
            table = example.make(np.random.default_rng([seed, number]))
            fit = efi.fit(example.formula, table, **{**example.settings, "method": "exact", "ess": 200, "quiet": True})
            doubted += any(not warning.startswith(OTHER_WARNINGS) for warning in fit.warnings)
        print(f"| {example} | {tables} | {doubted} |", flush=True)


def with_groups() -> list[Example]:
    usual = [example for example in examples() if example.make is grouped]
    small = partial(grouped, groups=80, size=3)
    names = ("random_intercepts", "grouped_counts", "grouped_binary")
    return usual + [replace(each, name=f"{each}, 80 of 3", make=small) for each in usual if each.name in names]


def main(tables: int = 200, seed: int = 1000, *names: str) -> None:
    if names in (("catalogue",), ("groups",)):
        catalogue(examples() if names == ("catalogue",) else with_groups(), int(tables), int(seed))
        return
    for title, designs in (("any warning", SOUND), ("the right warning", MISFITS)):
        print(f"| Design | Rows | Tables | With {title} |\n|---|---|---|---|")
        for name, design in designs.items():
            for rows in design.rows if not names or name in names else ():
                count = int(tables) // (1 if designs is SOUND else 2) // (1 if rows < 5000 else 5)
                rng = np.random.default_rng([int(seed), rows, *name.encode()])
                found = [warnings_of(design, rng, rows) for _ in range(count)]
                share = np.mean([any(design.words in warning for warning in each) for each in found])
                print(f"| {name} | {rows:,} | {count} | {share:.1%} |", flush=True)
        print()


if __name__ == "__main__":
    main(*sys.argv[1:])
