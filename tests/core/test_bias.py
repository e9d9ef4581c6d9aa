import numpy as np
import pytest

from efi_lightning.core.bias import Tolerance

TOLERANCE, ERROR = Tolerance(0.03, 0.078), 0.024


def failures(parameters, shift=0.0, wrong=slice(None)):
    errors = np.random.default_rng(0).normal(0, ERROR, (400, parameters))
    errors[:, wrong] += shift
    return np.mean([TOLERANCE.excess(row, np.full(parameters, ERROR)).max() > 1 for row in errors])


@pytest.mark.parametrize("parameters", [5, 100, 1000])
def test_chance_fails_a_sound_fit_seldom_however_many_parameters_it_has(parameters):
    assert failures(parameters) < 0.03


def test_among_many_parameters_a_short_interval_is_still_found():
    assert failures(1000, -0.09) == 1
    assert failures(1000, -0.15, slice(1)) > 0.9
