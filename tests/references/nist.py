"""NIST's nonlinear problems, and their fiducial densities sampled with NumPy alone.

With σ integrated out, q(b) ∝ RSS^(−n/2) det(JᵀJ)^½ ‖r⊥‖, where r⊥ is the residual off the span of J. The
parameters that enter linearly are proposed from their conditional t law, which straightens most ridges, and the
rest move by differential evolution. None of this shares code or method with the package's samplers.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

PEAKS = "b1*exp(-b2*x) + b3*exp(-(x-b4)**2/b5**2) + b6*exp(-(x-b7)**2/b8**2)", (1, 3, 6)
DECAYS = "b1*exp(-b2*x) + b3*exp(-b4*x) + b5*exp(-b6*x)", (1, 3, 5)
CUBICS = "(b1 + b2*x + b3*x**2 + b4*x**3)/(1 + b5*x + b6*x**2 + b7*x**3)", (1, 2, 3, 4)
# The mean, and the numbers of the parameters in which it is linear.
MEANS = {
    "Bennett5": ("b1*(b2 + x)**(-1/b3)", (1,)),
    "BoxBOD": ("b1*(1 - exp(-b2*x))", (1,)),
    "Chwirut1": ("exp(-b1*x)/(b2 + b3*x)", ()),
    "Chwirut2": ("exp(-b1*x)/(b2 + b3*x)", ()),
    "DanWood": ("b1*x**b2", (1,)),
    "ENSO": (
        "b1 + b2*cos(2*pi*x/12) + b3*sin(2*pi*x/12) + b5*cos(2*pi*x/b4) + b6*sin(2*pi*x/b4)"
        " + b8*cos(2*pi*x/b7) + b9*sin(2*pi*x/b7)",
        (1, 2, 3, 5, 6, 8, 9),
    ),
    "Eckerle4": ("(b1/b2)*exp(-0.5*((x - b3)/b2)**2)", (1,)),
    "Gauss1": PEAKS,
    "Gauss2": PEAKS,
    "Gauss3": PEAKS,
    "Hahn1": CUBICS,
    "Kirby2": ("(b1 + b2*x + b3*x**2)/(1 + b4*x + b5*x**2)", (1, 2, 3)),
    "Lanczos1": DECAYS,
    "Lanczos2": DECAYS,
    "Lanczos3": DECAYS,
    "MGH09": ("b1*(x**2 + x*b2)/(x**2 + x*b3 + b4)", (1,)),
    "MGH10": ("b1*exp(b2/(x + b3))", (1,)),
    "MGH17": ("b1 + b2*exp(-x*b4) + b3*exp(-x*b5)", (1, 2, 3)),
    "Misra1a": ("b1*(1 - exp(-b2*x))", (1,)),
    "Misra1b": ("b1*(1 - (1 + b2*x/2)**(-2))", (1,)),
    "Misra1c": ("b1*(1 - (1 + 2*b2*x)**(-0.5))", (1,)),
    "Misra1d": ("b1*b2*x/(1 + b2*x)", (1,)),
    "Nelson": ("b1 - b2*x1*exp(-b3*x2)", (1, 2)),
    "Rat42": ("b1/(1 + exp(b2 - b3*x))", (1,)),
    "Rat43": ("b1/(1 + exp(b2 - b3*x))**(1/b4)", (1,)),
    "Roszman1": ("b1 - b2*x - arctan(b3/(x - b4))/pi", (1, 2)),
    "Thurber": CUBICS,
}
FUNCTIONS = {"exp": np.exp, "cos": np.cos, "sin": np.sin, "arctan": np.arctan, "pi": np.pi}


@dataclass
class NistProblem:
    formula: str
    table: pd.DataFrame
    start: dict
    certified: np.ndarray
    certified_sd: np.ndarray
    linear: list

    def mean(self, b):
        values = {name: b[:, [index]] for index, name in enumerate(self.start)}
        columns = {name: column.to_numpy() for name, column in self.table.items()}
        return eval(self.formula.split("~")[1].strip(), dict(FUNCTIONS), values | columns)


def load(folder, name):
    lines = (folder / f"{name}.dat").read_text().splitlines()
    rows = np.array([line.split()[2:] for line in lines[:60] if re.match(r"\s+b\d+ =", line)], dtype=float)
    table = pd.DataFrame(np.loadtxt(lines[60:]), columns=lines[59].split()[1:])
    mean, linear = MEANS[name]
    if name == "Nelson":
        table["y"] = np.log(table["y"])
    start = {f"b{index + 1}": float(value) for index, value in enumerate(rows[:, 1])}
    return NistProblem(f"y ~ {mean}", table, start, rows[:, 2], rows[:, 3], [number - 1 for number in linear])


def _complete(problem, b, rng):
    """Fill in the linear parameters. Gives the log of q over their proposal density, and the RSS."""
    y, linear = problem.table["y"].to_numpy(), problem.linear
    rows, log_proposal, columns = len(y), 0.0, []
    if linear:
        b[:, linear] = 0
        offset = problem.mean(b)
        columns = [problem.mean(b + np.eye(b.shape[1])[index]) - offset for index in linear]
        q, r = np.linalg.qr(np.nan_to_num(np.stack(columns, -1), posinf=0, neginf=0))
        inside = np.einsum("wnk,wn->wk", q, y - offset)
        freedom = rows - b.shape[1]
        scale = np.linalg.norm(y - offset - np.einsum("wnk,wk->wn", q, inside), axis=1) / np.sqrt(freedom)
        t = rng.standard_normal(inside.shape) / np.sqrt(rng.chisquare(freedom, (len(b), 1)) / freedom)
        r[~(np.abs(np.diagonal(r, axis1=1, axis2=2)) > 0).all(1)] = np.nan
        b[:, linear] = np.linalg.solve(r, (inside + scale[:, None] * t)[..., None])[..., 0]
        log_proposal = np.linalg.slogdet(r)[1] - len(linear) * np.log(scale)
        log_proposal -= (freedom + len(linear)) / 2 * np.log1p((t**2).sum(1) / freedom)
    for index in set(range(b.shape[1])) - set(linear):
        step = np.eye(b.shape[1])[index] * 1e-5 * (np.abs(b[:, [index]]) + problem.certified_sd[index])
        columns.append((problem.mean(b + step) - problem.mean(b - step)) / (2 * step[:, [index]]))
    residual = y - problem.mean(b)
    r = np.linalg.qr(np.nan_to_num(np.stack([*columns, residual], -1), posinf=0, neginf=0), mode="r")
    rss = (residual**2).sum(1)
    weight = np.linalg.slogdet(r)[1] - rows / 2 * np.log(rss) - log_proposal
    return np.nan_to_num(weight, nan=-np.inf, posinf=-np.inf, neginf=-np.inf), rss


def sample(problem, sweeps, walkers=200, seed=0):
    """(walker, draw, parameter), with σ last."""
    rng, half = np.random.default_rng(seed), walkers // 2
    gamma = 2.38 / np.sqrt(2 * (len(problem.start) - len(problem.linear)))
    draws = []
    with np.errstate(all="ignore"):
        b = problem.certified + 0.02 * problem.certified_sd * rng.standard_normal((walkers, len(problem.start)))
        weight, rss = _complete(problem, b, rng)
        for _ in range(sweeps):
            for own, others in ((slice(half), b[half:]), (slice(half, None), b[:half])):
                first, second = rng.integers(half, size=(2, half))
                trial = b[own] + gamma * rng.choice([1, 1, 0.3, 0.05], (half, 1)) * (others[first] - others[second])
                trial_weight, trial_rss = _complete(problem, trial, rng)
                moved = np.log(rng.random(half)) < trial_weight - weight[own]
                b[own][moved], weight[own][moved], rss[own][moved] = trial[moved], trial_weight[moved], trial_rss[moved]
            draws.append(np.column_stack([b, np.sqrt(rss / rng.chisquare(len(problem.table), walkers))]))
    return np.stack(draws[sweeps // 4 :], axis=1)
