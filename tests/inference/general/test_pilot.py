"""With no `start`, the pilot reaches the mode that SciPy reaches from the true values."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.distributions import Exponential, Normal, Uniform, constraints

import efi_lightning as efi
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.noise import Noise
from efi_lightning.inference.equation.pilot import run_pilot
from efi_lightning.models.nonlinear import Nonlinear

ROWS = 150
NARROW_BASINS = {
    "peak": ("c + a*exp(-(x - m)**2/(2*s**2))", {"c": 1, "a": 3, "m": 656, "s": 4}, (400, 700), 0.3),
    "two peaks": (
        "a*exp(-((x - m)/s)**2) + b*exp(-((x - n)/t)**2)",
        {"a": 3, "m": 20, "s": 4, "b": 1, "n": 80, "t": 3},
        (0, 100),
        0.1,
    ),
    "period": ("a*cos(2*pi*x/T) + b*sin(2*pi*x/T) + c*x", {"a": 2, "b": 1, "T": 12, "c": 0.1}, (0, 200), 1),
    "break": ("a + b*(x - k) + c*abs(x - k)", {"a": 1, "b": 0.1, "c": 0.1, "k": 1975}, (1900, 2020), 0.5),
}


def pilot(generate, space, law, x, y):
    equation = GeneratingEquation(generate, space, Noise(law), ["x"])
    with torch.no_grad():
        found = run_pilot(equation, torch.as_tensor(x)[None], torch.as_tensor(y), "y", {})
    return found, equation.constrain(found.mode.free).numpy()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", NARROW_BASINS)
def test_a_narrow_basin_is_found(name, seed):
    formula, truth, span, sigma = NARROW_BASINS[name]
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(*span, ROWS))

    def mean(values):
        return eval(formula, {**vars(np), "x": x, **dict(zip(truth, values, strict=True))})

    y = mean(truth.values()) + sigma * rng.standard_normal(ROWS)
    best = optimize.least_squares(lambda values: mean(values) - y, list(truth.values()), x_scale="jac")
    problem = efi.EFIDataModule(f"y ~ {formula}", pd.DataFrame({"x": x, "y": y}), model=Nonlinear()).problem
    assert float((problem.scale * problem.pilot_latent).square().sum()) < 2 * best.cost * (1 + 1 / ROWS)
    assert not problem.doubts


@pytest.mark.parametrize("seed", range(6))
def test_a_squared_width_comes_out_positive(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(400, 700, ROWS)
    y = 1 + 3 * np.exp(-(((x - 656) / 6) ** 2)) + 0.3 * rng.standard_normal(ROWS)

    def peak(x, z, t):
        return t["c"] + t["a"] * torch.exp(-(((x["x"] - t["m"]) / t["s"]) ** 2)) + 0.3 * z

    _, (*_, width) = pilot(peak, dict.fromkeys("cams", constraints.real), Normal(0.0, 1.0), x, y)
    assert width == pytest.approx(6, abs=2)


@pytest.mark.parametrize("seed", range(4))
def test_a_shape_that_the_median_ignores_is_found(seed):
    def tukey(x, z, t):
        return t["m"] + t["s"] * (z ** t["shape"] - (1 - z) ** t["shape"]) / t["shape"]

    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=ROWS), stats.tukeylambda.ppf(rng.uniform(size=ROWS), -0.2, 5, 2)
    space = {"m": constraints.real, "s": constraints.positive, "shape": constraints.real}
    _, (m, s, shape) = pilot(tukey, space, Uniform(0.0, 1.0), x, y)
    assert stats.tukeylambda.logpdf(y, shape, m, s).sum() > stats.tukeylambda.logpdf(y, -0.2, 5, 2).sum() - 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_bounded_shape_does_not_stick_at_its_bound(seed):
    def extreme(x, z, t):
        return t["m"] + t["s"] * (z ** -t["xi"] - 1) / t["xi"]

    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=ROWS), stats.genextreme.isf(rng.uniform(size=ROWS), -0.2, 30, 5)
    space = {"m": constraints.real, "s": constraints.positive, "xi": constraints.interval(-0.5, 0.6)}
    found, (m, s, xi) = pilot(extreme, space, Exponential(1.0), x, y)
    assert not found.mode.flat.any()
    assert stats.genextreme.nnlf((-xi, m, s), y) < stats.genextreme.nnlf(stats.genextreme.fit(y, -0.2), y) + 0.5


def test_a_parameter_whose_range_holds_none_of_the_guesses():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, ROWS)
    y = np.exp(-x) + 0.01 * rng.standard_normal(ROWS)
    space = {"rate": constraints.less_than(0.0)}
    _, (rate,) = pilot(lambda x, z, t: torch.exp(t["rate"] * x["x"]) + 0.01 * z, space, Normal(0.0, 1.0), x, y)
    assert rate == pytest.approx(optimize.curve_fit(lambda x, rate: np.exp(rate * x), x, y, [-1])[0][0], rel=1e-4)
