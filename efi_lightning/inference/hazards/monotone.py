"""A partial likelihood that rises for ever, as when one arm has no event."""

from dataclasses import dataclass

import numpy as np

from efi_lightning.core import memory
from efi_lightning.core.suggest import listing
from efi_lightning.inference.boundary.cone import Cone, find_cone
from efi_lightning.inference.hazards.partial import Partial

COPIES = 8  # of the margins, that the search for a cone holds


@dataclass
class Monotone:
    cone: Cone
    warning: str


def find_monotone(partial: Partial) -> Monotone | None:
    if not partial.names or (cone := find_cone(_margins(partial))) is None:
        return None
    columns = listing([name for name, used in zip(partial.names, cone.used, strict=True) if used], 8)
    return Monotone(
        cone,
        f"The events are ordered by {columns}: the farther those coefficients go one way, the better the fit, so the "
        "data put no bound on that side. A group with no events does this too. Read such an effect as 'at least this "
        "large', from the closed end of its interval.",
    )


def _margins(partial: Partial) -> np.ndarray:
    """(pair, column): how far an event's predictor lies above that of a row at risk, for enough pairs to imply all.

    One event leads each time. Where the next leader is at risk already, being below it implies being below this one.
    """
    sets, x = partial.sets, partial.x.T.numpy()
    first, after, events, slots = (part.numpy() for part in (sets.first, sets.after, sets.events, sets.slots))
    leaders = events[np.unique(slots, return_index=True)[1]]
    linked = first[leaders[1:]] < np.arange(1, sets.times)
    breaks, rows = np.flatnonzero(~linked), np.flatnonzero(first < after)
    low, high = np.searchsorted(breaks, first[rows]), np.searchsorted(breaks, after[rows] - 1)
    counts = high - low
    memory.require(8 * COPIES * int(counts.sum()) * x.shape[1], "The search for open ends", "Drop a rare level.")
    passed = breaks[np.arange(counts.sum()) + np.repeat(low - (counts.cumsum() - counts), counts)]
    pairs = [
        (leaders[after[rows] - 1], rows),
        (leaders[passed], np.repeat(rows, counts)),
        (leaders[:-1][linked], leaders[1:][linked]),
        (events, leaders[slots]),
    ]
    margins = np.vstack([x[above] - x[below] for above, below in pairs])
    return np.unique(margins[margins.any(1)], axis=0)
