"""A model of one's own, an `efi.Model`, as a simulator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.per import Shared
from efi_lightning.models.base import Model
from efi_lightning.simulators.simulator import Simulator
from efi_lightning.simulators.source import Known


class Generated(Simulator):
    """Draws the model's noise and calls its `generate`, which then need not be smooth, monotone or by element.

    Each noise is (batch, rows), followed by any axes of its law's own.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.parameters = model, model.parameters
        noise = getattr(model, "noise", None)
        laws = noise.values() if isinstance(noise, Mapping) else [noise]
        if not all(isinstance(law, Distribution | Shared) for law in laws):
            raise InputError(f"{self.title} needs `noise`: a torch distribution, or a dict of them by name.")

    @property
    def title(self) -> str:
        return type(self.model).__name__

    @property
    def reading(self) -> Reading:
        return replace(self.model.reading, left="number")

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        super().refuse_unhandled(design, besides)
        if any(group.names for group in design[0].groups):
            raise InputError("A model of one's own takes no group term in its formula. Give the noise with efi.per.")

    def generate(self, x: Any, rng: Any, theta: Any) -> Any:
        batch, noise = len(next(iter(theta.values()))), self.model.noise

        def drawn(law: Distribution | Shared) -> Tensor:
            if isinstance(law, Shared):
                return law.law.sample((batch, x[law.column].max() + 1)).double()[:, x[law.column]]
            return law.sample((batch, x.rows)).double()

        def tensors(role: str, values: Mapping[str, np.ndarray]) -> Any:
            return Known(role, {name: torch.from_numpy(value) for name, value in values.items()})

        with torch.random.fork_rng([]), torch.no_grad():
            torch.default_generator.manual_seed(int(rng.integers(2**62)))
            z: Any
            if isinstance(noise, Mapping):
                z = Known("the noise", {name: drawn(law) for name, law in noise.items()})
            else:
                z = drawn(noise)
            return self.model.generate(tensors("the column", x), z, tensors("the parameter", theta))


def as_simulator(model: Model) -> Model:
    """The model that serves a fit by simulation. A built-in one, which makes its own tables, is left as it is."""
    built_in = any(kind is not Model and kind.__module__.startswith("efi_lightning.") for kind in type(model).__mro__)
    return model if built_in or not hasattr(model, "parameters") else Generated(model)
