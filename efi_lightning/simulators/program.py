"""A user's `Simulator` as a source of tables: its arguments, and the checks on what it gives back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch.distributions import constraints

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.core.vector import flattened, gathered
from efi_lightning.models.base import ends_of
from efi_lightning.simulators.source import Known, Source

_RANGES = (
    constraints.interval,
    constraints.half_open_interval,
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    type(constraints.real),
)
_UNBATCHED_CHUNK = 20  # Such simulators are the slow ones, and a kill costs each worker at most this many tables.


class Columns(Known):
    """The formula's columns by name, each (rows,). A grouping holds each row's group, counted from 0."""

    def __init__(self, data: Equation) -> None:
        columns = dict(zip(data.names, data.x.numpy().T, strict=True))
        columns |= {group.name: group.index.numpy() for group in data.groups}
        super().__init__("the column", {name: values.copy() for name, values in columns.items()})
        self.rows = len(data.x)


def free_parameters(model: Any, design: Design) -> dict[str, tuple[float, float]]:
    """The limits of each element of a model's `parameters` that is not `fixed`."""
    declared = getattr(model, "parameters", None)
    if not isinstance(declared, Mapping) or not declared or not all(isinstance(name, str) for name in declared):
        raise InputError(
            f'{type(model).__name__} needs `parameters`, such as {{"rate": constraints.interval(0, 5)}}, with '
            "constraints from torch.distributions."
        )
    limits = {}
    for name, constraint in flattened(declared).items():
        ends = [getattr(constraint, end, 0) for end in ("lower_bound", "upper_bound")]
        if not isinstance(constraint, _RANGES) or any(np.ndim(end) for end in ends):
            raise InputError(
                f"The parameter '{name}' needs a constraint on one real number, such as constraints.real, "
                f"constraints.positive or constraints.interval(0, 1), or an efi.vector of one, not {constraint!r}."
            )
        limits[name] = ends_of(constraint)
    for name, value in design[0].fixed.items():
        if name not in limits:
            raise InputError(f"fixed names '{name}', which is not a parameter.{nearest(name, limits)}")
        if not limits[name][0] <= value <= limits.pop(name)[1]:
            raise InputError(f"fixed gives {name} = {value:g}, which is outside its constraint.")
    if not limits:
        raise InputError("fixed leaves no parameter to estimate.")
    return limits


class Program(Source):
    def __init__(self, simulator: Any, design: Design) -> None:
        super().__init__(simulator.title, design)
        self.simulator, self._fixed = simulator, design[0].fixed
        self.limits = free_parameters(simulator, design)
        self.names = tuple(self.limits)
        self._shape = len(design[0].x), len(design[0].responses)
        if not simulator.batched:
            self.batched, self.chunk = False, _UNBATCHED_CHUNK

    def tables(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        one_by_one = super().tables
        if self.simulator.batched:
            return one_by_one(theta, rng)
        return np.concatenate([one_by_one(point[None], rng) for point in theta])

    def _tables(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        batch = (len(theta),) if self.simulator.batched else ()
        theta = np.column_stack([theta, np.tile(list(self._fixed.values()), (len(theta), 1))])
        columns = theta.T[..., None].copy() if batch else theta[0].tolist()
        named = dict(zip([*self.names, *self._fixed], columns, strict=True))
        values = gathered(self.simulator.parameters, named, lambda elements: np.stack(elements, -1))
        made = self._numbers(
            "generate", self.simulator.generate(Columns(self.design[0]), rng, Known("the parameter", values))
        )
        rows, responses = self._shape
        wanted = (*batch, rows, responses) if responses > 1 else (*batch, rows)
        if made.shape not in (wanted, (*batch, rows, responses)):
            axes = ", ".join(["batch"] * len(batch) + ["rows"] + ["responses"] * (responses > 1))
            hint = " If it makes one table at a time, set `batched = False`." * (
                made.shape == wanted[1:] and bool(batch)
            )
            raise InputError(
                f"{self.title}.generate must give the shape ({axes}), here {wanted}, not {made.shape}.{hint}"
            )
        return made.reshape(len(theta), rows, responses)

    def summaries(self, y: np.ndarray) -> np.ndarray:
        tables, x = (y if y.shape[-1] > 1 else y[..., 0]).copy(), Columns(self.design[0])
        with self.running("summaries"):
            if self.simulator.batched:
                found = self._numbers("summaries", self.simulator.summaries(x, tables))
            else:
                found = self._numbers("summaries", [self.simulator.summaries(x, table) for table in tables])
        if found.ndim not in (1, 2) or len(found) != len(y):
            wanted = f"(batch, k), with a batch of {len(y)} here" if self.simulator.batched else "(k,)"
            shape = found.shape if self.simulator.batched else found.shape[1:]
            raise InputError(f"{self.title}.summaries must give the shape {wanted}, not {shape}.")
        return found if found.ndim == 2 else found[:, None]

    def _numbers(self, method: str, result: Any) -> np.ndarray:
        try:
            if result is not None and np.asarray(result).dtype.kind in "biuf":
                return np.asarray(result, dtype=np.float64)
        except ValueError:  # The parts have different lengths.
            pass
        raise InputError(
            f"{self.title}.{method} must return an array of real numbers, not this {type(result).__name__}."
        )

    def _advice(self, error: Exception) -> str:
        scalars = any(text in str(error) for text in ("truth value of an array", "to Python scalars"))
        if scalars and self.simulator.batched:
            return " Each theta[name] is an array of shape (batch, 1). For plain numbers, set `batched = False`."
        return ""
