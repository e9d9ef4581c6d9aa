"""Parameters that are vectors, and their elements under names such as `beta[0]`."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch.distributions import constraints

from efi_lightning.core.errors import InputError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Vector:
    """`size` numbers, each within `constraint`."""

    constraint: constraints.Constraint
    size: int


def vector(constraint: constraints.Constraint, size: int) -> Vector:
    """A parameter with a last axis of `size`, such as `efi.vector(constraints.real, 3)`."""
    if not isinstance(constraint, constraints.Constraint) or type(size) is not int or size < 1:
        raise InputError("efi.vector takes a constraint and a length of at least 1: efi.vector(constraints.real, 3).")
    return Vector(constraint, size)


def elements(name: str, declared: object) -> list[str]:
    return [f"{name}[{place}]" for place in range(declared.size)] if isinstance(declared, Vector) else [name]


def flattened(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The constraint of each element."""
    return {
        element: declared.constraint if isinstance(declared, Vector) else declared
        for name, declared in parameters.items()
        for element in elements(name, declared)
    }


def gathered(
    parameters: Mapping[str, Any], values: Mapping[str, Value], stack: Callable[[list[Value]], Value]
) -> dict[str, Value]:
    """The values by declared name, from those of the elements."""
    return {
        name: stack([values[one] for one in elements(name, declared)]) if isinstance(declared, Vector) else values[name]
        for name, declared in parameters.items()
    }


def by_element(parameters: Mapping[str, Any], given: Mapping[str, Value]) -> dict[str, Value]:
    """A `start` or `bounds` in which a vector's own name stands for each element that is not named itself."""
    spread = {element: value for name, value in given.items() for element in elements(name, parameters.get(name))}
    return spread | {name: value for name, value in given.items() if not isinstance(parameters.get(name), Vector)}


def elementwise(model: Any) -> Any:
    """A torch model whose vectors are declared element by element, and put together again for its `generate`."""
    declared = getattr(model, "parameters", None)
    if not (isinstance(declared, Mapping) and any(isinstance(each, Vector) for each in declared.values())):
        return model

    def generate(x: Any, z: Any, theta: Any) -> Any:
        theta = copy.copy(theta)  # It keeps its own way of reporting a wrong name.
        theta.update(gathered(declared, theta, lambda parts: torch.stack(torch.broadcast_tensors(*parts), -1)))
        return model.generate(x, z, theta)

    bound = copy.copy(model)
    vars(bound).update(parameters=flattened(declared), generate=generate)
    return bound
