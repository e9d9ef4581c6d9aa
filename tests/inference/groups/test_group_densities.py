"""Each sampler against its density as the method states it, sampled by brute force with nothing integrated out."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import efi_lightning as efi
from efi_lightning.inference.latent.joint import JointTarget
from efi_lightning.inference.latent.target import LatentTarget
from tests.catalogue.groups import Growth, grouped, mismeasured, studies

WALKERS, SWEEPS = 600, 1600
LEVELS = np.array([0.05, 0.5, 0.95])


def brute_force(log_q, start):
    """Differential evolution on some coordinates at a time. `log_q` maps (walker, unknown) to (walker,)."""
    rng, size = np.random.default_rng(1), len(start)
    walkers, kept = start + 0.05 * rng.normal(size=(WALKERS, size)), []
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(log_q(walkers), nan=-np.inf)
        for sweep in range(2 * SWEEPS):
            own, others = slice(sweep % 2, None, 2), walkers[1 - sweep % 2 :: 2]
            moving = rng.random((len(others), size)) < rng.choice([0.15, 1.0], (len(others), 1))
            reach = rng.uniform(0.3, 1.7, (len(others), 1)) / np.sqrt(moving.sum(1, keepdims=True).clip(min=1))
            trial = walkers[own] + reach * moving * (rng.permutation(others) - rng.permutation(others))
            height = log_q(trial)
            better = height - heights[own] > -rng.exponential(size=len(trial))
            walkers[own][better], heights[own][better] = trial[better], height[better]
            if sweep > SWEEPS and sweep % 20 == 0:
                kept.append(walkers.copy())
    return np.concatenate(kept)


def log_volume(*columns):
    jacobian = np.stack(np.broadcast_arrays(*columns), axis=1)
    return np.linalg.slogdet(jacobian @ jacobian.mT).logabsdet / 2


def squares(*values):
    return sum((value**2).sum(-1) for value in values) / 2


def assert_agree(fit, reference):
    """With 2,000 effective draws on each side, a tail's share is good to 0.007. 15% too short would miss by 0.03."""
    assert fit.trusted
    for name, values in zip(fit.summary().index, reference.T, strict=False):
        shares = (values[:, None] < np.quantile(fit.draws[name], LEVELS)).mean(0)
        assert (np.abs(shares - LEVELS) < [0.022, 0.05, 0.022]).all(), (name, shares)


def fit_of(formula, table, **settings):
    return efi.fit(formula, table, quiet=True, ess=4000, **settings)


@pytest.fixture(scope="module")
def table():
    return grouped(np.random.default_rng(3), 7, 4)


@pytest.fixture(scope="module")
def slopes(table):
    g, x, y = np.repeat(np.arange(7), 4), table.x.to_numpy(), (table.sloped + np.sin(np.arange(28) ** 2)).to_numpy()
    middle = x.mean()
    x = x - middle  # The equation is written there, and its draws are carried back to x = 0.

    def log_q(point):
        a, b, sd_a, sd_b, cor, sigma = point.T[:6, :, None]
        first, other = point[:, 6:13], point[:, 13:]
        w, v = first[:, g], (cor * first + np.sqrt(1 - cor**2) * other)[:, g]
        z = (y - a - b * x - sd_a * w - sd_b * v * x) / sigma
        height = log_volume(1, x, w, v * x, z) - squares(z, first, other) - 28 * np.log(sigma[:, 0])
        return np.where((point[:, 2:4] > 0).all(-1), height, -np.inf)

    a, b, sd_a, sd_b, cor, sigma = brute_force(log_q, np.r_[1, 0.5, 0.7, 0.5, 0, 1, np.zeros(14)]).T[:6]
    along = cor * sd_a - middle * sd_b
    at_zero = np.sqrt(along**2 + (1 - cor**2) * sd_a**2)
    return table.assign(y=y), np.column_stack([a - b * middle, b, at_zero, sd_b, along / at_zero, sigma])


@pytest.mark.parametrize("sampler", ["independence", "hamiltonian"])
def test_correlated_slopes(slopes, sampler, monkeypatch):
    monkeypatch.setattr(LatentTarget, "ready", lambda self, rng: sampler == "independence")
    fit = efi.fit("y ~ x + (x | g)", slopes[0], quiet=True)
    assert fit.details["sampler"] == sampler
    assert_agree(fit, slopes[1])


@pytest.fixture(scope="module")
def counts(table):
    g, x, y = np.repeat(np.arange(7), 4), table.x.to_numpy(), table["count"].to_numpy()

    def log_q(point):
        (a, b, sd), u = point.T[:3, :, None], point[:, 3:]
        w, mean = (u - a) / sd, np.exp(b * x + u[:, g])
        jeffreys = log_volume(np.sqrt(mean), np.sqrt(mean) * x, np.sqrt(mean) * w[:, g])
        return (special.xlogy(y, mean) - mean).sum(-1) - squares(w) - 7 * np.log(sd[:, 0]) + jeffreys

    return brute_force(log_q, np.r_[1, 0.5, 0.7, np.ones(7)])


@pytest.mark.parametrize("sampler", ["independence", "hamiltonian"])
def test_counts(table, counts, sampler, monkeypatch):
    if sampler == "hamiltonian":
        monkeypatch.setattr(JointTarget, "ready", lambda self, rng: False)
        monkeypatch.setattr("efi_lightning.inference.latent.joint.FEW_EFFECTS", 0)
    fit = efi.fit("count ~ x + (1 | g)", table, model="poisson", quiet=True)
    assert fit.details["sampler"] == sampler
    assert_agree(fit, counts)


def test_a_meta_analysis():
    table = studies(np.random.default_rng(2), 7)
    y, se = table.effect.to_numpy(), table.se.to_numpy()

    # A chain would stick in the funnel at small σ. So μ and σ are weighed on a fine random grid, with w from its law.
    rng, count = np.random.default_rng(0), 400_000
    sigma = np.tan(rng.uniform(0, np.pi / 2, (count, 1))) / 4
    mean, total = y.mean() + np.hypot(sigma, 0.2) * (t := rng.standard_t(2, (count, 1))), sigma**2 + se**2
    w = sigma * (y - mean) / total + se / np.sqrt(total) * rng.normal(size=(count, len(y)))
    log_q = log_volume(1 / se, w / se) - squares((y - mean) / np.sqrt(total)) - np.log(total).sum(1) / 2
    grid = -np.log((1 + 16 * sigma**2) * np.hypot(sigma, 0.2)) - 1.5 * np.log(2 + t**2)
    chosen = rng.choice(count, 20_000, p=special.softmax(log_q - grid[:, 0]))
    assert_agree(fit_of("measured(effect, se) ~ 1", table), np.hstack([mean, sigma])[chosen])


@pytest.fixture(scope="module")
def measured():
    table = mismeasured(np.random.default_rng(4), 16).assign(y=lambda t: t.y + t.other)
    x, se, y = (table[name].to_numpy() for name in ("x", "se", "y"))

    def log_q(point):
        (a, b, sigma, mean, tau), true = point.T[:5, :, None], point[:, 5:]
        w, z = (true - mean) / tau, (y - a - b * true) / sigma
        columns = [(1, 0), (true, 0), (z, 0), (b, 1), (b * w, w)]  # in the equations of y and of x
        volume = log_volume(*(np.hstack([0 * z + of_y, 0 * z + of_x]) for of_y, of_x in columns))
        return volume - squares(w, z, (x - true) / se) - 16 * (np.log(sigma) + np.log(tau))[:, 0]

    return table, brute_force(log_q, np.r_[1, 1, 1, 0, 1, x])


@pytest.mark.parametrize("weights", [None, "one"], ids=["closed form", "any law"])
def test_a_measured_predictor(measured, weights):
    fit = efi.fit("y ~ measured(x, se)", measured[0].assign(one=1.0), weights=weights, quiet=True)
    assert_agree(fit, measured[1])


def test_a_curve_and_the_same_model_of_ones_own(table):
    g, age, y = np.repeat(np.arange(7), 4), table.age.to_numpy(), table.height.to_numpy()

    def log_q(point):
        (top, rate, spread, sigma), own = point.T[:4, :, None], point[:, 4:]
        w, rise = (own - top) / spread, 1 - np.exp(-rate * age)
        z = (y - own[:, g] * rise) / sigma
        volume = log_volume(rise, own[:, g] * age * (1 - rise), w[:, g] * rise, z)
        return volume - squares(w, z) - (28 * np.log(sigma) + 7 * np.log(spread))[:, 0]

    reference = brute_force(log_q, np.r_[10, 0.5, 2, 0.6, pd.Series(y).groupby(g).max()])
    formula = "height ~ top * (1 - exp(-rate * age)); top ~ 1 + (1 | g)"
    assert_agree(efi.fit(formula, table, model="nonlinear", quiet=True), reference)
    assert_agree(efi.fit("height ~ age", table, model=Growth(), quiet=True), reference)
