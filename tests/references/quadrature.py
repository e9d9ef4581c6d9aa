"""Quantiles of a density in a few dimensions, by quasi-Monte Carlo quadrature with SciPy alone."""

import numpy as np
from scipy import optimize, stats

from tests.references.compare import LEVELS


def quadrature_limits(log_density, start, power=15):
    """(3, parameter). `log_density` maps points (point, parameter) to (point,)."""

    def safe(points):
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_density(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    start = np.asarray(start, dtype=float)
    mean = optimize.minimize(lambda point: -safe(point[None])[0], start, method="Nelder-Mead").x
    root = np.diag(0.1 * np.abs(mean) + 0.01)
    for size in (12, 12, 12, 12, 12, power):
        nodes = stats.t.ppf(stats.qmc.Sobol(len(start), seed=size).random_base2(size), 4)
        points = mean + nodes @ root.T
        log_weights = safe(points) - stats.t.logpdf(nodes, 4).sum(1)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        mean = weights @ points
        root = np.linalg.cholesky(np.cov(points.T, aweights=weights, ddof=0) + 0.01 * root @ root.T)
    assert 1 / (weights**2).sum() > len(weights) / 20, "the quadrature nodes do not cover this density"
    return np.quantile(points, LEVELS, axis=0, weights=weights, method="inverted_cdf")


def log_volume(*columns):
    """½ log det(JᵀJ), from J's columns, each (point, row)."""
    jacobian = np.stack(np.broadcast_arrays(*columns), axis=1)
    return np.linalg.slogdet(jacobian @ jacobian.transpose(0, 2, 1))[1] / 2
