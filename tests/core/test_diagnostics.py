import arviz
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from efi_lightning.core.diagnostics import diagnose, ess_bulk, ess_tail, r_hat

pytestmark = pytest.mark.filterwarnings("error")


def autoregressive(shape, memory, seed=0):
    return lfilter([1.0], [1.0, -memory], np.random.default_rng(seed).normal(size=shape))


def by_arviz(draws):
    return [arviz.rhat(draws), arviz.ess(draws, method="bulk"), arviz.ess(draws, method="tail")]


@pytest.mark.parametrize("shape", [(4, 1000), (3, 333), (2, 4), (2, 7), (8, 30)])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.9, 0.999])
def test_equals_arviz(shape, memory):
    draws = autoregressive(shape, memory)
    np.testing.assert_allclose([r_hat(draws), ess_bulk(draws), ess_tail(draws)], by_arviz(draws), rtol=1e-9)


@pytest.mark.parametrize(
    "spoil",
    [np.round, lambda x: (x > 0) * 1.0, lambda x: x + np.arange(4)[:, None], lambda x: x * np.arange(1, 5)[:, None]],
    ids=["ties", "two values", "shifted chains", "scaled chains"],
)
def test_equals_arviz_on_awkward_draws(spoil):
    draws = spoil(autoregressive((4, 500), 0.5))
    np.testing.assert_allclose(diagnose(draws), by_arviz(draws), rtol=1e-9)


def test_one_chain_is_compared_with_itself():
    draws = autoregressive((1, 2000), 0.5)
    np.testing.assert_allclose(ess_bulk(draws), arviz.ess(draws, method="bulk"))
    np.testing.assert_allclose(ess_tail(draws), arviz.ess(draws, method="tail"))
    assert r_hat(draws) < 1.01
    assert r_hat(draws + np.linspace(0, 3, 2000)) > 1.1


def test_leading_dimensions_are_separate_series():
    draws = autoregressive((2, 3, 4, 10_000), 0.8)
    draws[0, 1, 2, 3], draws[1, 0, 0, 0], draws[1, 1] = np.nan, np.inf, 7.0
    result = np.array(diagnose(draws))
    assert np.isnan(result[:, [0, 1, 1], [1, 0, 1]]).all()
    for index in [(0, 0), (0, 2), (1, 2)]:
        np.testing.assert_allclose(result[:, *index], by_arviz(draws[index]), rtol=1e-9)


@pytest.mark.parametrize("shape", [(2, 4, 0), (2, 4, 3), (2, 0, 10), (0, 4, 10)])
def test_too_few_draws_give_nan(shape):
    result = np.array(diagnose(np.random.default_rng(0).normal(size=shape)))
    assert result.shape == (3, shape[0])
    assert np.isnan(result).all()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(1, 5), st.integers(4, 60), st.integers(-900, 900))
def test_units_do_not_matter(chains, length, power):
    draws = autoregressive((chains, length), 0.5)
    np.testing.assert_allclose(diagnose(draws * 2.0**power), diagnose(draws))
