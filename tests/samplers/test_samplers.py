import numpy as np
import pytest
import torch

from efi_lightning.config.components import build
from efi_lightning.config.compose import compose
from efi_lightning.samplers.base import Pace
from tests.references import cases
from tests.references.compare import assert_agrees
from tests.references.engine import module_of

SAMPLERS = ["langevin", "sgld", "sghmc", "msgld", "psgld"]
SLOWER = {"sghmc": 1000, "sgld": 4000, "psgld": 4000, "msgld": 10_000}


@pytest.mark.parametrize("temperature", [1.0, 2.0])
@pytest.mark.parametrize("overrides", [*([f"sampler={name}"] for name in SAMPLERS), ["sampler.friction=null"]], ids=str)
def test_each_sampler_recovers_a_gaussian(overrides, temperature):
    sampler, generator = build(compose(overrides)["sampler"], "sampler"), torch.Generator().manual_seed(0)
    mean, sd, chains = torch.tensor([1.0, -2.0]), torch.tensor([1.0, 0.7]), 5000
    step = min(0.25, sampler.largest_step(1))
    latent = mean.expand(1, chains, 2) + 0.5
    memory = sampler.initial_memory(torch.randn(latent.shape, generator=generator))
    length = round(4 * sampler.relaxation(step, 1.0)) + 20
    for iteration in range(length):
        move = sampler.kernel(Pace(torch.full((1, 1, 1), step), temperature, adapting=iteration < length // 2))
        latent += move((mean - latent) / sd**2, memory, torch.randn(latent.shape, generator=generator))
    # Each chain gives one independent draw. An Euler step inflates a standard deviation by about ε / 4 variance.
    bias = 0.0 if np.isinf(sampler.largest_step(1)) else 0.015
    assert ((latent[0].mean(0) - mean).abs() < 4 * sd * (temperature / chains) ** 0.5).all()
    assert ((latent[0].std(0) / sd / temperature**0.5 - 1).abs() < bias + 4 / (2 * chains) ** 0.5).all()


@pytest.mark.parametrize(
    "settings",
    [
        *({"sampler": name, "iterations": length, "schedule.thin": 5} for name, length in SLOWER.items()),
        *({"schedule": name} for name in ("decaying", "tempered", "rising_lam")),
        {"schedule.batch_size": 8},
        {"sampler.friction": None},
        {"energy": "efi_a"},
        {"inverse": "constant"},
        {"inverse.widths": [8, 4], "inverse.activation": "softplus"},
        {"inverse.activation": "tanh", "prior": "none"},
        {"inverse.activation": "sigmoid"},
    ],
    ids=str,
)
def test_each_shipped_setting_gives_the_t_intervals(settings):
    case = cases.linear(np.random.default_rng(0), rows=50)
    assert_agrees(case.fit(method="efi", **settings), case.reference())


@pytest.mark.parametrize("schedule", ["tempered", "rising_lam"])
def test_no_draw_is_kept_before_the_schedule_arrives(schedule):
    module = module_of(cases.linear(np.random.default_rng(0)), schedule=schedule, **{"schedule.burn_in": 0})
    early = 0
    while True:
        state = module.metrics()
        if len(module.training_step()["iterations"]):
            break
        early += 1
    assert early > 1
    assert (state["temperature"], state["lam"]) == (1.0, module.lam)


def test_a_step_size_that_is_given_is_not_adapted():
    module = module_of(cases.linear(np.random.default_rng(0), rows=15), **{"sampler.step_size": 0.123})
    for _ in range(5):
        module.training_step()
    assert float(module.step_size) == pytest.approx(0.123)


def test_the_paper_s_steps_decay_as_printed():
    schedule = build(compose(["schedule=paper"])["schedule"], "schedule")
    assert schedule.step("latent_step", 99) == pytest.approx(50_000 / (10_000 + 100 ** (13 / 14)))
    assert schedule.step("weight_step", 99) == pytest.approx(5000 / (100_000 + 100 ** (4 / 7)))
