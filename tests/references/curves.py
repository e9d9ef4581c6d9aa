"""Least squares and profile intervals for a curve, by SciPy alone."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

FUNCTIONS = {**vars(np), "max": np.maximum, "min": np.minimum, "erf": special.erf, "pnorm": special.ndtr}


@dataclass
class Curve:
    """A mean in `x`, with values near its best fit. `logs` are solved for as logarithms, and `steps` by enumeration."""

    mean: str
    near: dict
    x: np.ndarray
    y: np.ndarray = None
    logs: tuple = ()
    steps: tuple = ()
    columns: dict = field(default_factory=dict)
    weights: np.ndarray | float = 1.0

    @property
    def table(self):
        return pd.DataFrame({"x": self.x, "y": self.y, **self.columns})

    @property
    def freedom(self):
        return len(self.y) - len(self.near)

    def value(self, theta):
        with np.errstate(all="ignore"):
            return eval(self.mean.replace("^", "**"), FUNCTIONS, {**theta, **self.columns, "x": self.x})

    def simulate(self, sigma, rng):
        self.y = self.value(self.near) + sigma * rng.standard_normal(len(self.x)) / np.sqrt(self.weights)
        return self

    def fit(self, start=None, **fixed):
        """The sum of squares and the parameters, with some of them fixed."""
        start = {**(start or self.near), **fixed}
        if loose := [name for name in self.steps if name not in fixed]:
            levels = np.unique(self.x)
            middles = (levels[1:] + levels[:-1]) / 2
            reach = len(middles) if len(self.steps) == 1 else 4
            nearby = [middles[np.argsort(np.abs(middles - start[name]))[:reach]] for name in loose]
            fits = (
                self.fit(start, **fixed, **dict(zip(loose, cell, strict=True))) for cell in itertools.product(*nearby)
            )
            return min(fits, key=lambda fit: fit[0])
        free = [name for name in self.near if name not in fixed]

        def theta(values):
            pairs = zip(free, values, strict=True)
            return {**start, **{name: np.exp(value) if name in self.logs else value for name, value in pairs}}

        def residual(values):
            misses = (self.value(theta(values)) - self.y) * np.sqrt(self.weights)
            return np.nan_to_num(misses, nan=1e50).clip(-1e50, 1e50)

        values = [np.log(start[name]) if name in self.logs else start[name] for name in free]
        if free:
            values = optimize.least_squares(residual, values, method="lm", x_scale="jac", xtol=1e-13, ftol=1e-11).x
        return float(np.square(residual(values)).sum()), theta(values)

    def tail(self, rss, best):
        """The one-sided tail of the F test of a sum of squares against the best."""
        return float(stats.t.sf(np.sqrt(max(rss / best - 1, 0) * self.freedom), self.freedom))

    def profile(self, name, value, estimate):
        """The sum of squares with one parameter fixed, reached from the estimate in small steps."""
        shares = np.linspace(0, 1, 2 if self.steps else 7)[1:]
        steps = estimate[name] + shares * (value - estimate[name])
        if value * estimate[name] > 0:
            steps = np.r_[steps[:-1], estimate[name] * (value / estimate[name]) ** shares]
        for step in np.sort(steps)[:: 1 if value > estimate[name] else -1]:
            rss, estimate = self.fit(estimate, **{name: step})
        return rss

    def tails(self, name, values):
        best, estimate = self.fit()
        return [self.tail(self.profile(name, value, estimate), best) for value in values]

    def change_shares(self, name):
        """The gaps between rows, (gap, 2), and the share of each by its length and its profile likelihood."""
        levels, (_, estimate) = np.unique(self.x), self.fit()
        gaps = np.column_stack([levels[:-1], levels[1:]])
        rss = np.array([self.fit(estimate, **{name: middle})[0] for middle in gaps.mean(1)])
        return gaps, special.softmax(np.log(np.diff(levels)) - (self.freedom + len(self.steps)) / 2 * np.log(rss))
