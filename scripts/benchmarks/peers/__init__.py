"""The peers, each a script as its own users would write it: `MODULE PROBLEM DATA SEED OUTPUT [START ...]`."""

import resource
import sys
import time

import numpy as np
import pandas as pd


def read() -> tuple[str, np.ndarray, np.ndarray, int, np.ndarray]:
    """The problem's name, its design with an intercept, its response, the seed and any starting values."""
    name, path, seed, _, *start = sys.argv[1:]
    table = pd.read_csv(path)
    x = np.column_stack([np.ones(len(table)), table.drop(columns="y")])
    return name, x, table["y"].to_numpy(), int(seed), np.array(start, dtype=float)


def answered() -> dict[str, float]:
    """The time and the peak memory at which a user would have had the answer."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"answered": time.time(), "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10)}


def save(**results: float | np.ndarray) -> None:
    np.savez(sys.argv[4], **results)
