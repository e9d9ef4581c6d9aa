"""How often ordinary rows are dropped as a footer, and how often a footer is found.

Usage: python scripts/validate/footers.py [TABLES OF EACH KIND] [SEED]
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[2]))

from efi_lightning.tables.table import read_table
from tests.references.footers import KINDS, STATISTICS, measurements, ordinary, with_footer


def outcome(frame: pd.DataFrame, rows: int) -> str:
    table = read_table(frame)
    left = len(table.frame)
    if left < len(frame):
        return "dropped" if left <= rows else "partly dropped"
    return "warned" if any(notice.startswith("Warning") for notice in table.notices) else "kept"


def main(count: int = 1000, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    for kind in KINDS:
        frames = (ordinary(kind, rng) for _ in range(count))
        print(f"ordinary, {kind.__name__}:", dict(Counter(outcome(frame, len(frame)) for frame in frames)), flush=True)
    for statistics in [*([name] for name in STATISTICS), ["mean", "sd"], ["min", "max"]]:
        for layout in ("bare", "blank", "label"):
            found: Counter[str] = Counter()
            for _ in range(count // 10):
                frame = ordinary(measurements, rng)
                labels = [f"word {letter}" for letter in "ab"[: len(statistics)]] if layout == "label" else None
                if labels:
                    frame.insert(0, "sample", [f"S{row}" for row in frame.index])
                found[outcome(with_footer(frame, statistics, 2, labels, layout == "blank"), len(frame))] += 1
            print(f"{' and '.join(statistics)}, {layout}:", dict(found), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
