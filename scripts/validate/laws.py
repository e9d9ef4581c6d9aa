"""Coverage and width for gamma, beta, extra zeros, truncation and Cox's model, as `ranges.py` measures them.

python -m scripts.validate.laws RESULTS.csv [--tables 1000] [--ess 2000] [--designs NAME ...]

With groups, Wald's intervals are those of the likelihood by Gauss and Hermite's rule. Cox's frailty has none here.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import special

from efi_lightning.core.design import Grouping, Limits
from efi_lightning.models.beta import Beta
from efi_lightning.models.beta_binomial import BetaBinomial
from efi_lightning.models.cox import Cox
from efi_lightning.models.gamma import Gamma
from efi_lightning.models.linear import Linear
from efi_lightning.models.negative_binomial import NegativeBinomial
from efi_lightning.models.poisson import Poisson
from efi_lightning.models.survival import Survival
from scripts.validate.ranges import Table, columns, equation, main

GROUPS, SPREAD = 8, 0.5
NODES, MASSES = np.polynomial.hermite_e.hermegauss(41)


def groups_of(rng: np.random.Generator, rows: int, grouped: bool) -> tuple[np.ndarray, tuple[Grouping, ...]]:
    """Each row's random effect, and the group term."""
    if not grouped:
        return np.zeros(rows), ()
    index = np.arange(rows) * GROUPS // rows
    ones = torch.ones(rows, 1, dtype=torch.float64)
    group = Grouping("g", tuple(map(str, range(GROUPS))), torch.as_tensor(index), ("Intercept",), ones)
    return rng.normal(0, SPREAD, GROUPS)[index], (group,)


def table_of(model: object, x: np.ndarray, y: np.ndarray, truth: list, terms: Callable, **more: object) -> Table:
    """`terms` gives each row's log likelihood from its predictor and the law's own parameters."""
    if not more.get("groups"):
        return Table(model, equation(x, y, **more), truth, lambda theta: terms(x @ theta[:3], *theta[3:]))

    def marginal(theta: np.ndarray) -> np.ndarray:
        by_row = terms(x @ theta[:3] + np.exp(theta[3]) * NODES[:, None], *theta[4:])
        return special.logsumexp(by_row.reshape(len(NODES), GROUPS, -1).sum(-1), axis=0, b=MASSES[:, None])

    return Table(model, equation(x, y, **more), [*truth[:3], SPREAD, *truth[3:]], marginal)


def gamma_terms(y: np.ndarray, predictor: np.ndarray, log_shape: float) -> np.ndarray:
    gap = np.log(y) - predictor
    return np.exp(log_shape) * (log_shape + gap - np.exp(gap)) - special.gammaln(np.exp(log_shape))


def gamma(rng: np.random.Generator, grouped: bool = False) -> Table:
    """15 to 25 amounts with a shape of 2, or 5 in each group."""
    x = columns(rng, 40 if grouped else rng.integers(15, 26))
    shift, groups = groups_of(rng, len(x), grouped)
    y = np.exp(x @ [1, 0.4, 0.5] + shift) * rng.gamma(2, 0.5, len(x))
    return table_of(Gamma(), x, y, [1, 0.4, 0.5, 2], partial(gamma_terms, y), groups=groups)


def beta(rng: np.random.Generator, grouped: bool = False) -> Table:
    """15 to 25 shares near 0.3 with a precision of 8, or 5 in each group."""
    x = columns(rng, 40 if grouped else rng.integers(15, 26))
    shift, groups = groups_of(rng, len(x), grouped)
    mean = special.expit(x @ [-1, 0.5, 0.6] + shift)
    y = rng.beta(8 * mean, 8 * (1 - mean))

    def terms(predictor: np.ndarray, log_precision: float) -> np.ndarray:
        a, b = np.exp(log_precision) * special.expit([predictor, -predictor])
        return a * np.log(y) + b * np.log1p(-y) - special.betaln(a, b)

    return table_of(Beta(), x, y, [-1, 0.5, 0.6, 8], terms, groups=groups)


def beta_binomial(rng: np.random.Generator) -> Table:
    """15 to 25 rows of 5 to 20 trials, with a precision of 6."""
    x = columns(rng, rng.integers(15, 26))
    mean, n = special.expit(x @ [-0.7, 0.5, 0.6]), rng.integers(5, 21, len(x))
    y = rng.binomial(n, rng.beta(6 * mean, 6 * (1 - mean)))

    def terms(predictor: np.ndarray, log_precision: float) -> np.ndarray:
        a, b = np.exp(min(log_precision, 15)) * special.expit([predictor, -predictor])
        return special.betaln(a + y, b + n - y) - special.betaln(a, b)

    return table_of(BetaBinomial(), x, y, [-0.7, 0.5, 0.6, 6], terms, trials=torch.as_tensor(n).double())


def inflated(rng: np.random.Generator, grouped: bool = False) -> Table:
    """60 Poisson counts near 3, or 8 in each group, of which 30% are extra zeros."""
    x = columns(rng, 64 if grouped else 60)
    shift, groups = groups_of(rng, len(x), grouped)
    y = rng.poisson(np.exp(x @ [0.8, 0.4, 0.4] + shift)) * (rng.random(len(x)) > 0.3)

    def terms(predictor: np.ndarray, logit: float) -> np.ndarray:
        own = y * predictor - np.exp(predictor)
        return np.where(y > 0, own, np.logaddexp(logit, own)) + special.log_expit(-logit)

    return table_of(Poisson(zeros="inflated"), x, y, [0.8, 0.4, 0.4, 0.3], terms, groups=groups)


def hurdle(rng: np.random.Generator) -> Table:
    """60 negative binomial counts near 6 with a shape of 3, behind a hurdle that 30% fail."""
    x, y = columns(rng, 60), np.zeros(60)
    while (y == 0).any():
        y = np.where(y > 0, y, rng.negative_binomial(3, 3 / (3 + np.exp(x @ [1.5, 0.4, 0.4]))))
    y = y * (rng.random(60) > 0.3)

    def terms(predictor: np.ndarray, logit: float, log_shape: float) -> np.ndarray:
        shape = np.exp(min(log_shape, 15))
        nothing = -shape * np.log1p(np.exp(predictor) / shape)
        own = special.gammaln(y + shape) - special.gammaln(shape) + y * (predictor - np.log(shape) + nothing / shape)
        return np.where(y > 0, own + nothing - np.log(-np.expm1(nothing)), logit) + special.log_expit(-logit)

    return table_of(NegativeBinomial(zeros="hurdle"), x, y, [1.5, 0.4, 0.4, 0.3, 3], terms)


def truncated(rng: np.random.Generator) -> Table:
    """40 normal numbers, from a law of which about a quarter lies below the limit."""
    x = columns(rng, 40)
    mean = x @ [0.6, 0.6, 0.5]
    y = mean - special.ndtri(rng.random(40) * special.ndtr(mean))

    def terms(predictor: np.ndarray, log_sigma: float) -> np.ndarray:
        sigma = np.exp(log_sigma)
        return -np.square((y - predictor) / sigma) / 2 - log_sigma - special.log_ndtr(predictor / sigma)

    window = torch.tensor([0.0, np.inf], dtype=torch.float64).expand(40, 2)
    return table_of(Linear(), x, y, [0.6, 0.6, 0.5, 1], terms, window=window)


def censored_at(life: np.ndarray, follow_up: np.ndarray) -> tuple[np.ndarray, np.ndarray, Limits]:
    y, event = np.minimum(life, follow_up), life <= follow_up
    return y, event, Limits("censored", torch.as_tensor(y), torch.as_tensor(np.where(event, y, np.inf)))


def late_entry(rng: np.random.Generator) -> Table:
    """30 Weibull lifetimes that are first seen at up to half their typical length. A third are censored."""
    x, entry = columns(rng, 30), rng.uniform(0, 4, 30)
    scale = np.exp(x @ [2, 0.4, 0.5])
    life = scale * ((entry / scale) ** (1 / 0.6) + rng.exponential(size=30)) ** 0.6
    y, event, limits = censored_at(life, entry + rng.uniform(2, 20, 30))

    def terms(predictor: np.ndarray, log_sigma: float) -> np.ndarray:
        z, start = (np.log([y, entry]) - predictor) / np.exp(log_sigma)
        return event * (z - log_sigma) - np.exp(z) + np.exp(start)

    window = torch.as_tensor(np.column_stack([entry, entry + np.inf]))
    return table_of(Survival(), x, y, [2, 0.4, 0.5, 0.6], terms, limits=limits, window=window)


def cox(rng: np.random.Generator, grouped: bool = False) -> Table:
    """30 rows that are followed until 10 to 15 events, or 6 in each group until 30."""
    x = columns(rng, 48 if grouped else 30)
    shift, groups = groups_of(rng, len(x), grouped)
    life = np.sqrt(rng.exponential(size=len(x)) * np.exp(-x[:, 1:] @ [0.5, -0.7] - shift))
    y, event, limits = censored_at(life, np.sort(life)[29 if grouped else rng.integers(9, 15)])

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        predictor = x[:, 1:] @ theta
        return predictor[event] - np.log((y >= y[event, None]) @ np.exp(predictor))

    data = equation(x, y, limits=limits, groups=groups)
    return Table(Cox(), data, [0.5, -0.7, *[SPREAD] * grouped], None if grouped else log_likelihood)


DESIGNS = {make.__name__: make for make in (gamma, beta, beta_binomial, inflated, hurdle, truncated, late_entry, cox)}
DESIGNS |= {f"{make.__name__}_groups": partial(make, grouped=True) for make in (gamma, beta, inflated, cox)}

if __name__ == "__main__":
    main(DESIGNS)
