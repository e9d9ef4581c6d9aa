"""Tables whose mean, coefficient or treatment effect is known. Columns that start with `true_` never go into a fit."""

import numpy as np
import pandas as pd
from scipy import special, stats


def _table(x):
    return pd.DataFrame(x, columns=[f"x{place + 1}" for place in range(x.shape[1])])


def _corner(x):
    return 2 * special.expit(12 * (x[:, 0] - 0.5)) * special.expit(12 * (x[:, 1] - 0.5))


def _friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


# The number of inputs, which are uniform on the unit cube, the noise's sd and the mean.
FUNCTIONS = {
    "friedman": (10, 1.0, _friedman),
    "corner": (2, 1.0, _corner),
    "step": (2, 0.5, lambda x: 4 * np.abs(x[:, 0] - 0.4) + 2 * (x[:, 1] > 0.6)),
}


def observed(table):
    return table.loc[:, ~table.columns.str.startswith("true_")]


def function(name, rng, rows=400):
    inputs, sd, mean = FUNCTIONS[name]
    x = rng.random((rows, inputs))
    return _table(x).assign(y=mean(x) + sd * rng.normal(size=rows), true_mean=mean(x))


def fanning(rng, rows=400):
    x = rng.random((rows, 2))
    mean, sd = np.sin(6 * x[:, 0]) + x[:, 1], 0.1 + x[:, 0] ** 2
    return _table(x).assign(y=mean + sd * rng.normal(size=rows), true_mean=mean, true_sd=sd)


def classes(rng, rows=600):
    x = rng.uniform(-2, 2, (rows, 3))
    chance = special.expit(1.5 * np.sin(2 * x[:, 0]) + x[:, 1] ** 2 - 1.3)
    return _table(x).assign(y=(rng.random(rows) < chance).astype(int), true_mean=chance)


COEFFICIENT = 0.5


def confounded(rng, rows=600, binary=False):
    """The dose and the response both follow a wave, a kink and a product of the other columns."""
    x = rng.normal(size=(rows, 4))
    shared = np.sin(2 * x[:, 0]) + np.abs(x[:, 1]) + 0.5 * x[:, 0] * x[:, 2]
    dose, rest = shared + rng.normal(size=rows), (0.5 * shared - 0.8 if binary else 1.5 * shared) + 0.5 * x[:, 2]
    mean = COEFFICIENT * dose + rest
    y = (rng.random(rows) < special.expit(mean)).astype(int) if binary else mean + rng.normal(size=rows)
    return _table(x).assign(dose=dose, y=y, true_dose=shared, true_rest=rest)


ATE = 0.5  # each logistic factor of the effect has mean 1/2


def treated(rng, rows=1000):
    """The simulation of arXiv:2505.01995, with independent noises in the two arms."""
    x = rng.random((rows, 2))
    t = (rng.random(rows) < (1 + stats.beta.cdf(x[:, 0], 2, 4)) / 4).astype(int)
    without, under = 2 * x[:, 0] / (1 + 5 * x[:, 1] ** 2) + rng.normal(size=(2, rows))
    under += _corner(x)
    return _table(x).assign(t=t, y=np.where(t, under, without), true_effect=_corner(x), true_own=under - without)


def stepped(rng, rows=600):
    """Confounding of another kind, with skewed and idle columns: a step, a bump and a ratio."""
    x = np.c_[rng.random((rows, 3)), rng.exponential(size=(rows, 2)), rng.integers(2, size=rows)]
    shared = 1.5 * (x[:, 0] > 0.4) + 2 * np.exp(-20 * (x[:, 1] - 0.5) ** 2) * x[:, 5] + 2 / (1 + x[:, 3])
    dose, rest = shared + 0.7 * rng.normal(size=rows), np.sin(4 * x[:, 2]) - shared
    y = COEFFICIENT * dose + rest + rng.normal(size=rows)
    return _table(x).assign(dose=dose, y=y, true_dose=shared, true_rest=rest)


def self_selected(rng, rows=600):
    """The rows that would do well anyway are far more often treated."""
    x = rng.normal(size=(rows, 3))
    shared = np.sin(2 * x[:, 0]) + np.abs(x[:, 1]) - 0.8
    t = (rng.random(rows) < 0.08 + 0.84 * special.expit(1.5 * shared)).astype(int)
    return _table(x).assign(t=t, y=1.5 * shared + t * (ATE + 0.5 * x[:, 2]) + rng.normal(size=rows))
