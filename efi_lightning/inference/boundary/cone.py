"""Separation: the cone of moves along which no row's fit gets worse, and the ends that it leaves open.

Jeffreys' density stays proper there and gives the closed end of each interval. Its far end rests on no data, so it
is reported as open. Where several continuous columns separate at once, the density runs out along thin spikes that no
sampler follows. They are cut off, which moves the closed end a little towards no effect.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.boundary.openings import EDGE_DISTANCES, Edge

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

ZERO = 1e-7  # relative: what the linear programme leaves of a margin that is 0
OUTWARD_SHARE = 0.26  # of the draws, that go out along each way: enough to open an interval of 50%
LEAST_DIMENSION = 3  # of a piece that is cut
CUT_REACH = 3.0  # of the cut, as a multiple of the mode's margins
SMALL_PROGRAMME = 2e5  # cells of a linear programme that is quick even if it is dense
SAMPLED = 2000  # rows, and 25 for each column, that are looked at first


@dataclass
class Piece:
    """A part of the cone that is independent of the rest, such as one group with no events.

    Attributes:
        axes: (axis, parameter): the margins of some separated rows, which serve as coordinates.
        moves: (axis, parameter): each raises one coordinate by 1, and moves no row that is not separated.
        walls: (wall, axis): the margins of all its rows.
        inside: (axis,): a point at which they are all positive.
    """

    axes: np.ndarray
    moves: np.ndarray
    walls: np.ndarray
    inside: np.ndarray

    @property
    def spiky(self) -> bool:
        return len(self.axes) >= LEAST_DIMENSION and len(self.walls) > 2 * len(self.axes)

    def edge(self, unit: float) -> Edge:
        size, triangle = self.axes.shape[1], np.linalg.qr(self.walls, mode="r")

        def outwards(draws: np.ndarray) -> np.ndarray:
            place = draws[..., :size] @ self.axes.T
            return place[..., 0] if len(self.axes) == 1 else np.square(place @ np.transpose(triangle)).sum(-1)

        def move(draws: np.ndarray, which: int, rng: np.random.Generator) -> np.ndarray:
            # Unequal distances leave the difference of two such groups open at both ends.
            way = rng.uniform(1, 2, (len(draws), 1)) * (unit if len(self.axes) == 1 else 1.0)
            if len(self.axes) > 1:
                # Each draw goes out along its own direction, turned just enough to lie in the cone.
                own = draws[:, :size] @ self.axes.T
                outside = (-(own @ self.walls.T) / (self.walls @ self.inside)).max(1, keepdims=True).clip(min=0)
                way = way * (own + 1.01 * outside * self.inside)
            return draws + EDGE_DISTANCES[which] * np.pad(way @ self.moves, ((0, 0), (0, draws.shape[1] - size)))

        return Edge(OUTWARD_SHARE, outwards, move)


@dataclass
class Cone:
    """The directions in which the likelihood never falls. `used` says which parameters to name as the cause."""

    pieces: list[Piece]
    used: np.ndarray

    def edges(self, unit: float = 1.0) -> list[Edge]:
        """`unit` is the size of the noise that a margin is measured against."""
        return [piece.edge(unit) for piece in self.pieces]

    @property
    def moves(self) -> np.ndarray:
        """The moves of all the pieces, (axis, parameter)."""
        return np.vstack([piece.moves for piece in self.pieces])

    def cut(self, mode: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The log of a factor that cuts off any spikes, from the reported parameters. `mode` has those at the mode."""
        if not (walls := [piece.walls @ piece.axes for piece in self.pieces if piece.spiky]):
            return None
        triangle = torch.as_tensor(np.linalg.qr(np.vstack(walls), mode="r"))

        def squared_margins(values: Tensor) -> Tensor:
            return (values[..., : triangle.shape[1]] @ triangle.T).square().sum(-1)

        reach = CUT_REACH**2 * squared_margins(mode)
        return lambda values: (squared_margins(values) / reach).square() / -2


def find_cone(margins: "np.ndarray | sparray") -> Cone | None:
    """The moves d with `margins @ d ≥ 0`, or None if they all leave every margin as it is."""
    from scipy import sparse

    margins = sparse.csr_array(margins)
    change = _conditioning(margins)
    scaled = margins @ sparse.csr_array(change)
    # A row that is held in place by a sample of the others is held by them all, so the sample leaves few moves to try.
    step = max(1, margins.shape[0] // (SAMPLED + 25 * margins.shape[1]))
    some = scaled if step == 1 else scaled[np.random.default_rng(0).permutation(margins.shape[0])[::step]]
    separated, inside = _separated_rows(some)
    if not separated.any() and step == 1:
        return None
    basis = _null_space(some[~separated])
    if step > 1 and basis.size:
        reduced = _cleaned(scaled @ basis, 1.0)
        reduced = np.unique(reduced[reduced.any(1)].round(12), axis=0)
        separated, inside = _separated_rows(sparse.csr_array(reduced))
        if not separated.any():
            return None
        basis, inside = basis @ _null_space(sparse.csr_array(reduced[~separated])), basis @ inside
    if not basis.size:
        return None
    lengths = np.sqrt(margins.power(2).sum(0))
    pieces = _pieces(margins, _cleaned(scaled @ basis, 1.0), change @ basis, inside @ basis, lengths)
    used = np.zeros(len(lengths), dtype=bool)
    for piece in pieces:
        used |= _causes(piece, lengths)
    return Cone(pieces, used)


def _conditioning(margins: "csr_array") -> np.ndarray:
    """A change of the parameters that gives columns of unit size, with the dense ones orthogonal."""
    rows, size = margins.shape
    change = np.diag(np.sqrt(rows / margins.power(2).sum(0)))
    dense = np.flatnonzero(((margins != 0).sum(0) > 0.3 * rows) | (rows * size < SMALL_PROGRAMME))
    if len(dense):
        change[np.ix_(dense, dense)] = np.linalg.inv(np.linalg.qr(margins[:, dense].toarray(), mode="r")) * rows**0.5
    return change


def _separated_rows(margins: "csr_array") -> tuple[np.ndarray, np.ndarray]:
    """Which rows some move of the cone improves, and a move that improves them all."""
    from scipy import optimize, sparse

    count, size = margins.shape
    # By duality: a row is held in place if it has weight in some sum of the rows, with no negative weight, that is 0.
    sums = sparse.hstack([margins.T, margins.T])
    ranges = np.repeat([[0, 1], [0, np.inf]], count, axis=0)
    best = optimize.linprog(np.repeat([-1.0, 0.0], count), A_eq=sums, b_eq=np.zeros(size), bounds=ranges)
    if best.status != 0:
        return np.zeros(count, dtype=bool), np.zeros(size)
    return best.x[:count] < 0.5, -best.eqlin.marginals


def _null_space(margins: "csr_array") -> np.ndarray:
    """An orthonormal basis of the moves that change no margin, (parameter, direction)."""
    values, vectors = np.linalg.eigh((margins.T @ margins).toarray())
    return vectors[:, values <= 1e-13 * max(values[-1], 1.0)]


def _cleaned(values: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    return values * (np.abs(values) > ZERO * scale)


def _pieces(
    margins: "csr_array", walls: np.ndarray, moves: np.ndarray, inside: np.ndarray, lengths: np.ndarray
) -> list[Piece]:
    """From each row's margin along `moves`, (parameter, direction), and a point inside the cone."""
    from scipy.sparse.csgraph import connected_components

    rows = np.flatnonzero(walls.any(1))
    rows = rows[np.unique(walls[rows].round(9), axis=0, return_index=True)[1]]
    # A margin that is the sum of two others is larger than both, so the smallest are taken as the axes.
    rows = rows[(walls[rows] @ inside).argsort(stable=True)]
    chosen = rows[_first_independent(walls[rows])]
    inverse = np.linalg.pinv(walls[chosen])
    places = walls[rows] @ inverse
    places = _cleaned(places, np.abs(places).max(1, keepdims=True))
    moves = (moves @ inverse).T * lengths
    moves = _cleaned(moves, np.abs(moves).max(1, keepdims=True)) / lengths
    axes, inside, touched = margins[chosen].toarray(), walls[chosen] @ inside, (places != 0).astype(float)
    count, labels = connected_components(touched.T @ touched)
    pieces = []
    for own in (np.flatnonzero(labels == label) for label in range(count)):
        part = places[places[:, own].any(1)][:, own]
        if (part >= 0).all():  # Each axis can go out by itself.
            pieces += [Piece(axes[[at]], moves[[at]], np.ones((1, 1)), np.ones(1)) for at in own]
        else:
            pieces.append(Piece(axes[own], moves[own], part, inside[own]))
    return pieces


def _first_independent(rows: np.ndarray) -> list[int]:
    left, chosen = rows / np.linalg.norm(rows, axis=1, keepdims=True), []
    for _ in range(rows.shape[1]):
        lengths = np.linalg.norm(left, axis=1)
        if lengths.max() < ZERO:
            break
        chosen.append(int((lengths > 1e-3 * lengths.max()).argmax()))
        unit = left[chosen[-1]] / lengths[chosen[-1]]
        left = left - np.outer(left @ unit, unit)
    return chosen


def _causes(piece: Piece, lengths: np.ndarray) -> np.ndarray:
    """The parameters of a sparse move within the piece."""
    moved = np.asarray(piece.moves.any(0))
    if len(piece.axes) == 1 or moved.sum() > len(piece.axes):
        return moved
    sparse = _sparse_direction(piece.walls @ piece.axes[:, moved] / lengths[moved])
    moved[moved] = True if sparse is None else sparse
    return moved


def _sparse_direction(margins: "np.ndarray | sparray") -> np.ndarray | None:
    """Which columns take part in a sparse d with `margins @ d ≥ 0`, and not all 0. None if there is no such d."""
    from scipy import optimize, sparse

    margins = sparse.csr_array(margins)
    bounds = sparse.vstack([margins, sparse.csr_array(margins.sum(0).reshape(1, -1))])
    limits = np.zeros(bounds.shape[0])
    limits[-1] = -margins.shape[0]
    result = optimize.linprog(np.ones(2 * bounds.shape[1]), A_ub=sparse.hstack([-bounds, bounds]), b_ub=limits)
    return result.x.reshape(2, -1).max(0) > 1e-6 * result.x.max() if result.status == 0 else None
