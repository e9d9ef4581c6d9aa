"""Each law against SciPy, and its derivatives against autograd and against sums over the responses."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import StudentT

from efi_lightning.core.noise import Noise
from efi_lightning.inference.laws import standard
from efi_lightning.inference.laws.base import Observed, draw_scores
from efi_lightning.inference.laws.binomial import Binomial
from efi_lightning.inference.laws.cumulative import Cumulative
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.negative_binomial import NegativeBinomial
from efi_lightning.inference.laws.poisson import Poisson


def tensor(values):
    return torch.as_tensor(np.asarray(values, dtype=float))


def counted(y, size=1):
    return Observed(tensor(y), tensor(y), tensor(np.broadcast_to(size, len(y)).copy()))


def classes(cuts, cdf):
    return lambda eta: stats.rv_discrete(values=(range(4), np.diff([0, *cdf(np.array(cuts) - eta), 1])))


CUTS = [-0.5, np.log(0.9), np.log(1.6)]
DISCRETE = {
    "poisson": (Poisson(), [], 1, lambda eta: stats.poisson(np.exp(eta))),
    "poisson mean": (Poisson("identity"), [], 1, stats.poisson),
    "negative binomial": (
        NegativeBinomial(),
        [np.log(1.7)],
        1,
        lambda eta: stats.nbinom(1.7, 1.7 / (1.7 + np.exp(eta))),
    ),
    "wide mean": (NegativeBinomial("identity"), [np.log(0.2)], 1, lambda eta: stats.nbinom(0.2, 0.2 / (0.2 + eta))),
    "logit": (Binomial(), [], 3, lambda eta: stats.binom(3, stats.logistic.cdf(eta))),
    "probit": (Binomial("probit"), [], 3, lambda eta: stats.binom(3, stats.norm.cdf(eta))),
    "cloglog": (Binomial("cloglog"), [], 3, lambda eta: stats.binom(3, stats.gumbel_l.cdf(eta))),
    "chance": (Binomial("identity"), [], 3, lambda eta: stats.binom(3, eta)),
    "ordered": (Cumulative("abcd"), CUTS, 1, classes([-0.5, 0.4, 2.0], stats.logistic.cdf)),
    "ordered cloglog": (Cumulative("abcd", "cloglog"), CUTS, 1, classes([-0.5, 0.4, 2.0], stats.gumbel_l.cdf)),
}
NUMBERS = {
    "normal": (standard.Gaussian(), stats.norm),
    "logistic": (standard.Logistic(), stats.logistic),
    "extreme": (standard.Extreme(), stats.gumbel_l),
    "student": (standard.Tabulated(Noise(StudentT(3.0))), stats.t(3)),
}


def check_slopes(law, seen, predictor, extras):
    behind, here, ahead = (law.log_prob(seen, predictor + step, extras) for step in (-1e-3, 0, 1e-3))
    differences = [(ahead - behind) / 2e-3, (ahead - 2 * here + behind) / 1e-6]
    np.testing.assert_allclose(law.slopes(seen, predictor, extras), differences, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_law_matches_scipy(name):
    law, extras, size, reference = DISCRETE[name]
    y, predictor, extras = np.arange(4), tensor([0.7] * 4), tensor(extras)[:, None]
    seen, right = counted(y, size), reference(0.7)
    np.testing.assert_allclose(law.log_prob(seen, predictor, extras), right.logpmf(y), rtol=1e-9)
    np.testing.assert_allclose(stats.norm.cdf(law.scores(seen, predictor, extras)), [right.cdf(y - 1), right.cdf(y)])
    check_slopes(law, seen, predictor, extras)
    drawn = law.sample(seen, predictor.expand(5000, -1), extras, np.random.default_rng(0))
    assert abs(drawn.mean() - right.mean()) < 4 * right.std() / 20000**0.5


@pytest.mark.parametrize("name", DISCRETE)
def test_the_information_is_the_variance_of_the_score(name):
    law, extras, size, _ = DISCRETE[name]
    y = np.arange(300 if isinstance(law, Poisson) else 4)
    point = tensor([0.7, *extras])

    def terms(point):
        return law.log_prob(counted(y, size), point[:1], point[1:, None])

    scores = torch.autograd.functional.jacobian(terms, point)
    expected = scores.T * terms(point).exp() @ scores
    own = law.information(counted([0], size), point[:1], point[1:, None])
    np.testing.assert_allclose(own.predictor, expected[0, :1], rtol=1e-8)
    np.testing.assert_allclose(0 if own.cross is None else own.cross[:, 0], expected[1:, 0], atol=1e-9)
    if extras:
        np.testing.assert_allclose(own.summed(), expected[1:, 1:], rtol=5e-3)


@pytest.mark.parametrize("name", NUMBERS)
def test_a_range_of_numbers_matches_scipy_far_into_the_tails(name):
    noise, right = NUMBERS[name]
    law, extras, predictor = LocationScale(noise), tensor([[np.log(2.0)]]), tensor([1.0] * 7)
    low, high = np.array([0.3, 0.5, -np.inf, -1, 3, -12, 0.2]), np.array([0.3, np.inf, -9, 0.5, 3.5, -11, 0.20001])
    seen = Observed(tensor(1 + 2 * low), tensor(1 + 2 * high), tensor([1.0] * 7))
    chance = np.where(low > 0, right.sf(low) - right.sf(high), right.cdf(high) - right.cdf(low))
    chance[0] = right.pdf(0.3) / 2
    np.testing.assert_allclose(law.log_prob(seen, predictor, extras), np.log(chance), rtol=1e-6)
    for kind, rows in seen.kinds().items():
        part = law.log_prob(seen.take(rows)._replace(kind=kind), predictor[rows], extras)
        np.testing.assert_allclose(part, np.log(chance)[rows], rtol=1e-6)
    check_slopes(law, seen.take(slice(6)), predictor[:6], extras)


def test_scores_drawn_within_the_ranges_of_counts_are_standard_normal():
    rng = np.random.default_rng(0)
    seen, predictor = counted(rng.poisson(0.8, 4000)), tensor([np.log(0.8)] * 4000)
    scores = draw_scores(*Poisson().scores(seen, predictor, tensor([[]])), tensor(rng.random(4000)))
    assert stats.kstest(scores, "norm").pvalue > 0.01
