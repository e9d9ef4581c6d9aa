"""What must not matter: units, the order of rows, and anything but the seed."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.references import cases

QUICK = settings(max_examples=4, deadline=None, derandomize=True)
SHORT = {"method": "efi", "iterations": 50, "chains": 4}


def test_the_seed_decides_the_draws():
    case = cases.linear(np.random.default_rng(0))
    first, again, other = (case.fit(seed=seed, **SHORT).draws for seed in (0, 0, 1))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert (first != other).all().all()


@QUICK
@given(st.integers(-30, 30), st.integers(-30, 30))
def test_the_draws_follow_the_units(x_power, y_power):
    case = cases.linear(np.random.default_rng(0))
    plain, x_unit, y_unit = case.fit(**SHORT).draws, 2.0**x_power, 2.0**y_power
    case.table = case.table.assign(x1=case.table.x1 * x_unit, y=case.table.y * y_unit)
    np.testing.assert_allclose(case.fit(**SHORT).draws / y_unit * [1, x_unit, 1, 1], plain, atol=1e-4)


@QUICK
@given(st.integers(0, 1000), st.sampled_from([cases.linear, cases.robust, cases.nonlinear, cases.weibull]))
def test_the_order_of_rows_does_not_matter(seed, make):
    case = make(np.random.default_rng(0))
    before = case.fit(method="exact", ess=4000).summary()
    case.table = case.table.sample(frac=1, random_state=seed)
    after = case.fit(method="exact", ess=4000).summary()
    # Two independent runs' limits differ by about 2.7 √(2 / ESS) standard deviations.
    allowed = 4 * 2.7 * np.sqrt(2 / before["ess"]) * before["sd"]
    assert (after - before)[["lower", "estimate", "upper"]].abs().le(allowed, axis=0).all().all()
