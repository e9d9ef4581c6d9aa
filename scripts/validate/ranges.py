"""Coverage and width of the exact method's 95% intervals on small hard designs, beside Wald's on the same tables.

python -m scripts.validate.ranges RESULTS.csv [--tables 1000] [--ess 2000] [--designs NAME ...]

Each fit goes through `Model.prepare` and `infer`, as `efi.fit` does. Wald's intervals come from a separate maximum
likelihood fit in SciPy, and are on the log scale for a positive parameter and the logit scale for `zero`. Tables that
are already in the file are not fitted again.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess

from efi_lightning.checks.inference import infer
from efi_lightning.config.keywords import from_keywords
from efi_lightning.config.settings import Sampling
from efi_lightning.core.design import Equation, Limits
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from efi_lightning.models.logistic import Logistic
from efi_lightning.models.negative_binomial import NegativeBinomial
from efi_lightning.models.ordinal import Ordinal
from efi_lightning.models.poisson import Poisson
from efi_lightning.models.survival import Survival
from efi_lightning.results.law import Law

SEED = 20
LOGGED = ("sigma", "shape", "precision", "sd_g__Intercept")


class Table(NamedTuple):
    """`log_likelihood` takes the parameters in the order of `truth`, on the scales of Wald's intervals."""

    model: Model
    data: Equation
    truth: list[float]
    log_likelihood: Callable[[np.ndarray], np.ndarray] | None


def columns(rng: np.random.Generator, rows: int) -> np.ndarray:
    """An intercept, a normal predictor and two equal arms."""
    return np.column_stack([np.ones(rows), rng.standard_normal(rows), np.arange(rows) % 2])


def equation(x: np.ndarray, y: np.ndarray, **more: object) -> Equation:
    names = ("Intercept", "x", "arm")[: x.shape[1]]
    return Equation(("y",), torch.as_tensor(y).double()[:, None], names, torch.as_tensor(x), **more)


def lifetimes(rng: np.random.Generator) -> Table:
    """15 to 20 Weibull lifetimes. An independent follow-up time censors a third of them."""
    x = columns(rng, rng.integers(15, 21))
    life, follow_up = np.exp(x @ [2, 0.4, 0.5]) * rng.weibull(1 / 0.6, len(x)), rng.uniform(3, 24, len(x))
    y, event = np.minimum(life, follow_up), life <= follow_up

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        z = (np.log(y) - x @ theta[:3]) / np.exp(theta[3])
        return event * (z - theta[3]) - np.exp(z)

    limits = Limits("censored", torch.as_tensor(y), torch.as_tensor(np.where(event, y, np.inf)))
    return Table(Survival(), equation(x, y, limits=limits), [2, 0.4, 0.5, 0.6], log_likelihood)


def tobit(rng: np.random.Generator) -> Table:
    """25 rows, half of them at the limit."""
    x = columns(rng, 25)
    y = np.maximum(x @ [-0.25, 0.8, 0.5] + rng.standard_normal(25), 0)

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        z = (y - x @ theta[:3]) / np.exp(theta[3])
        return np.where(y > 0, -(z**2) / 2 - theta[3], special.log_ndtr(z))

    limits = Limits("limited", *map(torch.as_tensor, (np.where(y > 0, y, -np.inf), y, 0 * y, y + np.inf)))
    return Table(Linear(), equation(x, y, limits=limits), [-0.25, 0.8, 0.5, 1], log_likelihood)


def poisson(rng: np.random.Generator) -> Table:
    """20 counts with a mean near 1."""
    x = columns(rng, 20)
    y = rng.poisson(np.exp(x @ [-0.3, 0.4, 0.4]))
    return Table(Poisson(), equation(x, y), [-0.3, 0.4, 0.4], lambda theta: y * (x @ theta) - np.exp(x @ theta))


def negative_binomial(rng: np.random.Generator) -> Table:
    """30 counts with a mean near 4 and a shape of 2."""
    x = columns(rng, 30)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(x @ [1, 0.4, 0.5])))

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        shape, ratio = np.exp(theta[3]), x @ theta[:3] - theta[3]
        return special.gammaln(y + shape) - special.gammaln(shape) + y * ratio - (y + shape) * np.logaddexp(0, ratio)

    return Table(NegativeBinomial(), equation(x, y), [1, 0.4, 0.5, 2], log_likelihood)


def ordinal(rng: np.random.Generator, truth: tuple[float, ...] = (0.8, 1, -0.8, 0.5, 1.8)) -> Table:
    """30 rows in four classes. A table in which a class is empty has other parameters, and is drawn again."""
    x = columns(rng, 30)
    y = np.searchsorted(truth[2:], x[:, 1:] @ truth[:2] + rng.logistic(size=30))
    if len(set(y)) < 4:
        return ordinal(rng, truth)

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        cuts, predictor = np.r_[-np.inf, theta[2:], np.inf], x[:, 1:] @ theta[:2]
        return np.log(np.maximum(special.expit(cuts[y + 1] - predictor) - special.expit(cuts[y] - predictor), 1e-300))

    return Table(Ordinal(), equation(x, y, levels=tuple("1234")), list(truth), log_likelihood)


def strong_ordinal(rng: np.random.Generator) -> Table:
    """The same with large effects, and about three rows in the second class."""
    return ordinal(rng, (1.8, 2, -0.5, 0.2, 3))


def logistic(rng: np.random.Generator) -> Table:
    """60 rows with about five events. A table with none is refused, and is drawn again."""
    x = columns(rng, 60)
    y = rng.random(60) < special.expit(x @ [-2.95, 0.6, 0.7])
    if not y.any():
        return logistic(rng)
    data = equation(x, y, levels=("0", "1"))
    return Table(Logistic(), data, [-2.95, 0.6, 0.7], lambda theta: special.log_expit((2 * y - 1) * (x @ theta)))


DESIGNS = {
    make.__name__: make for make in (lifetimes, tobit, poisson, negative_binomial, ordinal, logistic, strong_ordinal)
}


def wald(table: Table, names: tuple[str, ...]) -> np.ndarray:
    """(2, parameter). Where the maximum lies at infinity, these are the huge intervals that packages print."""
    logged, chance = np.isin(names, LOGGED), np.isin(names, "zero")
    if table.log_likelihood is None:
        return np.full((2, len(names)), np.nan)

    def loss(theta: np.ndarray) -> float:
        return -table.log_likelihood(theta).sum()

    with warnings.catch_warnings(action="ignore"):
        start = np.select([logged, chance], [np.log(np.abs(table.truth)), special.logit(table.truth)], table.truth)
        best = optimize.minimize(loss, start, tol=1e-3).x
        variance = np.linalg.pinv(np.nan_to_num(approx_hess(best, loss))).diagonal()
        ends = best + np.array([[-1.96], [1.96]]) * np.sqrt(np.where(variance > 0, variance, np.inf))
        return np.select([logged, chance], [np.exp(ends), special.expit(ends)], ends)


def trial(designs: dict, name: str, index: int, defaults: dict) -> list[dict]:
    """One row for each parameter of one table."""
    started = time.process_time()
    table = designs[name](np.random.default_rng([SEED, list(designs).index(name), index]))
    problem = adapted(table.model, (table.data,)).prepare((table.data,))
    outcome = infer(problem, Sampling.of(defaults | {"seed": index}), lambda _: [])
    ours = np.full((2, len(outcome.names)), np.nan)
    if outcome.draws.size:
        draws = [quantity.draws for quantity in Law.of(outcome).quantities.values()]
        ours = np.quantile(draws, [0.025, 0.975], axis=(1, 2), method="nearest")
    theirs, rows = wald(table, outcome.names), []
    for at, (parameter, truth) in enumerate(zip(outcome.names, table.truth, strict=True)):
        bounded = bool(np.ptp(ours[:, at]) < math.inf and np.ptp(theirs[:, at]) < 100 * max(1, abs(truth)))
        row = {"design": name, "table": index, "parameter": parameter, "trusted": outcome.trusted, "bounded": bounded}
        row["seconds"] = round(time.process_time() - started, 2)
        for method, (low, high) in {"ours": ours[:, at], "wald": theirs[:, at]}.items():
            row |= {method: low <= truth <= high, f"{method}_width": high - low if bounded else np.nan}
        rows.append(row)
    return rows


def main(designs: dict) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("path", type=Path)
    parser.add_argument("--tables", type=int, default=1000)
    parser.add_argument("--ess", type=int, default=2000)
    parser.add_argument("--designs", nargs="+", choices=list(designs), default=list(designs))
    given = parser.parse_args()
    path, defaults = given.path, from_keywords({"method": "exact", "ess": given.ess}, "config")
    done = set(pd.read_csv(path)[["table", "design"]].itertuples(index=False, name=None)) if path.exists() else set()
    for index, name in product(range(given.tables), given.designs):
        if (index, name) not in done:
            pd.DataFrame(trial(designs, name, index, defaults)).to_csv(
                path, mode="a", header=not path.exists(), index=False
            )
    groups = pd.read_csv(path).groupby(["design", "parameter"], sort=False)
    print("Coverage counts every table, trusted or not. Widths are means over the tables where both are bounded.")
    print(groups.mean().assign(table=groups.size()).rename(columns={"table": "tables"}).round(3).to_string())


if __name__ == "__main__":
    main(DESIGNS)
