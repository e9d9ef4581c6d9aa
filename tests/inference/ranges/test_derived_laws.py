"""The laws of amounts and shares, and those that are made from others, each against SciPy."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from efi_lightning.inference.laws.base import Observed
from efi_lightning.inference.laws.beta import Beta
from efi_lightning.inference.laws.beta_binomial import BetaBinomial
from efi_lightning.inference.laws.gamma import Gamma
from efi_lightning.inference.laws.lifetime import Lifetime
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.negative_binomial import NegativeBinomial
from efi_lightning.inference.laws.poisson import Poisson
from efi_lightning.inference.laws.standard import Extreme, Gaussian
from efi_lightning.inference.laws.truncated import truncated
from efi_lightning.inference.laws.zeros import Zeros

ETA, ZERO, TRIALS, DRAWS = 0.4, 0.3, 9, 4000
MEAN, SHARE = np.exp(ETA), special.expit(ETA)
# The law, its own parameter, SciPy's form, and some responses.
LAWS = {
    "gamma": (Gamma(), [2.5], stats.gamma(2.5, scale=MEAN / 2.5), [0.4, 1.1, 6]),
    "narrow gamma": (Gamma(), [400], stats.gamma(400, scale=MEAN / 400), [1.4, 1.5, 1.7]),
    "lognormal": (Lifetime(Gaussian()), [0.6], stats.lognorm(0.6, scale=MEAN), [0.4, 1.1, 6]),
    "weibull": (Lifetime(Extreme()), [0.5], stats.weibull_min(2, scale=MEAN), [0.4, 1.1, 3]),
    "beta": (Beta(), [7], stats.beta(7 * SHARE, 7 * (1 - SHARE)), [0.2, 0.5, 0.97]),
    "poisson": (Poisson(), [], stats.poisson(MEAN), [1, 2, 6]),
    "negative binomial": (NegativeBinomial(), [1.5], stats.nbinom(1.5, 1.5 / (1.5 + MEAN)), [1, 2, 6]),
    "beta-binomial": (BetaBinomial(), [3], stats.betabinom(TRIALS, 3 * SHARE, 3 * (1 - SHARE)), [1, 4, 9]),
    "binomial limit": (BetaBinomial(), [1e30], stats.binom(TRIALS, SHARE), [1, 4, 9]),
}
COUNTS = [name for name, (law, *_) in LAWS.items() if law.step]


def tensor(values):
    return torch.as_tensor(np.asarray(values, dtype=float))


def arguments(law, y, own, window=None):
    y = tensor(y)
    seen = Observed(
        law.own_scale(y), law.own_scale(y), torch.full_like(y, TRIALS if "precision" in law.names and law.step else 1)
    )
    if window:
        seen = seen._replace(entry=law.own_scale(0 * y + window[0]), exit=law.own_scale(0 * y + window[1]))
    return seen, 0 * y + ETA, law.unconstrain(tensor(own))[:, None]


def log_density(right, y):
    return right.logpmf(y) if hasattr(right.dist, "pmf") else right.logpdf(y)


def check(law, given, log_prob, below, upto):
    """`below` and `upto` are the chances of less than each response, and of no more."""
    np.testing.assert_allclose(law.log_prob(*given), log_prob, rtol=1e-7)
    np.testing.assert_allclose(stats.norm.cdf(law.scores(*given)), [below, upto], atol=1e-8)


def check_draws(law, given, y, upto):
    seen, predictor, extras = given
    drawn = law.sample(seen, predictor.expand(DRAWS, -1), extras, np.random.default_rng(0)).numpy()
    np.testing.assert_allclose((drawn <= y).mean(0), upto, atol=4 * 0.5 / DRAWS**0.5)
    return drawn


@pytest.mark.parametrize("name", LAWS)
def test_a_law_matches_scipy(name):
    law, own, right, y = LAWS[name]
    y, given = np.array(y), arguments(law, y, own)
    check(law, given, log_density(right, y), right.cdf(y - law.step), right.cdf(y))
    check_draws(law, given, y, right.cdf(y))
    np.testing.assert_allclose(law.mean(*given) * given[0].size, right.mean())


@pytest.mark.parametrize("name", ["gamma", "beta"])
def test_the_information_is_the_variance_of_the_score(name):
    law, own, right, _ = LAWS[name]
    seen, predictor, extras = arguments(law, right.ppf((np.arange(40_000) + 0.5) / 40_000), own)
    leaves = predictor.requires_grad_(), extras.expand(1, len(predictor)).clone().requires_grad_()
    first, second = torch.autograd.grad(law.log_prob(seen, *leaves).sum(), leaves)
    found = law.information(seen, predictor.detach(), extras)
    cross = 0.0 if found.cross is None else found.cross[0, 0]
    expected = np.cov(first, second[0])
    np.testing.assert_allclose([[found.predictor[0], cross], [cross, found.extras[0, 0, 0]]], expected, atol=5e-3)


@pytest.mark.parametrize(("name", "hurdle"), [*((name, True) for name in LAWS), *((name, False) for name in COUNTS)])
def test_zeros_mix_a_law_with_a_point(name, hurdle):
    inner, own, right, y = LAWS[name]
    law, y, lost = Zeros(inner, hurdle), np.array(y), right.cdf(0) * hurdle
    given, rest = arguments(law, [0, *y], [ZERO, *own]), (1 - ZERO) / (1 - lost)
    below, upto = (ZERO + rest * (right.cdf(ends) - lost) for ends in (y - law.step, np.r_[0, y]))
    check(law, given, np.r_[np.log(upto[0]), np.log(rest) + log_density(right, y)], np.r_[0, below], upto)
    check_draws(law, given, np.r_[0, y], upto)
    np.testing.assert_allclose(law.mean(*given) * given[0].size, rest * right.mean())


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("capped", [False, True])
def test_a_truncated_law_is_scaled_to_its_window(name, capped):
    inner, own, right, y = LAWS[name]
    y = np.array(y)
    window = (y[0] * (1 if inner.step else 0.99), y[2] * (1 if inner.step else 1.01) if capped else np.inf)
    law, lost = truncated(inner, capped), right.cdf(window[0] - inner.step)
    given, kept = arguments(law, y, own, window), right.cdf(window[1]) - lost
    below, upto = ((right.cdf(ends) - lost) / kept for ends in (y - law.step, y))
    check(law, given, log_density(right, y) - np.log(kept), below, upto)
    drawn = check_draws(law, given, y, upto)
    assert window[0] <= drawn.min() and drawn.max() <= window[1]


def test_a_window_far_in_the_tail_is_drawn_from():
    law, y = truncated(LocationScale(Gaussian()), False), np.array([9.05, 9.1, 9.3])
    check_draws(law, arguments(law, y, [1.0], (9, np.inf)), y, stats.truncnorm(9 - ETA, np.inf, ETA).cdf(y))
