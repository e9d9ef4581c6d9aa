"""Levenberg–Marquardt for a batch of points, made to follow ridges that run over many orders of magnitude.

SciPy would take the points one by one. As a batch, dozens of them cost about as much as one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.inference.search.objectives import Local, Objective
from efi_lightning.inference.search.region import Region

RIDGE = 1e-14  # on a unit diagonal: just above rounding error, so that a singular system still solves
ADD, DIVIDE, MULTIPLY = range(3)  # the ways in which `_moved` takes a step
LARGEST_FACTOR = 10.0  # by which a `DIVIDE` step may change a parameter: one decade at a time


class Descent(NamedTuple):
    """Where each point ended, and the objective there."""

    points: Tensor
    local: Local


def masked_step(local: Local, moving: Tensor, damping: Tensor | float = RIDGE) -> Tensor:
    """The Gauss–Newton step, in `local.unit`, of the parameters that are `moving`, (point, parameter)."""
    mask = moving.double()
    matrix = local.gram * (mask[:, None] * mask[..., None]) + torch.diag_embed(1 - mask + damping)
    return solve(matrix, local.pull * mask).nan_to_num_(0.0, 0.0, 0.0)


def descend(
    objective: Objective,
    starts: Tensor,
    region: Region,
    linear: Tensor,
    held: Tensor | None = None,
    sweeps: int = 60,
    tolerance: float = 1e-6,
    damping: float = 1e-10,
    hopeless: Callable[[int, Tensor], Tensor] | None = None,
) -> Descent:
    """Minimise from each start, (point, parameter), until a step promises less than `tolerance`.

    Args:
        linear: (parameter,): those that are not damped, and are solved for again after a step that disappoints.
        held: (point, parameter): those that stay where they are.
        damping: At the first step, as a share of the curvature's diagonal.
        hopeless: From the sweep's number and the losses, the points to give up.
    """

    def evaluate(trial: Tensor, at: Tensor) -> Local:
        found = objective(trial, at)
        found.loss.masked_fill_(~region.holds(trial), math.inf)
        return found

    def correct(trial: Tensor, found: Local, at: Tensor, wanted: Tensor) -> None:
        (some,) = (wanted & linear.any()).nonzero(as_tuple=True)
        if len(some):
            near = found.at(some)
            again = region.clamp(trial[some] + masked_step(near, linear & free[at[some]]) * near.unit)
            there = evaluate(again, at[some])
            better = there.loss < near.loss
            trial[some[better]] = again[better]
            found.put(some[better], there.at(better))

    points, at = starts.clone(), torch.arange(len(starts))
    free = torch.ones_like(points, dtype=torch.bool) if held is None else ~held.expand_as(points)
    local = evaluate(points, at)
    correct(points, local, at, local.pull[:, linear].square().sum(-1) > 1)
    dampings, ways = torch.full_like(local.loss, damping), torch.full_like(at, DIVIDE)
    refused, gains = torch.zeros_like(at), torch.full_like(dampings, math.inf)
    at = at[local.loss.isfinite()]
    for sweep in range(sweeps):
        if hopeless is not None:
            at = at[~hopeless(sweep, local.loss)[at]]
        if not len(at):
            break
        here = local.at(at)
        step = _step(here, points[at], region, free[at], dampings[at, None] * ~linear + RIDGE)
        gain = (step * here.pull).sum(-1) / 2
        # The damping that would halve this step.
        halving = 2 * gain / (step.square() * ~linear).sum(-1).clamp(min=1e-300)
        rest = ~(gain >= tolerance) & ((dampings[at] < halving / 2) | (dampings[at] <= 1e-10) | (refused[at] > 2))
        at, step, gain, halving = (part[~rest] for part in (at, step * here.unit, gain, halving))
        if not len(at):
            break
        # How many times its own size a step would move a parameter that is not near zero.
        sized = ~linear & (points[at].abs() > local.unit[at])
        excess = (step / points[at]).abs().masked_fill(~sized, 0.0).amax(-1).clamp(1, 1e8)
        trial = _moved(points[at], step, ways[at], region)
        found, before = evaluate(trial, at), local.loss[at]
        correct(trial, found, at, ~(before - found.loss > gain / 2))
        better, good = found.loss < before, before - found.loss > gain / 2
        points[at[better]] = trial[better]
        local.put(at[better], found.at(better))
        raised = torch.maximum(2 * dampings[at], (halving * excess).clamp(max=1e6))
        # Towards an edge the promise stays large while the gains dwindle.
        won = before - found.loss
        dwindled = better & (won < tolerance) & (won < gains[at]) & (gains[at] < 10 * tolerance)
        gains[at] = torch.where(better, won, gains[at])
        poor = ~better | ((won < gain / 10) & (won < 1e3 * tolerance))
        dampings[at] = torch.where(good, dampings[at] / 8, torch.where(poor, raised, dampings[at])).clamp(max=1e12)
        ways[at] = (ways[at] + ~good) % 3
        refused[at] = (refused[at] + 1) * ~better
        at = at[~(dwindled & good)]
    return Descent(points, local)


def _step(local: Local, points: Tensor, region: Region, free: Tensor, damping: Tensor) -> Tensor:
    """A parameter that is at the side of the box, and would leave it, is held."""
    step = masked_step(local, free, damping)
    for _ in range(2):
        leaving = ((points <= region.low) & (step < 0)) | ((points >= region.high) & (step > 0))
        some = leaving.any(-1)
        if not some.any():
            break
        free = free & ~leaving
        step[some] = masked_step(local.at(some), free[some], damping[some])
    return step


def _moved(points: Tensor, step: Tensor, ways: Tensor, region: Region) -> Tensor:
    """The points after a step that is taken in one of three ways, which agree while it is small.

    A ridge is straight in the parameters themselves, or in their reciprocals (as when a·b is known), or in their logs
    (as in a·exp(b·year)). Each point keeps to one way for as long as it does well.
    """
    added = (ways == ADD)[:, None]
    room = (torch.where(step > 0, region.high, region.low) - points) / step
    room = room.masked_fill(~(room > 0) | (~added & (step * points < 0)), 1.0)
    step = step * (room.amin(-1, keepdim=True) * (1 + 1e-9)).clamp(max=1)
    ratio = step / points
    capped = ratio.clamp(1 - LARGEST_FACTOR, LARGEST_FACTOR - 1)
    factor = torch.where((ways == DIVIDE)[:, None], (1 + capped.abs()) ** capped.sign(), ratio.clamp(-30, 30).exp())
    # A step many times a parameter's size says that its size means nothing.
    plain = added | ~(ratio.abs() > 0.05) | ~(ratio.abs() < 1e4)
    return region.clamp(torch.where(plain, points + step, points * factor))
