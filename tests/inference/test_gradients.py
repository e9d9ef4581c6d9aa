"""The hand-written solves and forces, against automatic differentiation of the discrepancy."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.distributions import Beta, Exponential, Gamma, Normal, StudentT, Uniform

from efi_lightning.core.metric import Metric
from efi_lightning.core.noise import Noise
from efi_lightning.inference.classification.links import Binary, Gumbel
from efi_lightning.inference.engine.continuous import ContinuousProblem
from tests.references import cases
from tests.references.engine import imputation, problem_of


def known_sigma(rng):
    return cases.linear(rng, sigma=1.0)


def hinge(rng):
    case = cases.multinomial(rng, rows=200)
    case.settings["model.hinge"] = True
    return case


def unlabelled(rng):
    case = cases.multinomial(rng, rows=200)
    case.table["y"] = case.table.y.where(case.table.index % 3 > 0)
    case.settings["model.semi_supervised"] = True
    return case


@pytest.mark.parametrize("make", [*cases.CONTINUOUS, *cases.CLASSIFIERS, known_sigma, hinge, unlabelled])
def test_the_solve_minimises_the_discrepancy_and_gives_its_force(make):
    problem = problem_of(make(np.random.default_rng(0)))
    latent, start = imputation(problem)
    solution = problem.solve(latent, start, problem.lam, 12)
    leaf, point = latent.clone().requires_grad_(), solution.coordinates.clone().requires_grad_()
    total = problem.discrepancy(leaf, point[:, :, None], problem.lam).sum(-1)
    to_latent, to_point = torch.autograd.grad(total.sum(), (leaf, point))
    assert to_point.abs().max() < 1e-3
    force = -problem.lam * to_latent
    torch.testing.assert_close(solution.force, force, rtol=0, atol=1e-3 * float(force.abs().max()))
    if make is not unlabelled:
        torch.testing.assert_close(solution.discrepancy, total.detach(), rtol=1e-2, atol=0)


@pytest.mark.parametrize("make", [cases.linear, known_sigma, cases.robust, cases.two_sample, cases.mediation])
def test_the_closed_form_solve_equals_gauss_newton(make):
    problem = problem_of(make(np.random.default_rng(0)))
    latent, start = imputation(problem)
    quick, plain = problem.solve(latent, start, 1.0, None), ContinuousProblem.solve(problem, latent, start, 1.0, 3)
    for ours, theirs in zip(quick[:3], plain[:3], strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("make", [cases.nonlinear, cases.weibull, cases.g_and_k])
def test_the_jacobian_equals_finite_differences(make):
    problem = problem_of(make(np.random.default_rng(0)))
    latent, start = imputation(problem)
    point, small = start[:, :, None] + 0.1, 1e-6
    residual, jacobian, slope = problem.linearise(latent, point)
    steps = small * torch.eye(problem.size, dtype=torch.float64)
    differences = torch.stack([problem.residual(latent, point + step) - residual for step in steps], dim=2)
    torch.testing.assert_close(jacobian, differences / small, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(slope, (problem.residual(latent + small, point) - residual) / small, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "law", [Normal(0.0, 1.0), Normal(1.0, 2.0), StudentT(4.0), Exponential(1.0), Uniform(0, 1), Gamma(2, 1), Beta(2, 3)]
)
def test_the_latent_variable_gives_the_noise_law_and_its_score(law):
    noise, grid = Noise(law), torch.linspace(-7, 7, 20_001, dtype=torch.float64)
    log_prob = noise.log_prob(grid)
    (slope,) = torch.gradient(log_prob, spacing=(grid,), edge_order=2)
    torch.testing.assert_close(noise.add_score(torch.zeros_like(grid), grid), slope, rtol=1e-3, atol=1e-4)
    # The mass between two latent values is the law's mass between their values of z.
    mass, below = log_prob.exp().cumsum(0), noise.probability(noise.value(grid))
    np.testing.assert_allclose(mass / mass[-1], (below - below[0]) / (below[-1] - below[0]), atol=1e-3)


@pytest.mark.parametrize("blur", [0.0, 0.05, 1 / 3])
@pytest.mark.parametrize(("link", "law"), [(Binary(), stats.logistic), (Gumbel(3), stats.gumbel_r)])
def test_a_classifier_s_noise_and_its_blur_add_up_to_the_model_s_law(link, law, blur):
    z = np.linspace(-25, 25, 10_001)
    log_density = integrate.cumulative_trapezoid(
        link.score(torch.as_tensor(z).clamp(min=law.ppf(1e-15)), blur), z, initial=0
    )
    mass = special.softmax(log_density)
    for point in (-1.5, 0.0, 1.0, 4.0):
        with np.errstate(over="ignore"):
            below = law.cdf((point - z) / blur) if blur else np.heaviside(np.round(point - z, 9), 0.5)
        assert mass @ below == pytest.approx(law.cdf(point), abs=2e-4)


def test_the_force_on_a_ridge_s_noise_is_the_gradient_of_the_energy():
    case = cases.multinomial(np.random.default_rng(0), rows=100)
    case.settings["model.ridge"] = 2.0
    problem = problem_of(case)
    latent, start = imputation(problem)
    leaf = latent.clone().requires_grad_()
    point = leaf[..., -problem.size :] @ problem.stride
    slopes = problem.unconstrained(point).unflatten(-1, (2, 3))[..., 1:] * torch.tensor(case.table.std()[:2].to_numpy())
    fit = problem.discrepancy(problem.select(leaf, slice(None)), point[:, :, None], 3.0)
    (gradient,) = torch.autograd.grad(3 * fit.sum() + slopes.square().sum(), leaf)
    torch.testing.assert_close(problem.solve(latent, start, 3.0, None).force, -gradient, rtol=1e-3, atol=1e-4)


def test_the_metric_is_the_root_of_the_preconditioner():
    basis = torch.linalg.qr(torch.randn(9, 2, generator=torch.Generator().manual_seed(0))).Q.T
    projection, lam = basis.T @ basis, 10
    root, _ = Metric((1 + 2 * lam) ** -0.5, basis[None], torch.eye(2)[None]).scale(torch.eye(9)[None])
    torch.testing.assert_close(root[0] @ root[0], projection + (torch.eye(9) - projection) / (1 + 2 * lam))
