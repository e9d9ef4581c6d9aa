"""Opening an end of an outcome: moving the draws that belong at the edge of the parameters' space out to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.search.newton import evaluate
from efi_lightning.inference.target.base import Target

MOST_SHARE = 0.45  # the median stays with the draws that the data hold
EDGE_DISTANCES = (1e4, 1e7)  # how far out each of the two copies of the edge lies
CHECKED_DRAWS = 64  # draws of each kind at which an open end is checked
EDGE_SLACK = 3.0  # in log likelihood: about what the faintest edge that is opened lies below the best fit


@dataclass
class Edge:
    """Opens one end of an outcome.

    Attributes:
        share: Of the draws, that lie at the edge.
        outwards: For draws (..., parameter), how far each already is along the way. The farthest are moved.
        move: From those draws (draw, parameter), which copy it is, 0 or 1, and a seeded generator, to their new values.
        running: The parameters that a profile took out with it.
    """

    share: float
    outwards: Callable[[np.ndarray], np.ndarray]
    move: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]
    running: tuple[int, ...] = ()


def open_ends(target: Target, edges: Sequence[Edge], outcome: Outcome) -> None:
    """Move the draws, in place. The edges are in the target's parameters, which may be only some of the outcome's."""
    if not edges:
        return
    own = [outcome.names.index(name) for name in target.names]
    before = outcome.draws[..., own]
    copies, moved = (before.copy(), before.copy()), np.zeros(before.shape[:2], dtype=bool)
    for index, edge in enumerate(edges):
        place = edge.outwards(before)
        chosen = place >= np.quantile(place, 1 - min(edge.share, MOST_SHARE))
        moved |= chosen
        for which, draws in enumerate(copies):
            draws[chosen] = edge.move(draws[chosen], which, np.random.default_rng(index))
    outcome.farther = outcome.draws.copy()
    outcome.draws[..., own], outcome.farther[..., own] = copies
    outcome.reasons += _misplaced(target, before.reshape(moved.size, -1), copies[0][moved])


def _misplaced(target: Target, usual: np.ndarray, at_edge: np.ndarray) -> list[str]:
    """Whatever found an edge, the likelihood itself must find the draws there about as good as the others."""
    with torch.no_grad():
        inside, outside = (
            evaluate(
                target.log_likelihood,
                target.rows,
                target.unconstrain(torch.as_tensor(part[:: 1 + len(part) // CHECKED_DRAWS])),
            )
            for part in (usual, at_edge)
        )
    if outside.median() > inside.min() - EDGE_SLACK:
        return []
    return [
        "The draws at an open end fit the data far worse than the others, so that end cannot be believed. "
        "Try a simpler model, `bounds`, or more data."
    ]
