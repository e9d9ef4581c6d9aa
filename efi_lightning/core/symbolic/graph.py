"""A graph of tensor operations in which nothing is computed twice, and programs that run parts of it."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., Tensor]


@dataclass(eq=False)
class Node:
    """An input, or the result of one operation.

    Attributes:
        order: Its place in the graph, which is after all that it is made from.
        inputs: The `order` of each input that it depends on.
        smooth: Whether derivatives pass through it. Its operands are then nodes and floats alone.
        wide: Whether it has a value for each row.
    """

    order: int
    inputs: frozenset[int]
    smooth: bool
    wide: bool
    function: Function | None = None
    operands: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)


Value = Node | float


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._orders = itertools.count()

    def input(self, smooth: bool, wide: bool) -> Node:
        order = next(self._orders)
        return Node(order, frozenset([order]), smooth, wide)

    def replay(self, function: Function, *operands: Any, **keywords: Any) -> Node:
        """A call that is made again just as it is, and passes on no derivative."""
        return self._node(function, operands, keywords, False)

    def apply(self, function: Function, *operands: Value) -> Value:
        """A call of a function whose derivative is known, or whatever simpler value equals it."""
        first, last = operands[0], operands[-1]
        if not any(isinstance(operand, Node) for operand in operands):
            return float(function(*(_constant(operand) for operand in operands)))
        if function in (torch.add, torch.mul):
            # Numbers go last, and nodes by their age, so that a·b is known to be b·a.
            operands = first, last = tuple(sorted(operands, key=lambda one: getattr(one, "order", math.inf)))
        if last == (0.0 if function in (torch.add, torch.sub) else 1.0 if function in _KEPT_BY_ONE else None):
            return first
        if function is torch.pow and isinstance(first, Node) and first.function is torch.exp and first.smooth:
            return self.apply(torch.exp, self.apply(torch.mul, first.operands[0], last))
        return self._node(function, operands, {}, any(isinstance(one, Node) and one.smooth for one in operands), True)

    def _node(
        self, function: Function, operands: Sequence[Any], keywords: Mapping[str, Any], smooth: bool, own: bool = False
    ) -> Node:
        given = [*operands, *keywords, *keywords.values()]
        key = (function, smooth, *(id(one) if isinstance(one, Node | Tensor) else repr(one) for one in given))
        if key not in self._nodes:
            parts = [one for one in operands if isinstance(one, Node)]
            if own and not smooth:
                operands = _as_run(function, operands)
            inputs, wide = frozenset[int]().union(*(one.inputs for one in parts)), any(one.wide for one in parts)
            self._nodes[key] = Node(next(self._orders), inputs, smooth, wide, function, tuple(operands), keywords)
        return self._nodes[key]

    def substituted(self, values: Sequence[Value], known: Mapping[Node, Value]) -> list[Value]:
        """The same values, with some of the nodes that they are made from replaced."""
        new = dict(known)
        for node in ancestors(values):
            if node not in new and node.function is not None:
                operands = [new.get(one, one) if isinstance(one, Node) else one for one in node.operands]
                new[node] = self._node(node.function, operands, node.keywords, node.smooth)
        return [new.get(value, value) if isinstance(value, Node) else value for value in values]


_KEPT_BY_ONE = (torch.mul, torch.div, torch.pow)


def _constant(number: Any) -> Tensor:
    """A tensor with no dimensions, which goes with those of any device."""
    return torch.tensor(number, dtype=torch.float64, device="cpu")


_LOG2_E = _constant(1 / math.log(2))


def _exp(power: Tensor) -> Tensor:
    """On a CPU this is twice as fast as `exp`, and ten times where it underflows, as it does beside a narrow peak."""
    return (power * _LOG2_E).exp2_()


def _as_run(function: Function, operands: Sequence[Any]) -> list[Any]:
    """With numbers as tensors, which saves converting them at each call. A power by a number has faster code."""
    kept = 1 if function is torch.pow else None
    return [_constant(one) if isinstance(one, float) and place != kept else one for place, one in enumerate(operands)]


def ancestors(values: Iterable[Value]) -> list[Node]:
    """The nodes among these values and all that they are made from, in order."""
    found, waiting = set(), [value for value in values if isinstance(value, Node)]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += [one for one in node.operands if isinstance(one, Node)]
    return sorted(found, key=lambda node: node.order)


class Program:
    """The operations that lead from `inputs` to `outputs`. Each result is freed after its last use."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Value]) -> None:
        nodes = [node for node in ancestors(outputs) if node.function is not None]
        last_uses = {one: node for node in nodes for one in node.operands if isinstance(one, Node)}
        places = {node: place for place, node in enumerate(inputs)}
        self._slots: list[Any] = [None] * len(inputs)
        self._steps: list[tuple[Any, list[int], Mapping[str, Any], int]] = []
        vacant: list[int] = []

        def place_of(value: Any) -> int:
            if isinstance(value, Node):
                return places[value]
            self._slots.append(value)
            return len(self._slots) - 1

        for node in nodes:
            assert node.function is not None
            operands = _as_run(node.function, node.operands) if node.smooth else node.operands
            sources = [place_of(one) for one in operands]
            spent = {one for one in node.operands if isinstance(one, Node) and last_uses[one] is node}
            vacant += sorted(places[one] for one in spent if one not in outputs)
            places[node] = vacant.pop() if vacant else place_of(None)
            function = _exp if node.function is torch.exp and node.smooth and node.wide else node.function
            self._steps.append((function, sources, node.keywords, places[node]))
        self._outputs = [place_of(value) for value in outputs]

    def __call__(self, *inputs: Tensor) -> list[Any]:
        """Each output has the shape that its own inputs broadcast to, and is a float if it has none."""
        slots = [*inputs, *self._slots[len(inputs) :]]
        for function, sources, keywords, target in self._steps:
            slots[target] = function(*[slots[source] for source in sources], **keywords)
        return [slots[place] for place in self._outputs]
