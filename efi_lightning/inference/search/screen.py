"""A wider search for the pilot, for means with a narrow basin: a peak's place, a break point or a period.

Least squares finds such a basin only from inside it. So thousands of guesses get one cheap look each, with the
parameters that enter linearly solved for, and least squares goes on from the most promising.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.inference.search.descent import descend, masked_step
from efi_lightning.inference.search.guesses import Guesser
from efi_lightning.inference.search.objectives import Squares
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.starts import Search, starting_points

GUESSES = 2048  # the most in a round. Each is only scored, on a few rows, so they can be many
PROMISING = 8  # guesses of each broad kind that go on to a full descent, which is the dear part
ROUNDS = 14  # the most. A round may find only one more term, and the search stops sooner once it is idle
SCREEN_ROWS = 400  # on which guesses are scored: fewer are quicker, but may miss a narrow peak
PEAKS = 4  # of each periodogram
FEWEST_TURNS = 8  # in the fitted values along 64 frequencies, for a parameter to count as one


def least_squares(
    equation: GeneratingEquation, x: Tensor, y: Tensor, start: Mapping[str, float]
) -> tuple[Tensor, Tensor]:
    """The whole search, for any law: its ends as free values, the user's first, and their sums of squares."""
    starts, region = equation.constrain(starting_points(equation, x, y, start)), Region.of(equation)
    search = Search(Squares(equation, x, y), region, starts, torch.zeros(len(equation.names), dtype=torch.bool))
    ends, losses = widen(search, *search.run(starts), region)
    return equation.unconstrain(ends), len(y) * (2 * losses / len(y)).exp()


def widen(search: Search, ends: Tensor, losses: Tensor, wanted: Region) -> tuple[Tensor, Tensor]:
    """The ends of least squares and their losses, followed by those of a wider search of the `wanted` region."""
    curved = int(search.curved.sum())
    if not curved or not (search.squares.x.std(-1) > 0).any() or not losses.isfinite().any():
        return ends, losses
    few, idle, scanned = search.squares.some_rows(SCREEN_ROWS), 0, math.inf
    guesser = Guesser(search, wanted, ends[int(losses.argmin())])
    for _ in range(ROUNDS):
        inside = wanted.holds(ends) & losses.isfinite()
        place = int((losses.masked_fill(~inside, math.inf) if inside.any() else losses).argmin())
        before, best = float(losses[place]), ends[place]
        vague = _vague(search.squares, best) & search.curved
        guesses, kinds = guesser.around(best, vague, min(GUESSES, 64 * 4**curved))
        points, scores = search.look(few, guesses)
        order = scores.argsort(stable=True)
        promising = [points[order[kinds[order] == kind][: 2 if kind >= 0 else PROMISING]] for kind in kinds.unique()]
        if before < scanned - 0.5:
            promising += _frequencies(search, few, guesser.x, best, wanted)
            scanned = before
        more, theirs = search.run(torch.cat(promising), before)
        ends, losses = torch.cat([ends, more]), torch.cat([losses, theirs])
        # After a gain, or while a term is astray, the next round can keep one peak and look for another.
        if not ((theirs < before - 0.5) & wanted.holds(more)).any():
            idle += 1
            if idle >= min(curved, 6 if _patterned(search.squares, best) else 3 if vague.any() else 1):
                break
    return ends, losses


def _patterned(squares: Squares, point: Tensor) -> bool:
    """Whether neighbours along some column err alike, as they do at a poor local fit."""
    residual = (squares.y - squares.linearise(point[None])[0][0])[squares.x.argsort(dim=-1)]
    likeness = (residual[:, 1:] * residual[:, :-1]).sum(-1) / residual.square().sum(-1)
    return bool((likeness > 2 / math.sqrt(len(squares.y))).any())


def _vague(squares: Squares, point: Tensor) -> Tensor:
    """The parameters whose standard errors are over a third of their values, as in a term that has strayed."""
    local = squares(point[None], torch.arange(1))
    variances = torch.linalg.inv_ex(local.gram[0] + 1e-12 * torch.eye(len(point))).inverse.diagonal()
    return ~(3 * variances.sqrt() * local.unit[0] < point.abs())


def _frequencies(search: Search, few: Squares, x: np.ndarray, best: Tensor, wanted: Region) -> list[Tensor]:
    """Starts at the peaks of a periodogram, for each parameter that acts as a frequency or as a period."""
    starts = []
    probe, base = few.some_rows(8), best.masked_fill(search.linear, 1.0)
    for column in x:
        levels = np.unique(column)
        if len(levels) < 3:  # A factor's column, along which nothing can be seen to turn.
            continue
        span = levels[-1] - levels[0]
        highest = min(span / np.median(np.diff(levels)), 4 * len(levels))
        angular = torch.arange(1, 2 * highest + 1, dtype=torch.float64) * math.pi / (2 * span)
        for index in (search.curved & ~search.jumping).nonzero()[:, 0].tolist():
            for values in (angular, angular / math.tau, math.tau / angular, 1 / angular):
                points = base.repeat(len(values), 1)
                points[:, index] = values
                if _oscillates(probe, points[:64]):
                    inside = (values >= wanted.low[index]) & (values <= wanted.high[index])
                    starts += [_peaks(search, few, points[inside], index)] if inside.any() else []
    return starts


def _oscillates(probe: Squares, points: Tensor) -> bool:
    value = probe.equation(probe.x, probe.latent.expand(len(points), -1), points[:, None])
    change = value.diff(dim=0)
    change = change * (change.abs() > 1e-9 * value[1:].abs())
    return bool(((change[1:] * change[:-1] < 0).sum(0) >= min(FEWEST_TURNS, len(points) // 4)).any())


def _peaks(search: Search, few: Squares, points: Tensor, index: int) -> Tensor:
    held = torch.arange(points.shape[-1]) == index
    points = search.look(few, points)[0]
    # What a step in all the other parameters would leave, so that a wrong phase does not hide a right frequency.
    local = few(points, torch.arange(len(points)))
    explained = (masked_step(local, ~held.expand_as(points), 1e-9) * local.pull).sum(-1) / len(few.y)
    scores = (local.loss + len(few.y) / 2 * (1 - explained).clamp(min=1e-12).log()).nan_to_num(math.inf, math.inf)
    around = torch.nn.functional.pad(scores, (1, 1), value=math.inf)
    scores = scores.masked_fill((scores > around[2:]) | (scores > around[:-2]), math.inf)
    chosen = points[scores.argsort(stable=True)[:PEAKS]]
    others = ~search.linear & ~search.unseen & ~held
    return descend(few, chosen, search.region, search.linear, held, 6 if others.any() else 0, 1e-2, 1e-3).points
