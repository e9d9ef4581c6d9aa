"""Parameters that act on a few rows of a large table, and many of them."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import efi_lightning as efi
from efi_lightning.inference.search.subsample import with_rare_rows

RARE = np.r_[np.zeros(15, int), np.ones(15, int), 2 + np.arange(5000) % 2]


@pytest.mark.parametrize("g", [RARE, np.arange(4000) % 2, np.arange(3000) % 100], ids=["rare", "in turn", "many"])
def test_every_level_is_among_the_rows_and_none_comes_twice(g):
    dummies = g == np.arange(1, g.max() + 1)[:, None]
    x = torch.tensor(np.vstack([np.random.default_rng(0).normal(size=len(g)), dummies]))
    rows = with_rare_rows(x, torch.arange(30, len(g), 20), 5).numpy()
    assert np.bincount(g[rows], minlength=g.max() + 1).min() >= 5
    assert len(set(rows)) == len(rows) <= len(g) / 20 + 5 * (g.max() + 1)


@pytest.mark.parametrize("g", [RARE, np.arange(400) % 2], ids=["rare", "in turn"])
def test_each_level_gets_its_own_parameter(g):
    rng = np.random.default_rng(0)
    dose = rng.uniform(0, 10, len(g))
    y = 5 * dose / (1 + g / 2 + dose) + rng.normal(0, 0.2, len(g))
    table = pd.DataFrame({"g": [f"level {at}" for at in g], "dose": dose, "y": y})
    fit = efi.fit("y ~ top*dose/(k + dose); k ~ 0 + g", table, model="nonlinear", method="exact", quiet=True)
    best, covariance = optimize.curve_fit(
        lambda _, top, *k: top * dose / (np.array(k)[g] + dose), g, y, [5, *(1 + np.unique(g) / 2)]
    )
    draws, errors = fit.draws.drop(columns="sigma"), np.sqrt(covariance.diagonal())
    assert fit.trusted and np.abs((draws.median() - best) / errors).max() < 0.15
    assert np.abs(draws.std() / errors - 1).max() < 0.06


def test_a_spread_that_varies_beside_a_large_factor():
    """The reference integrates the coefficients in closed form, and the spread's two parameters on a grid."""
    rng, g = np.random.default_rng(0), np.arange(400) % 25
    x = rng.normal(size=400)
    y = rng.normal(size=25)[g] + x + np.exp(0.3 * x) * rng.normal(size=400)
    table = pd.DataFrame({"g": [f"level {at}" for at in g], "x": x, "y": y})
    fit = efi.fit("y ~ x + g; sigma ~ x", table, quiet=True)
    design, found = np.column_stack([x, np.eye(25)[g]]), []
    for slope in np.linspace(0, 0.6, 121):
        weights = np.exp(-2 * slope * x)
        inverse = np.linalg.inv(design.T * weights @ design)
        best = inverse @ (design.T * weights) @ y
        squares = weights @ (y - design @ best) ** 2
        height = -slope * x.sum() + np.linalg.slogdet(inverse)[1] / 2 - 374 / 2 * np.log(squares)
        found.append([height, slope, best[0], squares / 374 * inverse[0, 0] * stats.t(374).var()])
    heights, slopes, centres, variances = np.transpose(found)
    shares = np.exp(heights - heights.max()) / np.exp(heights - heights.max()).sum()
    assert fit.trusted and fit.details["sampler"] == "hamiltonian"
    for name, means, within in (("sigma:x", slopes, 0 * slopes), ("x", centres, variances)):
        mean = shares @ means
        sd = np.sqrt(shares @ ((means - mean) ** 2 + within))
        assert abs(fit.draws[name].mean() - mean) < 0.1 * sd and fit.draws[name].std() == pytest.approx(sd, rel=0.06)
