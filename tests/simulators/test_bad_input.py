"""Each mistake gets one error before any training, and leaves no folder."""

from pathlib import Path

import numpy as np
import pytest
from torch.distributions import constraints

import efi_lightning as efi
from tests.references.simulators import Normal


def normal_with(**parts):
    return type("Mine", (Normal,), parts)()


def making(function):
    return normal_with(generate=lambda self, x, rng, theta: function(x, rng, theta))


def fails(x, rng, theta):
    raise RuntimeError("no licence")


MISTAKES = {
    r"shape \(batch, rows\), here \(7, 12\), not \(12, 7\)": making(
        lambda x, rng, t: rng.random((x.rows, len(t["mu"])))
    ),
    r"not \(12,\). If it makes one table at a time": making(lambda x, rng, t: rng.random(x.rows)),
    r"Mine.generate failed at line \d+ of test_bad_input.py: RuntimeError: no licence": making(fails),
    "For plain numbers, set `batched = False`": making(lambda x, rng, t: 1 if t["mu"] > 0 else 0),
    "real numbers, not this NoneType": making(lambda x, rng, t: None),
    "the parameter 'sgima', which does not exist. Did you mean 'sigma'": making(lambda x, rng, t: t["sgima"]),
    "the column 'dose'": making(lambda x, rng, t: x["dose"]),
    "the same random numbers": making(lambda x, rng, t: t["mu"] + t["sigma"] * rng.normal(size=x.rows)),
    "batch affect each other": making(lambda x, rng, t: (y := Normal().generate(x, rng, t)) - y.mean()),
    "tables of a batch affect": making(
        lambda x, rng, t: rng.normal(0, 1 + (t["mu"] - t["mu"].mean()) ** 2, (len(t["mu"]), x.rows))
    ),
    "whatever its `rng`": making(lambda x, rng, t: Normal().generate(x, np.random.default_rng(1), t)),
    "Only 0 of [0-9,]+ simulated tables were finite": making(lambda x, rng, t: np.full((len(t["mu"]), x.rows), np.nan)),
    "'mu' needs two finite limits or a start": normal_with(parameters=Normal.parameters | {"mu": constraints.real}),
    "'mu' needs a constraint on one real number": normal_with(parameters={"mu": constraints.boolean}),
    "needs `parameters`": normal_with(parameters=None),
    r"summaries must give the shape \(batch, k\)": normal_with(summaries=lambda self, x, y: y.mean()),
    "summaries is not finite for the observed": normal_with(summaries=lambda self, x, y: np.log(-np.abs(y))),
}


@pytest.fixture(autouse=True)
def no_training(monkeypatch):
    monkeypatch.setattr("efi_lightning.runs.learning._Teacher.teach", lambda *_: pytest.fail("It began to train."))


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_the_simulator(message, sample):
    with pytest.raises(efi.InputError, match=message):
        efi.fit("y ~ 1", sample, model=MISTAKES[message], output="run")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"simulations": 100}, "too few .* Allow [0-9]+ or more"),
        ({"method": "exact"}, "is a simulator, so it has no density"),
        ({"start": {"mu": 500}}, "outside its limits"),
        ({"bounds": {"sigma": [-2, -1]}}, "no room"),
        ({"bounds": {"sd": [0, 1]}}, "not a parameter"),
        ({"fixed": {"mu": 0, "sigma": 1}}, "no parameter to estimate"),
        ({"estimator.widths": 32}, "must be a list"),
    ],
)
def test_a_mistake_in_the_settings(settings, message, sample):
    with pytest.raises(efi.InputError, match=message):
        efi.fit("y ~ 1", sample, model=Normal(), **settings)


def test_other_fits_have_no_refit(sample):
    fit = efi.fit("y ~ 1", sample, method="exact")
    for question in (lambda: fit.coverage, lambda: fit.refit(sample)):
        with pytest.raises(efi.InputError, match="belongs to method=simulation"):
            question()
