"""Models as a user would write them."""

import torch
from torch.distributions import Exponential, Normal, Uniform, constraints

import efi_lightning as efi


class Weibull(efi.Model):
    parameters = {"a": constraints.real, "b": constraints.real, "shape": constraints.positive}
    noise = Exponential(1.0)

    def generate(self, x, z, theta):
        return torch.exp(theta["a"] + theta["b"] * x["x"]) * z ** (1 / theta["shape"])


class Heteroscedastic(efi.Model):
    parameters = dict.fromkeys("abcd", constraints.real)
    noise = Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["a"] + theta["b"] * x["x"] + torch.exp(theta["c"] + theta["d"] * x["x"]) * z


class GAndK(efi.Model):
    parameters = {"A": constraints.real, "B": constraints.positive, "g": constraints.real, "k": constraints.positive}
    noise = Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["A"] + theta["B"] * (1 + 0.8 * torch.tanh(theta["g"] * z / 2)) * (1 + z**2) ** theta["k"] * z


class Box(efi.Model):
    parameters = {"centre": constraints.real, "reach": constraints.positive}
    noise = Uniform(-1.0, 1.0)

    def generate(self, x, z, theta):
        return theta["centre"] + theta["reach"] * z
