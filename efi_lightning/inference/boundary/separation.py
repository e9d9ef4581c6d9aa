"""Directions in which the coefficients can grow for ever, because no row's fit gets worse, and what to say of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from efi_lightning.core.suggest import listing
from efi_lightning.inference.target.density import LOPSIDED

if TYPE_CHECKING:
    from scipy.sparse import sparray

FEW_EVENTS = 10  # for each coefficient
MOST_WORK = 2e6  # rows × coefficients², beyond which a classifier takes long under EFI
ZERO = 1e-7


def sparse_direction(margins: "np.ndarray | sparray") -> np.ndarray | None:
    """Which columns take part in a sparse d with `margins @ d ≥ 0`, and not all 0. None if there is no such d."""
    from scipy import optimize, sparse

    margins = sparse.csr_array(margins)
    bounds = sparse.vstack([margins, sparse.csr_array(margins.sum(0).reshape(1, -1))])
    limits = np.zeros(bounds.shape[0])
    limits[-1] = -margins.shape[0]
    result = optimize.linprog(np.ones(2 * bounds.shape[1]), A_ub=sparse.hstack([-bounds, bounds]), b_ub=limits)
    return result.x.reshape(2, -1).max(0) > 1e-6 * result.x.max() if result.status == 0 else None


def culprits(x: np.ndarray, used: np.ndarray, names: Sequence[str]) -> list[str]:
    """The names of the columns that are `used`. A constant one is named only if it is alone."""
    return [name for name, taken in zip(names, used & (x.std(0) > 0), strict=True) if taken] or list(names[:1])


def free_directions(x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A basis, (direction, column), of the moves that leave alone every row whose side is 0."""
    lengths = np.linalg.norm(x, axis=0)
    held = np.vstack([x[sides == 0] / lengths, np.zeros((x.shape[1], x.shape[1]))])
    _, values, vectors = np.linalg.svd(np.linalg.qr(held, mode="r"))
    return vectors[values < 1e-11] / lengths


def rays(x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The edges, (ray, column), of the cone of moves that take each row only towards its side.

    They are those that reach farthest up and down in each coefficient. Each moves the predictor by at most 1.
    """
    basis = free_directions(x, sides)
    if not len(basis):
        return basis
    from scipy import optimize

    margins = sides[:, None] * x @ basis.T
    margins = np.unique(margins[np.abs(margins).max(1) > 1e-10].round(12), axis=0)
    limits = np.append(np.zeros(len(margins)), 1.0)
    lengths, found = np.linalg.norm(x, axis=0), {}
    for aim in np.vstack([(basis * lengths).T, -(basis * lengths).T]):
        if np.abs(aim).max() > ZERO:
            best = optimize.linprog(-aim, np.vstack([-margins, margins.sum(0)]), limits, bounds=(None, None))
            if best.status == 0 and (reach := margins @ best.x).max() > ZERO:
                ray = best.x @ basis / reach.max()
                size = np.abs(ray * lengths)
                found[(reach > ZERO * reach.max()).tobytes()] = ray * (size > ZERO * size.max())
    return np.array(list(found.values())).reshape(-1, x.shape[1])


def separated(columns: Sequence[str], what: str = "classes") -> str:
    return (
        f"The {what} are separated by {listing(columns, 8)}: the farther those coefficients go one way, the better "
        "the fit, so the data put no bound on that side."
    )


def separation_warning(columns: Sequence[str], what: str = "classes") -> str:
    return (
        f"{separated(columns, what)} A group with no events does this too. Read such an effect as 'at least this "
        "large', from the closed end of its interval."
    )


def few_events(events: float, coefficients: int) -> str | None:
    if events >= FEW_EVENTS * coefficients:
        return None
    return f"Events are few: {events:.0f} for {coefficients} coefficient{'s' * (coefficients != 1)}."


def too_large(rows: int, coefficients: int) -> str | None:
    if rows * coefficients**2 <= MOST_WORK:
        return None
    return f"On {rows:,} rows and {coefficients:,} coefficients, EFI would take much longer to give the same answer."


def far_from_normal(name: str, gap: float) -> str | None:
    return f"The data say little about {name}, whose distribution is far from normal." if gap > LOPSIDED else None
