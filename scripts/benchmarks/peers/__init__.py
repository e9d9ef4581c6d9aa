"""The peers, each a script as its own users would write it: `MODULE PROBLEM DATA REPEATS OUTPUT [START ...]`.

With no repeats a script gives one default answer and ends, so that its process can be timed from outside.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd


class Task(NamedTuple):
    """`x` has an intercept. `other` is the column of events or of groups, if there is one."""

    name: str
    x: np.ndarray
    y: np.ndarray
    other: np.ndarray | None
    repeats: int
    start: np.ndarray


def read() -> Task:
    name, path, repeats, _, *start = sys.argv[1:]
    table = pd.read_csv(path)
    y, other = (
        table.pop("y").to_numpy(),
        next((table.pop(key).to_numpy() for key in ("event", "g") if key in table), None),
    )
    return Task(name, np.column_stack([np.ones(len(table)), table]), y, other, int(repeats), np.array(start, float))


def save(draws: list[np.ndarray], seconds: list[float]) -> None:
    """For each repeat, its draws as (chain, draw, parameter) and the time of sampling."""
    np.savez(sys.argv[4], draws=draws, seconds=seconds)
