"""Parts as a researcher would write them. Tests copy this file to `my_parts.py` in their working folder."""

from dataclasses import dataclass

import lightning
import torch
from lightning.pytorch.loggers import Logger
from torch import nn
from torch.distributions import Normal, constraints

import efi_lightning as efi
from efi_lightning.inverse.energy import Energy
from efi_lightning.inverse.prior import Prior
from efi_lightning.samplers.schedules import Schedule


@dataclass
class Averaged(efi.Sampler):
    """Leimkuhler and Matthews's scheme. `friction` shares its name with a key of the default sampler."""

    heat: float = 1.0
    friction: float = 0.3

    def initial_memory(self, noise):
        return noise

    def kernel(self, pace):
        spread = (self.heat * pace.temperature * pace.step_size / 2).sqrt()

        def move(force, memory, noise):
            change = pace.step_size * force + spread * (memory + noise)
            memory.copy_(noise)
            return change

        return move

    def largest_step(self, rows):
        return 0.25


class Wayward(Averaged):
    """It keeps state in Python, and draws from the global generator."""

    moves = 0

    def kernel(self, pace):
        plain = super().kernel(pace)

        def move(force, memory, noise):
            self.moves += 1
            return plain(force, memory, torch.randn_like(noise) * (-1) ** (self.moves // 7))

        return move

    def state_dict(self):
        return {"moves": self.moves}

    def load_state_dict(self, state):
        self.moves = state["moves"]


class Warm(Schedule):
    def temperature(self, iteration):
        return 1.5 if iteration < 25 else 1.0


@dataclass
class Ridge(Prior):
    variance: float = 0.01

    def precision(self, weights):
        return torch.full_like(weights, 1 / self.variance)


class Stiff(Energy):
    def terms(self, mean, deviations, discrepancy):
        spread, fit = super().terms(mean, deviations, discrepancy)
        return spread / 2, fit


class Absolute(Energy):
    def terms(self, mean, deviations, discrepancy):
        return deviations.square().sum((-2, -1)), discrepancy(mean).sqrt().sum(-1)


class Net(nn.Module):
    def __init__(self, inputs, outputs, width=8):
        super().__init__()
        hidden = nn.Linear(inputs, width), nn.BatchNorm1d(width), nn.Tanh(), nn.Dropout()
        self.layers = nn.Sequential(*hidden, nn.Linear(width, outputs))

    def forward(self, rows):
        return self.layers(rows)


class Branching(Net):
    """vmap cannot follow it, and it has a second path to its output."""

    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.direct = nn.Linear(inputs, outputs)

    def forward(self, rows):
        return self.layers(rows) + self.direct(rows) if rows.isfinite().all() else self.direct(rows)


@dataclass
class Line(efi.Model):
    sigma: float = 1.0

    parameters = {"a": constraints.real, "b": constraints.real}
    noise = Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["a"] + theta["b"] * x["x"] + self.sigma * z


class Blocks(lightning.Callback):
    count = 0

    def on_train_batch_end(self, trainer, module, *_):
        self.count += 1
        module.log("blocks", float(self.count))

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Notebook(Logger):
    name, version = "notebook", 0

    def __init__(self):
        self.rows, self.settings = [], []

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, dict(metrics)))

    def log_hyperparams(self, params):
        self.settings.append(params)


class Empty:
    pass


class Idle(efi.Sampler):
    pass


class Mute(efi.Sampler):
    def kernel(self, pace):
        return lambda force, memory, noise: None
