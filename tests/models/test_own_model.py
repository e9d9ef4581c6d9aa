"""A mistake in a model of one's own is refused before sampling, by name."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Exponential, Laplace, Normal, Poisson, Uniform, constraints

import efi_lightning as efi
from tests.references import cases
from tests.references.compare import assert_agrees
from tests.references.quadrature import quadrature_limits

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.uniform(1, 2, 40), "y": RNG.normal(3, 1, 40)})
STANDARD = Normal(0.0, 1.0)


def model(generate, noise=STANDARD, **parameters):
    space = parameters or {"a": constraints.real, "s": constraints.positive}
    body = {"parameters": space, "noise": noise, "generate": lambda self, x, z, theta: generate(x, z, theta)}
    return type("Own", (efi.Model,), body)()


def line(x, z, theta):
    return theta["a"] + theta["s"] * z


@pytest.mark.parametrize(
    ("mistaken", "cause"),
    [
        (model(lambda x, z, t: line(x, z, t)[..., None]), "shape"),
        (model(lambda x, z, t: line(x, z, t).sum(-1)), "shape"),
        (model(lambda x, z, t: t["a"] + z), "does not use the parameter 's'"),
        (model(lambda x, z, t: t["a"] + t["s"] * x["x"]), "does not depend on the noise"),
        (model(lambda x, z, t: line(x, z, t) * torch.log(-x["x"])), "not finite"),
        (model(lambda x, z, t: t["a"] + t["s"] * z.log()), "not finite|does not depend"),
        (model(lambda x, z, t: line(x, z, t) + x["dose"]), "column 'dose'"),
        (model(lambda x, z, t: line(x, z, t) + t["b"]), "parameter 'b'"),
        (model(lambda x, z, t: line(x, z - z.mean(), t)), "element by"),
        (model(lambda x, z, t: line(x, z + z**2, t)), "monotone"),
        (model(lambda x, z, t: np.exp(line(x, z, t))), "torch functions"),
        (model(lambda x, z, t: 1.0), "torch tensor"),
        (model(line, Poisson(1.0)), "continuous"),
        (model(line, "normal"), "torch distribution"),
        (model(line, a=constraints.real, s=constraints.simplex), "'s' needs a constraint"),
        (model(lambda x, z, t: -t["s"] * z, Exponential(1.0), s=constraints.positive), "No noise could"),
    ],
)
def test_mistakes_are_named(mistaken, cause):
    with pytest.raises(efi.InputError, match=cause):
        efi.fit("y ~ x", TABLE, model=mistaken, quiet=True)


def test_uniform_noise_through_an_inverse_distribution_function():
    from scipy import stats

    y = np.random.default_rng(1).exponential(2, 40)
    waiting = model(lambda x, z, t: -torch.log(z) / t["rate"], Uniform(0.0, 1.0), rate=constraints.positive)
    fit = efi.fit("y ~ 1", pd.DataFrame({"y": y}), model=waiting, method="efi", quiet=True)
    assert_agrees(fit, stats.gamma.ppf(cases.LEVELS, len(y))[:, None] / y.sum())


def test_noise_with_a_kink_in_its_density():
    y = np.random.default_rng(1).laplace(1, 2, 50)

    def log_density(theta):
        return -np.abs(y - theta[:, :1]).sum(1) / theta[:, 1] - 51 * np.log(theta[:, 1])

    fit = efi.fit("y ~ 1", pd.DataFrame({"y": y}), model=model(line, Laplace(0.0, 1.0)), method="efi", quiet=True)
    assert_agrees(fit, quadrature_limits(log_density, [1, 2]))


def test_a_support_that_moves_with_the_parameters_falls_back_to_the_exact_method():
    case = cases.box(np.random.default_rng(1))
    fit = case.fit()
    assert fit.method == "exact"
    assert any("method=exact" in notice for notice in fit.notices)
    assert_agrees(fit, case.reference())
