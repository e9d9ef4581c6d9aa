import numpy as np
import pytest
import torch
from torch.distributions import Uniform, constraints

import efi_lightning as efi
from efi_lightning.core.diagnostics import diagnose
from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.noise import Noise
from efi_lightning.exact.independence import IndependenceSampler
from efi_lightning.exact.ridge import RidgeSampler
from efi_lightning.exact.surface import TangentChart
from tests.references import cases, nist
from tests.references.compare import assert_agrees, errors, limits
from tests.references.engine import problem_of


def tangent(density, rng):
    return IndependenceSampler(density, rng, TangentChart(density))


def mixture(density, rng):
    sampler = IndependenceSampler(density, rng)
    sampler.widen()
    return sampler


@pytest.mark.parametrize("start", [IndependenceSampler, mixture, tangent, RidgeSampler])
@pytest.mark.parametrize("make", [cases.nonlinear, cases.robust])
def test_each_sampler_gives_the_quadrature_s_limits(make, start):
    case = make(np.random.default_rng(0), rows=15)
    density = problem_of(case).density
    with torch.no_grad():
        draws = start(density, np.random.default_rng(0)).run(500).numpy()
    error = 3.5 / np.sqrt(diagnose(np.moveaxis(draws, -1, 0)).ess_tail)
    width, centre = errors(limits(draws), case.reference())
    assert (error < 0.11).all()
    assert (np.abs(width) < error).all() and (np.abs(centre) < 1.25 * error).all()


@pytest.mark.parametrize("guess", [0.0, 3.0, -60.0])
def test_a_root_is_found_from_any_guess_and_none_is_invented(guess):
    def generate(x, z, theta):
        return theta["top"] * z**3

    equation = GeneratingEquation(generate, {"top": constraints.real}, Noise(Uniform(0.0, 1.0)), [])
    y, free = torch.tensor([1e-9, 0.2, 0.999999]).double(), torch.tensor([[[1.0]], [[0.5]]]).double()
    latent = equation.invert(y.new_zeros(0, 3), y, free, y.new_full((2, 3), guess))
    torch.testing.assert_close(equation.noise.value(latent[0]), y ** (1 / 3), rtol=1e-6, atol=0)
    assert latent[1, 2].isnan()


@pytest.mark.parametrize(("name", "method"), [("Misra1a", "auto"), ("Chwirut2", "efi"), ("Bennett5", "exact")])
def test_nist_problems_against_an_independent_sampler(shared_data, name, method):
    problem = nist.load(shared_data / "nist", name)
    fit = efi.fit(problem.formula, problem.table, model="nonlinear", start=problem.start, method=method, quiet=True)
    order = [[*problem.start, "sigma"].index(parameter) for parameter in fit.summary().index]
    assert_agrees(fit, limits(nist.sample(problem, 600, walkers=100))[:, order], bias=0.03)
