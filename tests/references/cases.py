"""A simulated table for every model, each with the right answer worked out away from the package."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

import efi_lightning as efi
from tests.references import own_models
from tests.references.compare import LEVELS, limits
from tests.references.quadrature import log_volume, quadrature_limits

EXACT_DRAWS = 200_000


@dataclass
class Case:
    """`reference()` gives the lower limit, median and upper limit of every parameter, in the fit's order."""

    formula: str
    table: pd.DataFrame
    reference: Callable
    settings: dict = field(default_factory=dict)

    def fit(self, **settings):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This fit is not trusted")
            return efi.fit(self.formula, self.table, **{"quiet": True, **self.settings, **settings})


def regression_limits(x, y, sigma=None):
    """The t and χ² limits, from statsmodels."""
    import statsmodels.api as sm

    x = np.asarray(x, dtype=float)
    size = np.abs(x).max(0)
    fit = sm.OLS(np.asarray(y, dtype=float), x / size).fit(method="qr")
    levels = np.array(LEVELS)[:, None]
    if sigma is not None:
        return (fit.params + stats.norm.ppf(levels) * fit.bse * sigma / np.sqrt(fit.scale)) / size
    coefficients = (fit.params + stats.t.ppf(levels, fit.df_resid) * fit.bse) / size
    return np.hstack([coefficients, np.sqrt(fit.ssr / stats.chi2.isf(levels, fit.df_resid))])


def regression_draws(x, y, rng):
    """Exact draws of the coefficients and of σ."""
    coefficients, rss, *_ = np.linalg.lstsq(x, y)
    sigma = np.sqrt(rss / rng.chisquare(len(y) - x.shape[1], EXACT_DRAWS))
    noise = rng.multivariate_normal(0 * coefficients, np.linalg.inv(x.T @ x), EXACT_DRAWS)
    return coefficients + sigma[:, None] * noise, sigma


def _design(rng, rows, columns):
    x = np.column_stack([np.ones(rows), rng.standard_normal((rows, columns - 1))])
    names = [f"x{index}" for index in range(1, columns)]
    return x, pd.DataFrame(x[:, 1:], columns=names), "y ~ " + " + ".join(names)


def linear(rng, rows=100, columns=3, sigma=None):
    x, table, formula = _design(rng, rows, columns)
    y = x[:, : (columns + 1) // 2].sum(1) + rng.standard_normal(rows)
    return Case(formula, table.assign(y=y), lambda: regression_limits(x, y, sigma), {"model.sigma": sigma})


def robust_limits(x, y, df=4):
    def log_density(theta):
        z = (y - theta[:, :-1] @ x.T) / theta[:, -1:]
        return stats.t.logpdf(z, df).sum(1) - (len(y) + 1) * np.log(theta[:, -1])

    start = np.linalg.lstsq(x, y)[0]
    return quadrature_limits(log_density, [*start, np.median(np.abs(y - x @ start))])


def robust(rng, rows=80):
    x, table, formula = _design(rng, rows, 2)
    y = x.sum(1) + rng.standard_t(4, rows)
    return Case(formula, table.assign(y=y), lambda: robust_limits(x, y), {"model": "robust"})


def saturation_limits(x, y, start, sigma=None):
    """Of `y = top x / (half + x) + σz`."""

    def log_density(theta):
        top, half = theta[:, :1], theta[:, 1:2]
        scale = theta[:, 2:] if sigma is None else sigma
        z = (y - top * x / (half + x)) / scale
        columns = [x / (half + x), -top * x / (half + x) ** 2, *[z] * (sigma is None)]
        return (-(z**2) / 2 - np.log(scale)).sum(1) + log_volume(*columns)

    return quadrature_limits(log_density, start)


def nonlinear(rng, rows=40):
    x = rng.uniform(0.1, 6, rows)
    y = 10 * x / (1 + x) + 0.5 * rng.standard_normal(rows)
    table = pd.DataFrame({"x": x, "y": y})
    return Case("y ~ top*x/(half + x)", table, lambda: saturation_limits(x, y, [10, 1, 0.5]), {"model": "nonlinear"})


def two_sample(rng, rows=40):
    groups = np.repeat(["a", "b"], [rows // 3, rows - rows // 3])
    y = np.where(groups == "a", 1 + 0.5 * rng.standard_normal(rows), rng.standard_normal(rows))

    def reference():
        (first, first_sd), (second, second_sd) = (
            regression_draws(np.ones(((groups == group).sum(), 1)), y[groups == group], rng) for group in "ab"
        )
        return limits(np.column_stack([first, second, first_sd, second_sd, second - first]))

    return Case("y ~ group", pd.DataFrame({"y": y, "group": groups}), reference, {"model": "two_sample"})


def multivariate_normal(rng, rows=60, size=3):
    y = rng.multivariate_normal(np.arange(size), 0.5 + 0.5 * np.eye(size), rows)

    def reference():
        # y = μ + Lz gives chol(S) = L T for the scatter S, with Bartlett's triangular T.
        bartlett = np.tril(rng.standard_normal((EXACT_DRAWS, size, size)), -1)
        bartlett[:, range(size), range(size)] = np.sqrt(rng.chisquare(rows - 1 - np.arange(size), (EXACT_DRAWS, size)))
        root = np.linalg.cholesky((rows - 1) * np.cov(y.T)) @ np.linalg.inv(bartlett)
        mean = y.mean(0) + (root @ rng.standard_normal((EXACT_DRAWS, size, 1)))[..., 0] / np.sqrt(rows)
        sd = np.linalg.norm(root, axis=2)
        first, second = np.triu_indices(size, 1)
        return limits(np.hstack([mean, sd, (root[:, first] * root[:, second]).sum(2) / sd[:, first] / sd[:, second]]))

    table = pd.DataFrame(y, columns=[f"y{index}" for index in range(size)])
    return Case(" + ".join(table) + " ~ 1", table, reference, {"model": "multivariate_normal"})


def mediation_limits(y, treatment, mediator, covariate, rng):
    ones = np.ones(len(y))
    outcome, outcome_sd = regression_draws(np.column_stack([ones, treatment, mediator, covariate]), y, rng)
    inner, inner_sd = regression_draws(np.column_stack([ones, treatment, covariate]), mediator, rng)
    direct, indirect = outcome[:, 1], outcome[:, 2] * inner[:, 1]
    return limits(np.column_stack([outcome, inner, outcome_sd, inner_sd, direct, indirect, direct + indirect]))


def mediation(rng, rows=100):
    t, x = rng.integers(2, size=rows), rng.standard_normal(rows)
    m = 0.8 * t + 0.4 * x + rng.standard_normal(rows)
    y = t + 0.5 * m + rng.standard_normal(rows)
    table = pd.DataFrame({"y": y, "t": t, "m": m, "x": x})
    return Case("y ~ t + m + x; m ~ t + x", table, lambda: mediation_limits(y, t, m, x, rng), {"model": "mediation"})


def wald_limits(x, y):
    import statsmodels.api as sm

    fit = sm.MNLogit(np.asarray(y), np.asarray(x)).fit(disp=False)
    return fit.params.T.ravel() + stats.norm.ppf(LEVELS)[:, None] * fit.bse.T.ravel()


def logistic(rng, rows=1000):
    x, table, formula = _design(rng, rows, 5)
    y = (rng.logistic(size=rows) < x @ [1, 1, 1, -1, -1]).astype(int)
    return Case(formula, table.assign(y=y), lambda: wald_limits(x, y), {"model": "logistic"})


def multinomial(rng, rows=1000):
    x, table, formula = _design(rng, rows, 3)
    y = (x @ [[0, 0.5, 0], [0, 1, -1], [0, 0.5, 0.5]] + rng.gumbel(size=(rows, 3))).argmax(1)
    return Case(formula, table.assign(y=y), lambda: wald_limits(x, y), {"model": "multinomial"})


def weibull(rng, rows=100):
    x = rng.standard_normal(rows)
    y = np.exp(1 + 0.5 * x) * rng.exponential(size=rows) ** (1 / 1.5)

    def log_density(theta):
        # On the log scale this is a location-scale model, whose fiducial density is the likelihood over the shape.
        shape = theta[:, 2:]
        log_z = shape * (np.log(y) - theta[:, :1] - theta[:, 1:2] * x)
        return (log_z - np.exp(log_z)).sum(1) + (rows - 1) * np.log(shape[:, 0])

    table = pd.DataFrame({"x": x, "y": y})
    return Case("y ~ x", table, lambda: quadrature_limits(log_density, [1, 0.5, 1.5]), {"model": own_models.Weibull()})


def heteroscedastic(rng, rows=100):
    x = rng.uniform(-1, 1, rows)
    y = 1 + x + np.exp(0.7 * x) * rng.standard_normal(rows)

    def log_density(theta):
        a, b, c, d = theta.T[..., None]
        scale, unit = np.exp(c + d * x), np.exp(0.7 * x)
        z = (y - a - b * x) / scale
        volume = log_volume(1 / unit, x / unit, scale * z / unit, scale * z * x / unit)
        return (-(z**2) / 2 - np.log(scale)).sum(1) + volume

    settings = {"model": own_models.Heteroscedastic()}
    return Case(
        "y ~ x", pd.DataFrame({"x": x, "y": y}), lambda: quadrature_limits(log_density, [1, 1, 0, 0.7]), settings
    )


def g_and_k(rng, rows=150):
    def quantile(z, a, b, g, k):
        return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z

    truth, noise = np.array([3, 1, 1, 0.5]), rng.standard_normal(rows)
    y = quantile(noise, *truth)
    unit = (quantile(noise + 1e-6, *truth) - y) / 1e-6

    def log_density(theta):
        grid, parts = np.linspace(-8, 8, 500), theta.T[..., None]
        z = np.array([np.interp(y, curve, grid) for curve in quantile(grid, *parts)])
        value = quantile(z, *parts)
        slope = (quantile(z + 1e-6, *parts) - value) / 1e-6
        columns = [(quantile(z, *(parts + 1e-6 * step[:, None, None])) - value) / 1e-6 / unit for step in np.eye(4)]
        return np.where(theta[:, 3] > 0, (-(z**2) / 2 - np.log(slope)).sum(1) + log_volume(*columns), -np.inf)

    settings = {"model": own_models.GAndK()}
    return Case("y ~ 1", pd.DataFrame({"y": y}), lambda: quadrature_limits(log_density, truth, 14), settings)


def box(rng, rows=30):
    y = 5 + 2 * rng.uniform(-1, 1, rows)

    def reference():
        # The extremes of the noise have a known law, and the extremes of y then give both parameters.
        gaps = rng.dirichlet([1, rows - 1, 1], EXACT_DRAWS)
        reach = np.ptp(y) / (2 * gaps[:, 1])
        return limits(np.column_stack([y.min() - reach * (2 * gaps[:, 0] - 1), reach]))

    return Case("y ~ 1", pd.DataFrame({"y": y}), reference, {"model": own_models.Box()})


CONTINUOUS = [linear, robust, nonlinear, two_sample, multivariate_normal, mediation, weibull, heteroscedastic, g_and_k]
CLASSIFIERS = [logistic, multinomial]
