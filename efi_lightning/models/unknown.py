"""What the models with a network share: their draws are of functions, and the weights are never reported."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.suggest import counted
from efi_lightning.inference.networks.drawn import Drawn
from efi_lightning.models.base import Model

Theta = Mapping[str, Tensor]
_RESIDUAL_VALUES = 2_000_000
_CAUTION_DRAWS = 200


class UnknownFunction(Model):
    """`y = mean + sd × z`, where a subclass's `_law` gives both."""

    identified = False

    def _law(self, data: Equation, theta: Theta) -> tuple[Tensor, Tensor]:
        """The mean and the noise's sd, which broadcast to (draw, row)."""
        raise NotImplementedError

    def _functions(self, data: Equation, theta: Theta) -> list[tuple[Drawn, Equation]]:
        """Each network, with its inputs."""
        raise NotImplementedError

    def predict(self, design: Design, theta: Theta, kind: str, rng: np.random.Generator) -> Tensor:
        mean, sd = self._law(design[0], theta)
        return mean + sd * fresh_noise(mean, rng) if kind == "observation" else mean

    def cautions(self, design: Design, theta: Theta, kind: str) -> list[str]:
        functions = self._functions(design[0], thinned(theta, _CAUTION_DRAWS))
        if not (far := int(torch.stack([drawn.far(net) for drawn, net in functions]).any(0).sum())):
            return []
        return [
            f"The network extrapolates for {counted(far, 'row')} of {len(design[0].x):,}, far from the training rows. "
            "The intervals there rest on the prior, and may miss the truth."
        ]

    def residuals(self, design: Design, theta: Theta, rng: np.random.Generator) -> Residuals | None:
        (data,) = design
        mean, sd = (part.mean(0) for part in self._law(data, for_all_rows(theta, data)))
        residual = data.y[:, 0] - mean
        # A network has seen these rows, so their residuals are smaller than the noise. Only their pattern tells.
        score = residual / sd
        return Residuals(mean.numpy(), residual.numpy(), (score / score.square().mean().sqrt()).numpy())

    def statistics(self, design: Design, theta: Theta) -> dict[str, float]:
        return {}

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        raise InputError("Tables cannot be simulated from a network, as its parameters do not determine it.")


def fresh_noise(like: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal(like.shape))


def thinned(theta: Theta, count: int) -> Theta:
    step = max(1, len(next(iter(theta.values()))) // count)
    return {name: values[::step] for name, values in theta.items()}


def for_all_rows(theta: Theta, data: Equation) -> Theta:
    """As many of the draws as can be run on every row at once."""
    return thinned(theta, max(1, _RESIDUAL_VALUES // len(data.x)))
