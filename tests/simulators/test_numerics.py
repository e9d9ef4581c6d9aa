"""The flow, the solver and the coordinates, against closed forms."""

import math

import numpy as np
import pytest
import torch

from efi_lightning.simulators import misfit
from efi_lightning.simulators.budget import SPARE, Plan
from efi_lightning.simulators.coverage import Coverage
from efi_lightning.simulators.equation import Equation
from efi_lightning.simulators.frame import Frame
from efi_lightning.simulators.region import WIDENING, Region
from efi_lightning.simulators.solver import Solver
from efi_lightning.simulators.space import Space


def test_the_flow_s_loss_is_the_density_of_what_it_generates():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        flow, theta, u = Equation(3), torch.randn(1, 3), torch.randn(1, 3)
        flow.begin(torch.randn(50, 3), torch.randn(50, 3) @ torch.randn(3, 3))
        torch.nn.init.normal_(flow.network[-1].weight, std=1.0)
    jacobian = torch.autograd.functional.jacobian(lambda noise: flow(theta, noise), u)[0, :, 0]
    constant = flow.spread.log().sum() + flow.root.logdet()
    expected = u.square().sum() / 2 + jacobian.slogdet().logabsdet - constant
    assert 3 * flow.loss(theta, flow(theta, u)).item() == pytest.approx(expected.item(), abs=1e-3)


def linear_solver(slopes, noise, box):
    """For T = slopes θ + noise u."""
    flow, spread = Equation(2), noise.square().sum(1).sqrt()
    flow.intercept, flow.slopes, flow.spread, flow.root = torch.zeros(2), slopes, spread, noise / spread[:, None]
    flow.whitening = flow.root.inverse()
    return Solver(flow, Frame(np.zeros(2), np.ones(2), np.eye(2)), np.array(box, float))


def test_the_solver_undoes_a_shrunken_estimate():
    slopes, noise = torch.tensor([[0.8, 0.1], [0.1, 0.5]]), torch.tensor([[0.3, 0.0], [0.1, 0.2]])
    u, target = torch.tensor(np.random.default_rng(0).normal(size=(1, 200, 2))).float(), torch.tensor([[0.4, -0.2]])
    expected = torch.linalg.solve(slopes, (target - u[0] @ noise.T).T).T
    assert np.allclose(linear_solver(slopes, noise, [[-9, -9], [9, 9]])(target, u)[0], expected, atol=0.01)


def test_a_draw_that_meets_a_limit_stays_on_the_ridge():
    """The data fix a + b = 0.5 and say nothing of a - b. Cutting off each by itself would give a + b = 0."""
    axes = torch.tensor([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2)
    slopes = axes @ torch.diag(torch.tensor([1.0, 0.0])) @ axes
    noise = torch.linalg.cholesky(axes @ torch.diag(torch.tensor([0.02, 0.15]) ** 2) @ axes)
    u = torch.tensor(np.random.default_rng(0).normal(size=(1, 400, 2))).float()
    (draws,) = linear_solver(slopes, noise, [[-1, -1], [1, 1]])(torch.tensor([[0.25, 0.25]]), u)
    assert np.abs(draws.sum(1) - 0.5).max() < 0.15
    assert (draws == 1).mean(0).min() > 0.3


def test_a_few_stray_draws_do_not_size_the_region():
    draws = np.random.default_rng(0).normal(size=(1024, 2))
    draws[:2, 1] = 90
    region = Region.around(draws, np.array([[-100.0, -100], [100, 100]]))
    assert np.sqrt(np.diag(region.covariance)) == pytest.approx(WIDENING, rel=0.1)


def test_coordinates_reach_each_finite_limit_exactly():
    limits = {"a": (0.0, 2.0), "b": (0.1, 7.0), "c": (0.0, math.inf), "d": (-math.inf, 1.0), "e": (-math.inf, math.inf)}
    space, theta = Space.of(limits, {"c": 3, "d": -2, "e": 50}), np.array([1.3, 0.2, 40.0, -7.0, -1e3])
    assert np.allclose(space.values(space.coordinates(theta)), theta)
    finite = np.isfinite(space.limits)
    assert np.array_equal(space.values(space.box)[finite], space.limits[finite])


@pytest.mark.parametrize("most", [4000, 12_345, 50_000])
def test_a_plan_keeps_within_its_budget(most):
    assert 0.9 * most < Plan.of(3, 100, most).total + SPARE <= most


def test_a_shortfall_at_one_end_is_not_averaged_away():
    tables = np.array([[500, 500], [1000, 1000], [500, 500]])
    assert Coverage(np.array([[475, 450], [950, 965], [475, 490]]), tables).short().tolist() == [False, True]


def test_the_check_of_misfit_seldom_raises_a_false_alarm():
    rng = np.random.default_rng(0)
    simulated, others = rng.exponential(size=(1000, 20)), rng.exponential(size=(300, 20))
    assert sum(misfit.unusual(other, simulated).any() for other in others) <= 6  # 1.5 are expected
    assert np.flatnonzero(misfit.unusual(np.r_[np.ones(19), -5.0], simulated)).tolist() == [19]
