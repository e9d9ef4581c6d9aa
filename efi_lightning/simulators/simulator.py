"""`efi.Simulator`: a model that is any NumPy program."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError, NoDensity
from efi_lightning.core.vector import flattened
from efi_lightning.models.base import Model
from efi_lightning.simulators.prediction import predicted
from efi_lightning.simulators.program import Columns, Program, free_parameters


class Simulator(Model):
    """A program that makes a table from parameters and random numbers. It needs no likelihood and no gradient.

    Set `parameters`, and define `generate`. `summaries` is optional.

    Attributes:
        batched: False if `generate` takes plain numbers and makes one table.
    """

    batched = True
    handles = frozenset({"groups", "fixed"})
    kinds = ("mean", "observation", "typical")
    rows_apart = False

    @property
    def title(self) -> str:
        """What messages call it."""
        return type(self).__name__

    @property
    def reading(self) -> Reading:
        return Reading(right="columns", left="numbers")

    def generate(self, x: Any, rng: Any, theta: Any) -> Any:
        """The responses as (batch, rows), or (batch, rows, responses).

        Each `theta[name]` is (batch, 1), with one more axis for a vector, and each `x[name]` is (rows,).
        """
        raise InputError(f"The simulator {type(self).__name__} needs a method `generate(self, x, rng, theta)`.")

    def summaries(self, x: Columns, y: np.ndarray) -> Any:
        """Statistics of your own, (batch, k), which the network gets besides the rows."""
        return np.zeros((len(y), 0) if self.batched else 0)

    def bind(self, design: Design) -> Model:
        bound, declared = Model(), flattened(self.parameters)
        bound.parameters = {name: declared[name] for name in self.names(design)}
        return bound

    def names(self, design: Design) -> tuple[str, ...]:
        return tuple(free_parameters(self, design))

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        super().refuse_unhandled(design, besides)
        if any(set(group.names) - {"Intercept"} for group in design[0].groups):
            raise InputError("A simulator draws its own random effects. Name each grouping as (1 | group).")

    def prepare(self, *_: Any, **__: Any) -> Any:
        raise NoDensity(f"{type(self).__name__} is a simulator, so it has no density. Use method=simulation.")

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        if kind == "typical":
            raise InputError("A simulator's random effects cannot be set to 0, so it has no typical group.")
        return torch.from_numpy(predicted(Program(self, design), theta, kind, rng))

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        program = Program(self, design)
        (y,) = program.tables(np.array([[theta[name] for name in program.names]], float), rng)
        return (replace(design[0], y=torch.tensor(y)),)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return {}
