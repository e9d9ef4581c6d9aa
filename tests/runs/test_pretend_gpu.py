"""Every model, noise law, sampler and method on the pretend GPU."""

import numpy as np
import pytest
import torch
from torch import distributions as laws

import efi_lightning as efi
from efi_lightning.config.files import options
from efi_lightning.core.noise import Noise
from tests.catalogue import Example, examples
from tests.pretend_gpu import BLOCK, DEVICE, DeviceFault, OnDevice, device_rules, pretend_gpu
from tests.references import own_parts

SHORT = {"trainer": "gpu", "chains": 2, "iterations": BLOCK, "schedule.burn_in": 2 * BLOCK, "method": "efi"}
LAWS = [
    *(laws.Normal(0.0, 1.0), laws.Normal(1.0, 2.0), laws.StudentT(4.0), laws.StudentT(4.0, 1.0, 2.0)),
    *(laws.Uniform(-1.0, 1.0), laws.Gamma(3.0, 2.0), laws.Chi2(4.0), laws.Beta(2.0, 3.0), laws.Weibull(1.0, 2.0)),
    *(laws.Exponential(1.0), laws.Laplace(0.0, 1.0), laws.Gumbel(0.0, 1.0), laws.Cauchy(0.0, 1.0)),
    *(laws.LogNormal(0.0, 0.5), laws.HalfNormal(1.0), laws.HalfCauchy(1.0), laws.Pareto(1.0, 3.0)),
    *(laws.Kumaraswamy(2.0, 3.0), laws.InverseGamma(3.0, 1.0), laws.FisherSnedecor(5.0, 9.0)),
    laws.TransformedDistribution(laws.Uniform(0.0, 1.0), [laws.SigmoidTransform().inv]),
    laws.MixtureSameFamily(laws.Categorical(torch.tensor([0.9, 0.1])), laws.Normal(0.0, torch.tensor([1.0, 3.0]))),
]
RECIPES = [{group: name} for group in ("sampler", "energy", "prior", "schedule") for name in options(group)]
RECIPES += [{"inverse": "constant"}, {"schedule": "paper", "precondition": False, "sampler": "sghmc"}]
RECIPES += [{"sampler": own_parts.Averaged, "inverse": own_parts.Net, "energy": own_parts.Stiff}]


def example(name):
    return next(example for example in examples() if example.name == name)


def on_gpu(example, **settings):
    before = OnDevice.operations
    with pretend_gpu():
        fit = example.fit(**SHORT | settings)
    assert np.isfinite(fit.draws.to_numpy()).all() and len(fit.draws)
    return fit, OnDevice.operations > before


def scaled(law, generate=lambda x, z, theta: theta["scale"] * z):
    model = efi.Model()
    model.parameters, model.noise, model.generate = {"scale": laws.constraints.positive}, law, generate
    return Example("", "y ~ 1", lambda rng: example("linear").table.assign(y=_sample(law, rng)), {"model": model})


def _sample(law, rng):
    return Noise(law).sample((len(example("linear").table),), rng).numpy()


@pytest.mark.parametrize("example", [each for each in examples() if "efi" in each.methods], ids=str)
def test_every_model(example):
    assert on_gpu(example)[1]


@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_every_sampler_energy_prior_and_schedule(recipe):
    assert on_gpu(example("linear"), **recipe, **{"schedule.thin": 1})[1]


def test_the_papers_form_of_a_network():
    papers = {"precondition": False, "sampler.step_size": 0.02, "schedule.weight_step": 0.01}
    assert on_gpu(example("network_and_term"), **papers)[1]


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_the_exact_method_and_the_fall_back_to_it(name, method):
    assert on_gpu(example(name), method=method)[0].method == "exact"


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_every_noise_law_has_the_same_value_and_score_on_the_device(law):
    noise, latent = Noise(law), torch.linspace(-2, 2, 9, dtype=torch.float64)

    def both(latent):
        return torch.stack([noise.value(latent), noise.add_score(torch.zeros_like(latent), latent)])

    with device_rules(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(OnDevice, "in_block", True)
        found = both(latent.to(DEVICE))
    torch.testing.assert_close(found.cpu(), both(latent))


def test_a_fit_with_a_noise_law_that_has_parameters():
    assert on_gpu(scaled(laws.Gamma(3.0, 2.0)))[1]


@pytest.mark.parametrize(
    ("generate", "fault"),
    [
        (lambda x, z, theta: theta["scale"] * z * torch.ones(1), "on the CPU"),
        (lambda x, z, theta: theta["scale"] * z + 0 * bool(z.isnan().any()), "back to the host"),
    ],
)
def test_the_pretend_gpu_finds_both_kinds_of_fault(generate, fault):
    with pytest.raises(DeviceFault, match=fault):
        on_gpu(scaled(laws.Normal(0.0, 1.0), generate))


def test_the_device_follows_the_cpus_chain():
    """The solves take more steps there, so the draws agree within the solver's tolerance and not to the last bit."""
    with pretend_gpu(), pytest.MonkeyPatch.context() as patch:
        there = example("nonlinear").fit(**SHORT)
        patch.setattr("efi_lightning.runs.training.one_device", lambda *_, **__: {"accelerator": "cpu"})
        here = example("nonlinear").fit(**SHORT | {"trainer": "cpu"})
    spread = example("nonlinear").fit(method="exact").summary()["sd"]
    assert ((there.draws - here.draws).abs().max() < 0.05 * spread).all()
