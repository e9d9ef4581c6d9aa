"""A few rows that can stand in for a table."""

import numpy as np
import torch
from torch import Tensor

USUAL_SHARE = 0.25  # a column that has one value this often marks rows off, as a level's column does
SEARCH_ROWS, SEARCH_ROWS_A_LEVEL = 2000, 12  # a search for modes needs no more; the best is refined on every row


def search_rows(x: Tensor) -> Tensor:
    """The rows on which to look for modes, in order. Like the others here, they depend on `x` alone."""
    drawn = torch.randperm(x.shape[-1], generator=torch.Generator().manual_seed(0))[:SEARCH_ROWS]
    return with_rare_rows(x, drawn, SEARCH_ROWS_A_LEVEL).sort().values


def spaced_rows(x: Tensor, count: int) -> Tensor:
    """About `count` evenly spaced rows, at which to probe an equation."""
    return with_rare_rows(x, torch.arange(0, x.shape[-1], max(1, x.shape[-1] // count)), 2)


def with_rare_rows(x: Tensor, chosen: Tensor, least: int) -> Tensor:
    """`chosen`, and after them enough other rows that each level of a factor has about `least`. `x` is (column, row).

    Without them a level's parameters would seem to do nothing. A level is short of rows when one of its rows has a
    high leverage on the chosen ones, which also finds the reference level, though it has no column.
    """
    if len(chosen) >= x.shape[-1] or not len(x):
        return chosen
    unusual = (x != x.median(-1, keepdim=True).values).numpy()
    unusual = unusual[unusual.any(-1) & (unusual.mean(-1) <= 1 - USUAL_SHARE)]
    if not len(unusual):
        return chosen
    _, first, kinds = np.unique(np.packbits(unusual, 0), return_index=True, return_inverse=True, axis=1)
    kinds, taken = kinds.ravel(), chosen.numpy()
    marks = np.vstack([np.ones(len(first)), unusual[:, first]])
    counts = np.bincount(kinds[taken], minlength=len(first))
    left = np.bincount(kinds) - counts
    solved = np.linalg.solve((marks * counts) @ marks.T + 1e-6 * np.eye(len(marks)), marks)
    leverage, wanted = (marks * solved).sum(0), np.zeros_like(counts)
    while (open_ := leverage * (wanted < left)).max() > 1.001 / least:
        kind = int(open_.argmax())
        shared = solved[:, kind] @ marks
        change = shared / (1 + shared[kind])
        solved -= np.outer(solved[:, kind], change)
        leverage -= shared * change
        wanted[kind] += 1
    spare = np.random.default_rng(0).permutation(np.setdiff1d(np.flatnonzero(wanted[kinds]), taken))
    more = [spare[kinds[spare] == kind][: wanted[kind]] for kind in np.flatnonzero(wanted)]
    return torch.as_tensor(np.concatenate([taken, *more]))
