"""The tables of the race, the settings that fit them, and their references."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from tests.references import cases, nist
from tests.references.compare import LEVELS, limits
from tests.references.quadrature import quadrature_limits

NAMES = ("linear", "logistic", "poisson", "gauss2", "weibull", "censored", "sleepstudy")
SLEEP = ["Intercept", "x", "sd_g__Intercept", "sd_g__x", "cor_g__Intercept__x", "sigma"]


@dataclass
class Problem:
    """`reference` holds the limits and median, (3, parameter), in the order of `parameters`, if they are known."""

    name: str
    table: pd.DataFrame
    formula: str
    settings: dict
    parameters: list[str]
    reference: np.ndarray | None
    start: list[float] = field(default_factory=list)


def make(name: str, data: Path, gauss2: Path | None = None) -> Problem:
    """Raises FileNotFoundError if the table is a public one that `data` lacks."""
    rng = np.random.default_rng(0)
    if name == "gauss2":
        peaks = nist.load(gauss2.parent if gauss2 else data / "nist", "Gauss2")
        settings, reference = {"model": "nonlinear", "start": peaks.start}, limits(nist.sample(peaks, 600))
        names = [*peaks.start, "sigma"]
        return Problem(name, peaks.table, peaks.formula, settings, names, reference, [*peaks.start.values()])
    if name == "sleepstudy":
        table = pd.read_csv(data / "groups" / "sleepstudy.csv")
        table = pd.DataFrame({"x": table["Days"], "g": table["Subject"].factorize()[0], "y": table["Reaction"]})
        return Problem(name, table, "y ~ x + (x | g)", {}, SLEEP, None)
    if name in ("poisson", "censored"):
        return _poisson(rng) if name == "poisson" else _censored(rng)
    if name == "weibull":
        case, names = cases.weibull(rng, rows=200), ["a", "b", "shape"]
    else:
        case = cases.linear(rng, rows=500, columns=10) if name == "linear" else cases.logistic(rng)
        names = ["Intercept", *case.table.columns[:-1], *["sigma"] * (name == "linear")]
    return Problem(name, case.table, case.formula, case.settings, names, case.reference())


def _poisson(rng: np.random.Generator) -> Problem:
    table = pd.DataFrame(rng.standard_normal((1000, 4)), columns=["x1", "x2", "x3", "x4"])
    x = sm.add_constant(table.to_numpy())
    y = rng.poisson(np.exp(x @ [1, 0.3, 0.3, -0.3, -0.3]))
    fit = sm.Poisson(y, x).fit(disp=False)
    wald = fit.params + stats.norm.ppf(LEVELS)[:, None] * fit.bse
    names, formula = ["Intercept", *table], "y ~ " + " + ".join(table)
    return Problem("poisson", table.assign(y=y), formula, {"model": "poisson"}, names, wald)


def _censored(rng: np.random.Generator) -> Problem:
    x, end = rng.standard_normal(200), rng.uniform(0, 8, 200)
    life = np.exp(1 + 0.5 * x) * rng.exponential(size=200) ** 0.7
    y, event = np.minimum(life, end), life < end

    def log_density(theta: np.ndarray) -> np.ndarray:
        z = (np.log(y) - theta[:, :1] - theta[:, 1:2] * x) / theta[:, 2:]
        return (event * z - np.exp(z)).sum(1) - (event.sum() + 1) * np.log(theta[:, 2])

    table, reference = pd.DataFrame({"x": x, "event": 1 * event, "y": y}), quadrature_limits(log_density, [1, 0.5, 0.7])
    names = ["Intercept", "x", "sigma"]
    return Problem("censored", table, "censored(y, event) ~ x", {"model": "survival"}, names, reference)
