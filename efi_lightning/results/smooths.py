"""What the test of a smooth term is a test of."""

import math

import numpy as np

from efi_lightning.results.law import Law


def tested(law: Law, lines: list[str], curves: list[str]) -> np.ndarray:
    """(quantity, draw): the term's lines, and of each curve as many wiggles as the data speak for, the smoothest first.

    The others follow their penalty whatever the truth is, so they would add degrees of freedom and no evidence. A
    wiggle counts by the share of its variance under the penalty that the data have removed.
    """
    parts = [np.stack([law.against_zero(name).ravel() for name in lines])]
    for name in curves:
        wiggles = law.unlisted[name].draws.reshape(law.size, -1).T.astype(np.float64)
        spread = law.near.get(f"sd_{name}")
        count = len(wiggles) if spread is None else math.ceil((1 - (wiggles / spread.ravel()).var(axis=1)).sum())
        parts.append(wiggles[: max(1, count)])
    return np.vstack(parts)
