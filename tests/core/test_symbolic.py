"""The recorded derivatives and roots of an equation, against autograd."""

import pytest
import torch
from torch.distributions import Exponential, Normal, Uniform, constraints

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.noise import Noise
from efi_lightning.core.symbolic.calculus import FLAT, UNARY
from efi_lightning.formulas.expression import Expression

SPACE = {"a": constraints.real, "b": constraints.positive, "c": constraints.interval(0.0, 1.0)}
NORMAL = Normal(0.0, 1.0)
X = torch.linspace(0, 1, 7, dtype=torch.float64)[None]
LATENT, FREE = (
    torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 0.4
    for shape in ((5, 7), (5, 1, 3))
)


def formula(text, vanishing=()):
    expression = Expression(text, "xzabc", vanishing)
    return lambda x, z, a, b, c: expression.evaluate({"x": x, "z": z, "a": a, "b": b, "c": c})


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(context, value):
        return value.exp()

    @staticmethod
    def backward(context, slope):
        return 2 * slope


def in_place(x, z, a, b, c):
    total = a + b * z
    total += c
    return total


UNDERSTOOD = {
    "reversed operators": lambda x, z, a, b, c: (1 - a) * 2**c + 3 / b - (-z) / (2 * b + x),
    "powers": lambda x, z, a, b, c: x**b + b**a * z + c**2 + a.square() + c.reciprocal() + (1 + z**2) ** c,
    "limits": lambda x, z, a, b, c: (x - c).clamp(min=0) + torch.clamp(a * x, -0.1, 0.1) + (a * z).relu() + b * z,
    "indicators": lambda x, z, a, b, c: a * (x > c) + torch.where(x < 0.4, b, 2.0) * z - (x > 0.2) * c.detach(),
    "branches": formula("where(x > c, log(x - c), a) + max(x, c) + min(0.1, a) + sqrt(x*b) + z"),
    "a zero dose": formula("a/(1 + exp(b*log(x/c))) + (c/x)^(-b) + b*z", ["x"]),
    **{
        one.__name__: lambda x, z, a, b, c, one=one: a * one(0.3 + 0.2 * c * x + 0.1 * b * z) + z
        for one in (*UNARY, *FLAT)
    },
}
NOT_UNDERSTOOD = {
    "a function with no rule": lambda x, z, a, b, c: torch.lgamma(b) + a * c * z,
    "a backward pass of its own": lambda x, z, a, b, c: Doubled.apply(a) + b * c * z,
    "a change in place": in_place,
    "a branch on a value": lambda x, z, a, b, c: a + b * z + (c if (a > 0.45).all() else -c),
    "a keyword": lambda x, z, a, b, c: torch.add(a, b * c * z, alpha=2),
    "a shape": lambda x, z, a, b, c: a + b * c * z + torch.ones(z.shape),
}


def equations(function, law=NORMAL):
    """The equation, and the same with its recording withheld."""

    class Unrecorded(GeneratingEquation):
        def __call__(self, *arguments):
            return super().__call__(*arguments)

    def generate(x, z, theta):
        return function(x["x"], z, *theta.values())

    return [kind(generate, SPACE, Noise(law), ["x"]) for kind in (GeneratingEquation, Unrecorded)]


@pytest.mark.parametrize("name", UNDERSTOOD | NOT_UNDERSTOOD)
def test_derivatives_are_those_of_autograd(name):
    ours, plain = equations((UNDERSTOOD | NOT_UNDERSTOOD)[name])
    for method in ("linearise", "slope", *["bends"] * (name in UNDERSTOOD)):
        torch.testing.assert_close(getattr(ours, method)(X, LATENT, FREE), getattr(plain, method)(X, LATENT, FREE))
    assert (ours._recording is not None) == (name in UNDERSTOOD)


@pytest.mark.parametrize(
    ("function", "law"),
    [
        (lambda x, z, a, b, c: a * x / (c + x) + b * z, NORMAL),
        (lambda x, z, a, b, c: torch.exp(a + c * x) * z ** (1 / b), Exponential(1.0)),
        (lambda x, z, a, b, c: a - c / torch.log1p(b * z) - x, Exponential(1.0)),
        (lambda x, z, a, b, c: torch.sinh((z - a) / b) / c - x, NORMAL),
        (lambda x, z, a, b, c: a + b * (z**c - (1 - z) ** c), Uniform(0.0, 1.0)),
    ],
)
def test_the_root_gives_back_the_noise(function, law):
    ours, plain = equations(function, law)
    y, free = plain(X, LATENT[0], FREE[0]), FREE[:1]
    latent, *slopes = ours.solve(X, y, free, lambda: 0 * LATENT[:1])
    for found in (latent, ours.invert(X, y, free, 0 * LATENT[:1])):
        torch.testing.assert_close(found, LATENT[:1], rtol=0, atol=1e-5)
    torch.testing.assert_close(slopes, plain.linearise(X, latent, free)[1:])


def test_a_response_out_of_reach_has_no_root():
    ours, _ = equations(lambda x, z, a, b, c: b * z, Exponential(1.0))
    assert ours.invert(X, X[0] - 0.5, FREE, LATENT).isnan().all(0).tolist() == [True] * 4 + [False] * 3
