"""The sums over risk sets against Efron's formula written out, with ties, strata and late entry."""

import numpy as np
import pytest
import torch
from scipy import special

from efi_lightning.inference.hazards.curves import Baseline
from efi_lightning.inference.hazards.monotone import find_monotone
from efi_lightning.inference.hazards.partial import Partial
from efi_lightning.inference.hazards.risk_sets import RiskSets


def rows(late, size=60):
    rng = np.random.default_rng(0)
    stop = rng.integers(3, 15, size).astype(float)
    entry = stop - rng.integers(1, 9, size) if late else np.full(size, -np.inf)
    return rng.normal(size=(size, 2)), (stop, rng.random(size) < 0.7, entry, rng.integers(1 + 2 * late, size=size))


def partial_of(x, times):
    return Partial("ab"[: x.shape[1]], RiskSets(*times), torch.as_tensor(x), torch.zeros(len(x), dtype=torch.float64))


def written_out(predictor, stop, event, entry, strata):
    total = predictor[event].sum()
    for time, stratum in set(zip(stop[event], strata[event], strict=True)):
        at_risk = (strata == stratum) & (entry < time) & (time <= stop)
        tied = (event & (stop == time))[at_risk]
        for gone in np.arange(tied.sum()) / tied.sum():
            total -= special.logsumexp(predictor[at_risk], b=1 - gone * tied)
    return total


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("size", [0.5, 20, 1e4])
def test_the_partial_likelihood_holds_however_far_apart_the_hazards_are(late, size):
    (x, times), points = rows(late), size * np.array([[1.0, -0.6], [0.0, 0.001]])
    found = partial_of(x, times).log_likelihood(torch.as_tensor(points))
    np.testing.assert_allclose(found, [written_out(x @ point, *times) for point in points], rtol=1e-8)


@pytest.mark.parametrize("late", [False, True])
def test_the_information_is_the_curvature(late):
    partial, point = partial_of(*rows(late)), torch.tensor([4.0, -6.0], dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(lambda free: partial.log_likelihood(free[None])[0], point)
    np.testing.assert_allclose(partial.information(point[None])[0], -hessian, rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_an_end_is_open_just_where_the_likelihood_rises_for_ever(seed):
    rng = np.random.default_rng(seed)
    stop = rng.permutation(8) + 1.0
    x, times = rng.normal(size=(8, 1)), (stop, stop % 3 == 1, stop - rng.integers(2, 5, 8), np.zeros(8, int))
    rises = any(written_out(way * 1e4 * x[:, 0], *times) > -1e-6 for way in (1, -1))
    assert (find_monotone(partial_of(x, times)) is not None) == rises


def test_a_restricted_mean_of_many_steps_is_the_area_under_the_curve():
    rng = np.random.default_rng(0)
    knots, hazards = np.sort(rng.lognormal(size=150)), rng.exponential(size=(5, 1, 151)) / np.arange(152, 1, -1)
    hazards, predictor = hazards.cumsum(-1), rng.normal(0, 1.5, (5, 7))
    ends = [torch.as_tensor(part).float() for part in (knots, knots, [1.0], knots[-1:] + 1)]
    found = Baseline(torch.as_tensor(np.log(hazards)), *ends).restricted_mean(
        torch.as_tensor(predictor), torch.zeros(7).long()
    )
    area = np.exp(-hazards * np.exp(predictor[..., None])) @ np.diff(np.r_[0, knots, knots[-1] + 1])
    np.testing.assert_allclose(found, area, atol=1e-3 * knots[-1])
