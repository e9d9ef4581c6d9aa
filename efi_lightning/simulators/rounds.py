"""Learning the inverse in rounds: short ones that find the region, and then a long one within it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.inverse.prior import Prior
from efi_lightning.simulators.bank import Bank
from efi_lightning.simulators.budget import Plan
from efi_lightning.simulators.equation import NEAR, Equation
from efi_lightning.simulators.estimator import Architecture
from efi_lightning.simulators.frame import Frame
from efi_lightning.simulators.layers import Learner
from efi_lightning.simulators.learnt import (
    Arrays,
    LearntInverse,
    even_noise,
    new_estimator,
    noise_floor,
    weights_of,
)
from efi_lightning.simulators.lesson import Lesson
from efi_lightning.simulators.region import MOST_OUTSIDE, Region
from efi_lightning.simulators.space import Space

Teach = Callable[[str, Learner, Sequence[Tensor], Lesson], None]
"""Trains a network in place. The text names the step."""

_MOST_SEARCHES, _MOST_LONG_ROUNDS, _MOST_BLOCKS = 20, 3, 300
# A region is found when the next would be less than this many times narrower. A long round must promise more.
_NARROWING, _LONG_NARROWING = 1.6, 2.0
_LOST = 0.5  # With more of the draws outside the region, they say no more than which way to look.
_GROWING = 1.2  # A region that grows by less has filled the limits.
_REGION_DRAWS = 1024
_LEAST_FINITE = 100  # tables, to train on
_VALUES_A_BATCH, _BATCHES = 6400, (64, 128)  # Fewer tables would standardise the means over rows too roughly.
_EQUATION_BATCH, _EQUATION_RATE = 512, 0.005


@dataclass
class Rounds:
    """Each step follows from the seed and the steps before it, and the journal keeps those that are done."""

    bank: Bank
    space: Space
    plan: Plan
    architecture: Architecture
    prior: Prior | None
    teach: Teach
    seed: int
    made: int = field(default=0, init=False)
    _may_be_elsewhere: bool = field(default=True, init=False)

    def learn(self, region: Region) -> LearntInverse:
        plan, learnt = self.plan, None
        for _ in range(_MOST_SEARCHES):
            learnt = self._round(region, learnt, long=False)
            region, found = self._next(learnt, _NARROWING)
            if found or not self.bank.affords(plan.search + plan.last_round + plan.check):
                break
        settled, before, self.space = self.made < _MOST_SEARCHES, self.space, self.space.straightened(region.centres)
        if (self.space.unit != before.unit).any():
            region = region.moved(lambda points: self.space.coordinates(before.values(points)))
        for _ in range(_MOST_LONG_ROUNDS):
            learnt = self._round(region.fringed(), learnt, long=True)
            region, found = self._next(learnt, _LONG_NARROWING)
            if found or not settled or not self.bank.affords(plan.last_round + plan.check):
                break
        assert learnt is not None
        return learnt

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.made, purpose])

    def _next(self, learnt: LearntInverse, narrowing: float) -> tuple[Region, bool]:
        """The region round the observed table's draws, and whether the one that was trained on would do."""
        u = even_noise(_REGION_DRAWS, len(self.space.names), self.seed)
        (draws,) = learnt.solve(learnt.estimates(self.bank.observed), u[None])
        last, outside = replace(learnt.region, fringe=0.0), learnt.region.outside(draws)
        if outside > _LOST or (self._may_be_elsewhere and learnt.out_of_reach(self.bank.observed)):
            region = last.grown(draws)
            if outside > _LOST or region.narrowing(last) > _GROWING:
                return region, False
            self._may_be_elsewhere = False  # No θ within the limits gives such a table, so the nearest must do.
        region = Region.around(draws, self.space.box, last)
        return region, outside <= MOST_OUTSIDE / 2 and last.narrowing(region) < narrowing

    def _round(self, region: Region, last: LearntInverse | None, long: bool) -> LearntInverse:
        self.made += 1
        name = f"round {self.made}"
        first = self.bank.once(f"{name}, estimator", lambda: self._estimator(name, region, last, long).arrays())
        learnt = LearntInverse.from_arrays(first, self.architecture, self.space.names)
        if long:
            second = self.bank.once(f"{name}, equation", lambda: self._fresh_equation(name, learnt))
            learnt.equation.load_state_dict(weights_of(second, "equation"))
        return learnt

    def _estimator(self, name: str, region: Region, last: LearntInverse | None, long: bool) -> LearntInverse:
        """A short round learns its equation here too, from the same tables. It need only point the way."""
        points = region.sample(self.plan.estimator if long else self.plan.search, self._rng(1))
        seen, finite = self.bank.see(f"{name}, estimator", self.space.values(points))
        self._require(finite)
        frame, count = Frame.of(points[finite]), len(self.space.names)
        theta, layout = frame.whitened(points[finite]), self.bank.layout
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(int(self._rng(2).integers(2**62)))
            rows = copy.deepcopy(last.estimator.rows) if last else None
            estimator, equation = new_estimator(self.architecture, layout, seen, count, rows), Equation(count)
        batch = int(np.clip(_VALUES_A_BATCH // len(layout.y), *_BATCHES))
        lesson = Lesson(
            (self.seed, self.made, 3), batch, self.architecture.learning_rate, 0.005, 2, _MOST_BLOCKS, self.prior
        )
        estimator.begin(*seen, theta)
        self.teach(f"{name}, estimator", estimator, (*seen, theta), lesson if long else _brief(lesson))
        ranges = torch.stack(seen.statistics.aminmax(dim=0)).numpy()
        parts = layout, self.space, region, frame, estimator, equation, ranges, np.ones((2, count))
        learnt = LearntInverse(self.architecture, *parts)
        if not long:
            with torch.no_grad():
                self._equation(name, learnt, theta, estimator.eval()(*seen), long)
        return learnt

    def _fresh_equation(self, name: str, learnt: LearntInverse) -> Arrays:
        """T is too good on the tables that trained it, so the equation that gives the answer has its own."""
        rng = self._rng(4)
        points = _crowded(learnt.region.sample(self.plan.equation, rng), self.space.box, NEAR * learnt.frame.sd, rng)
        with torch.no_grad():
            estimates, finite = self.bank.map(
                f"{name}, equation", self.space.values(points), lambda seen: learnt.estimator.eval()(*seen)
            )
        self._require(finite)
        self._equation(name, learnt, learnt.frame.whitened(points[finite]), estimates, long=True)
        return {key: value for key, value in learnt.arrays().items() if key.startswith("equation/")}

    def _equation(self, name: str, learnt: LearntInverse, theta: Tensor, estimates: Tensor, long: bool) -> None:
        estimates = learnt.frame.unwhitened(estimates + noise_floor(estimates, self._rng(5)))
        lesson = Lesson((self.seed, self.made, 6), _EQUATION_BATCH, _EQUATION_RATE, 0.001, 2, _MOST_BLOCKS)
        learnt.equation.place(learnt.frame, self.space.box)
        learnt.equation.begin(theta, estimates)
        with torch.enable_grad():
            self.teach(f"{name}, equation", learnt.equation, (theta, estimates), lesson if long else _brief(lesson))

    def _require(self, finite: np.ndarray) -> None:
        if finite.sum() < min(_LEAST_FINITE, len(finite) // 2):
            raise InputError(
                f"Only {finite.sum():,} of {len(finite):,} simulated tables were finite, which is too few to learn "
                "from. Narrow the parameters' limits, or give a start, to where the simulator works."
            )


def _crowded(points: np.ndarray, box: np.ndarray, near: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half of the points that are near a limit are moved much nearer, since draws gather at the limit itself."""
    limits = np.where(points - box[0] < box[1] - points, box[0], box[1])
    shares = np.minimum(np.abs(points - limits) / near, 1)
    return limits + (points - limits) * np.where(rng.random(points.shape) < 0.5, np.maximum(shares**2, 1e-3), 1)


def _brief(lesson: Lesson) -> Lesson:
    return replace(lesson, batch=max(_BATCHES[0], lesson.batch // 2), gain=10 * lesson.gain, plateaus=1)
