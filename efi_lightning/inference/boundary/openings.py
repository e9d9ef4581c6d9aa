"""Opening an end of an outcome: moving the draws that belong at the edge of the parameters' space out to it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from efi_lightning.core.outcome import Outcome

MOST_SHARE = 0.45  # the median stays with the draws that the data hold
FAR = (1e4, 1e7)  # how far out each of the two copies of the edge lies


@dataclass
class Edge:
    """Opens one end of an outcome.

    Attributes:
        share: Of the draws, that lie at the edge.
        outwards: For draws (..., parameter), how far each already is along the way. The farthest are moved.
        move: From those draws (draw, parameter), which copy it is, 0 or 1, and a seeded generator, to their new values.
    """

    share: float
    outwards: Callable[[np.ndarray], np.ndarray]
    move: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]


def open_ends(edges: list[Edge], outcome: Outcome) -> None:
    if not edges:
        return
    places = [edge.outwards(outcome.draws) for edge in edges]
    copies = outcome.draws.copy(), outcome.draws.copy()
    for index, (edge, place) in enumerate(zip(edges, places, strict=True)):
        chosen = place >= np.quantile(place, 1 - min(edge.share, MOST_SHARE))
        for which, draws in enumerate(copies):
            draws[chosen] = edge.move(draws[chosen], which, np.random.default_rng(index))
    outcome.draws, outcome.farther = copies
