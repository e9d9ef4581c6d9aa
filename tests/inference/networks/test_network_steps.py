"""The networks' derivatives against autograd, and the engine against a law that is known in closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import efi_lightning as efi
from efi_lightning.inference.networks import verdict
from efi_lightning.inference.networks.architecture import Layers
from efi_lightning.inference.networks.estimates import average_effect, partialled
from efi_lightning.inference.networks.own import MOST_FREE, OwnLayers
from efi_lightning.inference.networks.pilot import deal_folds
from efi_lightning.inference.networks.remainder import without_pattern

WIDE = nn.Sequential(nn.Linear(3, 40), nn.LayerNorm(40), nn.ReLU(), nn.Dropout(), nn.Linear(40, 40), nn.Linear(40, 1))


@pytest.mark.parametrize("architecture", [Layers([0, 1, 1], 5), OwnLayers(WIDE, [0, 1, 1])], ids=["built in", "own"])
def test_the_tangent_is_autograds_jacobian(architecture):
    torch.manual_seed(0)
    weights, x, rows = 0.5 * torch.randn(2, architecture.size), torch.randn(3, 7), torch.rand(2, 7)
    jacobian = torch.autograd.functional.jacobian(lambda w: architecture.value(w, x).sum(0), weights).transpose(0, 1)
    tangent, close = architecture.tangent(weights, x), {"rtol": 1e-3, "atol": 1e-2}
    assert architecture.size <= MOST_FREE
    torch.testing.assert_close(tangent.pull(rows), (rows[:, None] @ jacobian)[:, 0], **close)
    torch.testing.assert_close(tangent.push(weights), (jacobian @ weights[..., None])[..., 0], **close)
    torch.testing.assert_close(tangent.curvature(rows), jacobian.mT @ (rows[..., None] * jacobian), **close)


def test_a_linear_network_has_the_bands_of_least_squares():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"]).eval("y = 2 * a - b")
    table["y"] += rng.normal(size=300)
    fit = efi.fit("y ~ net(a, b)", table, model=nn.Linear(2, 1), quiet=True)
    ours, exact = (each.predict(table[:50]) for each in (fit, efi.fit("y ~ a + b", table, method="exact", quiet=True)))
    width = exact.upper - exact.lower
    # A width's Monte Carlo error is about 2.2% at 2,000 effective draws, and a centre's 0.7% of the width.
    assert ((ours.upper - ours.lower) / width).mean() == pytest.approx(1, abs=0.06)
    assert ((ours.estimate - exact.estimate) / width).abs().max() < 0.08


def test_the_folds_are_even_and_do_not_depend_on_the_order_of_rows():
    keys, order = torch.randn(2, 100, generator=torch.Generator().manual_seed(0)), torch.randperm(100)
    folds = deal_folds(*keys)
    assert torch.equal(folds[order], deal_folds(*keys[:, order])) and np.ptp(folds.bincount().numpy()) <= 1


def test_the_average_effect_survives_wrong_means_if_the_chances_are_right():
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.2, 0.8, 20_000)
    treated = 1.0 * (rng.random(len(chance)) < chance)
    y, nothing = 5 * chance + 2 * treated + rng.normal(size=len(chance)), np.zeros((2, len(chance)))
    found = average_effect(*map(torch.tensor, (y, treated, chance, nothing + 3, nothing)))
    assert abs(found.estimate - 2) < 3 * found.sd < 0.1


def test_a_pattern_that_both_networks_miss_does_not_bias_a_coefficient():
    torch.manual_seed(0)
    x, noise, ones = torch.randn(3, 3000).double(), torch.randn(2, 3000).double(), torch.ones(3000).double()
    missed = 0.5 * torch.sin(3 * x[0]) + 0.3 * x[1] * x[2]
    left, score = (missed + noise[0])[None], missed + noise[1]
    purged = without_pattern(left, ones, x, torch.ones(3))
    plain, found = (partialled(left, own, score, ones, 0 * left) for own in (left, purged))
    assert plain.estimate > 6 * plain.sd and abs(found.estimate) < 2.5 * found.sd < 2.5 * 1.3 / 3000**0.5


def test_the_verdict_tells_bad_held_out_rows_and_chains_from_good():
    torch.manual_seed(0)
    x, scores, draws = torch.rand(2, 800), torch.randn(800), torch.randn(6, 100, 20)
    assert not verdict.coverage_doubts("y", scores) and verdict.coverage_doubts("y", 1.4 * scores)
    assert not verdict.uneven_coverage("y", "ab", x, scores, "")
    assert "highest quarter of 'b'" in verdict.uneven_coverage("y", "ab", x, scores * (0.3 + 1.5 * x[1] ** 2), "")[0]
    assert verdict.pattern(x, scores) is None and verdict.pattern(x, scores + torch.sin(60 * x[1])).column == 1
    assert (
        verdict.disagreement(draws)
        < verdict.MOST_DISAGREEMENT
        < verdict.disagreement(draws + torch.arange(6)[:, None, None])
    )
