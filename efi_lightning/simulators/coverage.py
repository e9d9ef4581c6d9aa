"""The coverage of a fit's intervals, measured on fresh tables from the real simulator, and its repair."""

from dataclasses import dataclass

import numpy as np
import torch

from efi_lightning.simulators.bank import Bank
from efi_lightning.simulators.budget import Plan
from efi_lightning.simulators.learnt import Arrays, LearntInverse, even_noise

LEVEL = 0.95
PLACES = ("lower", "estimate", "upper")
# If the law is right, the truth is as likely to take any rank among 79 draws, so it lies between the second and the
# second last in exactly 95% of tables.
_DRAWS, _RANKS = 79, [1, 39, 77]
_PLACE_DRAWS = 2048
_TAIL = (0.01, 0.06)  # The draws between these levels, from each end, are averaged to give a point towards that end.
# Simulators often fail at a limit itself, such as a spread of 0. So those points go only this share of the way, and
# every point keeps this many of the region's sds from a limit.
_TOWARDS, _INSIDE = 0.95, 0.01
_STRETCHES, _MOST_REPAIRS = np.linspace(1, 2, 101), 2
# Standard errors by which coverage may fall short, over the three places and at any one. A needless repair costs a
# few percent of width, so a repair comes sooner than a refusal to trust.
_REPAIRED, _REFUSED = (2.0, 3.0), (3.0, 4.0)
_FEWEST = 10  # finite tables at a place, without which it is not measured


@dataclass(frozen=True)
class Coverage:
    """`covered` and `tables` are counts, (place, parameter). Each parameter has its own two ends."""

    covered: np.ndarray
    tables: np.ndarray

    @property
    def pooled(self) -> np.ndarray:
        return self.covered.sum(0) / np.maximum(self.tables.sum(0), 1)

    @property
    def by_place(self) -> np.ndarray:
        return np.where(self.tables >= _FEWEST, self.covered / np.maximum(self.tables, 1), np.nan)

    def short(self, errors: tuple[float, float] = _REFUSED) -> np.ndarray:
        """(parameter,): whether the coverage is below the level by more than chance explains."""
        pooled = _shortfall(self.covered.sum(0), self.tables.sum(0))
        return (pooled > errors[0]) | (_shortfall(self.covered, self.tables) > errors[1]).any(0)


def _shortfall(covered: np.ndarray, tables: np.ndarray) -> np.ndarray:
    return (LEVEL * tables - covered - 0.5) / np.sqrt(np.maximum(tables, 1) * LEVEL * (1 - LEVEL))


def places(learnt: LearntInverse, middle: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Coordinates, (1 + 2 × parameter, parameter): the estimate, each lower end, and each upper end."""
    first, last = (int(level * len(draws)) for level in _TAIL)
    order = np.argsort(draws, axis=0, kind="stable")
    ends = [draws[ranked[first:last]].mean(0) for ranked in (order, order[::-1])]
    margin = _INSIDE * learnt.frame.sd
    low, high = learnt.space.box
    return (middle + _TOWARDS * (np.vstack([middle, *ends]) - middle)).clip(low + margin, high - margin)


def calibrate(learnt: LearntInverse, bank: Bank, plan: Plan, seed: int) -> tuple[Coverage, Arrays]:
    """Measure, and while that shows a shortfall, stretch `learnt` and measure again on other tables.

    Gives the last measurement, and what the first saw of the tables at the estimate.
    """
    checks: list[Arrays] = []
    observed, u = learnt.estimates(bank.observed), even_noise(_PLACE_DRAWS, len(learnt.space.names), seed)[None]
    # The draw for no noise stands for the estimate. Unlike the parameters' medians, it keeps to a curved ridge.
    (draws,), ((middle,),) = learnt.solve(observed, u), learnt.solve(observed, 0 * u[:, :1])
    while True:
        name = f"check {len(checks) + 1}"
        points = places(learnt, middle, learnt.repaired(draws))
        checks.append(bank.once(name, lambda: _check(name, learnt, points, bank, plan, [seed, len(checks)])))  # noqa: B023
        counts = [_counted(checks[-1:], parameter, *sides) for parameter, sides in enumerate(learnt.stretch.T)]
        coverage = Coverage(*np.moveaxis(np.array(counts), 0, -1))
        short = coverage.short(_REPAIRED)
        if not short.any() or len(checks) > _MOST_REPAIRS or not bank.affords(plan.check):
            return coverage, checks[0]
        needed = np.array([_needed(checks, parameter, sides) for parameter, sides in enumerate(learnt.stretch.T)])
        stretch = np.where(short, needed.T, learnt.stretch)
        if (stretch == learnt.stretch).all():
            return coverage, checks[0]
        learnt.stretch = stretch


def _check(name: str, learnt: LearntInverse, points: np.ndarray, bank: Bank, plan: Plan, seed: list[int]) -> Arrays:
    """For each finite table, its `place`, and the stretch that its intervals need to cover, negative below: `reach`."""
    place = np.repeat(np.arange(len(points)), [plan.centre] + [plan.end] * (len(points) - 1))
    count = points.shape[1]
    values, finite = bank.map(
        name, learnt.space.values(points[place]), lambda seen: torch.cat([learnt.estimates(seen), seen.statistics], 1)
    )
    place, estimates = place[finite], values[:, :count]
    u = np.random.default_rng([*seed, 7]).standard_normal((len(place), _DRAWS, count), np.float32)
    solved = learnt.solve(estimates, torch.from_numpy(u)) if len(place) else u
    low, middle, high = np.sort(solved, axis=1)[:, _RANKS].swapaxes(0, 1)
    gaps = points[place] - middle
    reach = gaps / np.maximum(np.where(gaps < 0, middle - low, high - middle), 1e-300)
    return {"place": place, "reach": reach, "statistics": values[place == 0, count:].numpy(), "points": points}


def _counted(checks: list[Arrays], parameter: int, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """The tables that these stretches cover, (place, ...), and all the tables, (place,)."""
    place, reach = (np.concatenate([check[key] for check in checks]) for key in ("place", "reach"))
    own = [np.sort(reach[place == one, parameter]) for one in (1 + parameter, 0, 1 + reach.shape[1] + parameter)]
    covered = [np.searchsorted(values, upper, "right") - np.searchsorted(values, -lower) for values in own]
    return np.array(covered), np.array([len(values) for values in own])


def _needed(checks: list[Arrays], parameter: int, now: np.ndarray) -> np.ndarray:
    """The least stretch that gives the level over all three places, and within a point of it at each."""
    lower, upper = (grid.ravel() for grid in np.meshgrid(*(_STRETCHES[side <= _STRETCHES] for side in now)))
    covered, tables = _counted(checks, parameter, lower, upper)
    missing = np.maximum((LEVEL - 0.01) * tables[:, None] - covered, 0).sum(0)
    missing += np.maximum(LEVEL * tables.sum() - covered.sum(0), 0)
    best = np.lexsort([lower + upper, missing])[0]
    return np.array([lower[best], upper[best]])
