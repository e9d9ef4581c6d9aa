"""The tails of a set of draws, against those of the profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.inference.search.edges import Piece

# The tail chances that are matched: those of the usual intervals, from 99% to 60%.
TAILS = (0.005, 0.0125, 0.025, 0.05, 0.1, 0.2)
FEWEST_DRAWS = 8  # in a tail that is to be reweighted
LARGEST_TAIL = 0.4  # nearer the middle, a fit at the edge gives the profile no tail to speak of
LARGEST_WEIGHT = 6.0  # of a draw: a larger one would match the tails better, and cost more effective size
RAKING_SWEEPS = 12  # of raking. Each tail that is matched upsets the others, so it takes several


@dataclass
class Cut:
    """The draws that lie `beyond` some value of one parameter, and the `tail` that the profile puts there."""

    index: int
    side: int
    beyond: Tensor
    at_edge: bool
    tail: float


def cuts_of(pieces: list[Piece], draws: Tensor, farther: Tensor, tails: Sequence[float]) -> list[Cut]:
    """At these quantiles of each parameter that moves the median, outermost first. Draws are (draw, parameter)."""
    surface, ranks = pieces[0].profile.surface, draws.argsort(0)
    ends = {(end.index, end.side): end for piece in pieces for end in piece.ends}
    # At the edge a parameter that goes on growing, or vanishing, is at the end of its own range.
    moving = (farther - draws).abs() > 0.5 * draws.abs()
    cuts, starts = [], []
    for path in (path for path in pieces[0].profile.paths if not surface.unseen[path.index]):
        index, points = path.index, torch.stack(path.points)
        values, edge = path.side * draws[:, index], moving[:, index] & (path.side * (farther - draws)[:, index] > 0)
        if end := ends.get((index, path.side)):
            edge = edge | (end.depth(draws) >= end.depth(end.near))
        for tail in tails:
            place = ranks[round((0.5 + path.side * (0.5 - tail)) * (len(draws) - 1)), index]
            at_edge = bool(edge[place])
            beyond = (values >= values[place]) | (edge & at_edge & (values * values[place] > 0))
            nearest = points[(points[:, index] - draws[place, index]).abs().argmin()].clone()
            nearest[index] = draws[place, index]
            cuts.append(Cut(index, path.side, beyond, at_edge, 0.0))
            starts += [draws[place], nearest]
    if cuts:
        held = torch.eye(draws.shape[-1], dtype=torch.bool)[[cut.index for cut in cuts]].repeat_interleave(2, 0)
        fits = [piece.profile.surface.minimise(torch.stack(starts), held, 20)[1].loss.view(-1, 2) for piece in pieces]
        drops = torch.cat(fits, dim=1).amin(-1) - min(piece.profile.loss for piece in pieces)
        for cut, drop in zip(cuts, drops.tolist(), strict=True):
            cut.tail = float(special.ndtr(-surface.score(drop)))
    return cuts


def calibrated(piece: Piece, draws: Tensor, farther: Tensor, rng: np.random.Generator) -> Tensor:
    """As many draws again, resampled so that each parameter's tails are those of its profile, by raking.

    Copies of a draw stay side by side, so the effective sample size shows what the resampling has cost.
    """
    tails = [tail for tail in TAILS if tail * len(draws) >= FEWEST_DRAWS]
    cuts = [cut for cut in cuts_of([piece], draws, farther, tails) if cut.tail < LARGEST_TAIL]
    margins = []
    for index, side in sorted({(cut.index, cut.side) for cut in cuts}):
        own = [cut for cut in cuts if (cut.index, cut.side) == (index, side)]
        own = [cut for cut in own if cut.at_edge][-1:] + [cut for cut in own if not cut.at_edge]
        levels = np.maximum.accumulate([0.0, *(cut.tail for cut in own), 1.0])
        margins.append((sum(~cut.beyond.numpy() for cut in own), np.diff(levels)))
    weights = np.ones(len(draws))
    for _ in range(RAKING_SWEEPS):
        for bins, shares in margins:
            weights *= (shares * len(draws) / np.bincount(bins, weights, len(shares)).clip(1e-9))[bins]
            weights = weights.clip(1 / LARGEST_WEIGHT**2, LARGEST_WEIGHT)
    marks = (np.arange(len(draws)) + rng.random()) / len(draws) * weights.sum()
    return draws[np.searchsorted(weights.cumsum(), marks).clip(max=len(draws) - 1)]
