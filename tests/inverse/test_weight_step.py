import numpy as np
import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal

from efi_lightning.inverse.network import InverseNetworks, Network
from efi_lightning.inverse.prior import SpikeSlab
from efi_lightning.inverse.updates import PlainStep, PreconditionedStep
from tests.references import cases
from tests.references.engine import module_of


class Recorder:
    """An optimizer that leaves the weights alone, and their gradients in place."""

    param_groups = [{}]

    def step(self):
        pass


def test_the_prior_s_pull_is_the_gradient_of_the_mixture():
    weights = torch.linspace(-0.05, 0.05, 41, dtype=torch.float64, requires_grad=True)
    law = MixtureSameFamily(Categorical(torch.tensor([0.01, 0.99])), Normal(0, torch.tensor([0.02, 1e-5]).sqrt()))
    (gradient,) = torch.autograd.grad(law.log_prob(weights).sum(), weights)
    prior, weights = SpikeSlab(0.01, 1e-5, 0.02), weights.detach()
    torch.testing.assert_close(-prior.precision(weights) * weights, gradient, rtol=1e-4, atol=1e-8)
    assert prior.sparsity(torch.tensor([0.0, 0.001, 0.1, -0.3])) == 0.5


def test_each_chain_has_a_network_of_its_own():
    networks = InverseNetworks(Network([5, 4], "tanh"), (1, 3), 2, 6, torch.float32)
    networks.initialise(torch.Generator().manual_seed(0), 1.0)
    inputs = torch.linspace(-1, 1, 42).view(1, 3, 7, 2)
    first, first_bias, second, second_bias, last = networks.weights[0, 1].split([10, 5, 20, 4, 24])
    hidden = torch.tanh(torch.tanh(inputs[0, 1] @ first.view(2, 5) + first_bias) @ second.view(5, 4) + second_bias)
    torch.testing.assert_close(networks(inputs)[0, 1], hidden @ last.view(4, 6))


@pytest.mark.parametrize("energy", ["efi", "efi_a"])
def test_the_preconditioned_step_follows_the_gradient_of_the_energy(energy):
    settings = {"energy": energy, "chains": 2, "lam": 2, "schedule.batch_size": 100, "schedule.newton_steps": 4}
    module = module_of(cases.linear(np.random.default_rng(0), rows=30), **settings)
    problem, networks = module.problem, module.networks
    networks.initialise(torch.Generator().manual_seed(0), 0.1)
    step = PreconditionedStep(problem, networks, module.energy, module.schedule, module.eta, torch.Generator())
    with torch.no_grad():
        update = step(module.latent, 2.0, 0, Recorder(), True)

    z = module.latent.clone().requires_grad_()
    outputs = networks(problem.inputs(z, slice(None), False))
    deviations, mean = outputs - outputs.mean(2, keepdim=True), update.estimate[:, :, None]
    fit = problem.residual(z, mean + deviations if energy == "efi_a" else mean).square().sum()
    total = 2.0 * (module.eta * deviations.square().sum() + fit)
    to_latent, to_weights = torch.autograd.grad(total, (z, networks.weights))
    torch.testing.assert_close(update.force, -module.latent - to_latent, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(networks.weights.grad, to_weights, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("energy", ["efi", "efi_a"])
def test_the_literal_step_follows_the_printed_energy(energy):
    case = cases.linear(np.random.default_rng(0), rows=30, sigma=1.0)
    recipe = {"precondition": False, "schedule": "paper", "sampler": "sgld", "schedule.clip": None}
    module = module_of(case, energy=energy, chains=1, eta=10, lam=3, **recipe)
    networks = module.networks
    step = PlainStep(module.problem, networks, module.energy, module.schedule, 10.0, torch.Generator())
    with torch.no_grad():
        update = step(module.latent, 3.0, 0, Recorder(), True)

    z = module.latent.clone().requires_grad_()
    y, x = torch.tensor(case.table.y.to_numpy()).float(), torch.tensor(case.table[["x1", "x2"]].to_numpy()).float()
    estimates = networks(torch.column_stack([y, x, z[0, 0]])[None, None])[0, 0] + networks.bias[0]
    theta = estimates if energy == "efi_a" else estimates.mean(0, keepdim=True)
    residual = y - theta[:, 0] - (theta[:, 1:] * x).sum(1) - z
    total = 3 * (10 * (estimates - estimates.mean(0)).square().mean(1).sum() + residual.square().sum())
    to_latent, to_bias, to_weights = torch.autograd.grad(total, (z, networks.bias, networks.weights))
    torch.testing.assert_close(update.force, -module.latent - to_latent, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(networks.bias.grad, to_bias, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(networks.weights.grad, to_weights, rtol=1e-3, atol=1e-3)
