"""Derivatives and roots of the nodes of a graph, as more nodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import add, cos, cosh, div, exp, log, mul, neg, sin, sinh, sub

from efi_lightning.core.symbolic.graph import Function, Graph, Node, Value, ancestors

ROOT_PI, ROOT_TAU = math.sqrt(math.pi), math.sqrt(math.tau)


class Product(NamedTuple):
    """Factors that are yet to be multiplied, each with `mul` or `div`."""

    factors: tuple[tuple[Function, Value], ...] = ()

    def times(self, *values: Value) -> "Product":
        return Product((*self.factors, *((mul, value) for value in values)))

    def over(self, *values: Value) -> "Product":
        return Product((*self.factors, *((div, value) for value in values)))

    def value(self, graph: Graph) -> Value:
        """The factors that are the same for all rows are multiplied first, since that costs almost nothing."""

        def product(wide: bool | None, *first: tuple[Function, Value]) -> Value:
            own = [pair for pair in self.factors if getattr(pair[1], "wide", None) is wide]
            total: Value = 1.0
            for function, factor in [*first, *own]:
                total = graph.apply(function, total, factor)
            return total

        return graph.apply(mul, product(True), product(False, (mul, product(None))))


# From the slope so far, a way to apply functions, the operand and the result: the slope in the operand.
Rule = Callable[[Product, Callable[..., Value], Value, Value], Product]
UNARY: dict[Function, Rule] = {
    neg: lambda slope, f, x, y: slope.times(-1.0),
    exp: lambda slope, f, x, y: slope.times(y),
    log: lambda slope, f, x, y: slope.over(x),
    sin: lambda slope, f, x, y: slope.times(f(cos, x)),
    cos: lambda slope, f, x, y: slope.times(-1.0, f(sin, x)),
    sinh: lambda slope, f, x, y: slope.times(f(cosh, x)),
    cosh: lambda slope, f, x, y: slope.times(f(sinh, x)),
    torch.expm1: lambda slope, f, x, y: slope.times(f(add, y, 1.0)),
    torch.log1p: lambda slope, f, x, y: slope.over(f(add, x, 1.0)),
    torch.log2: lambda slope, f, x, y: slope.over(x, math.log(2)),
    torch.log10: lambda slope, f, x, y: slope.over(x, math.log(10)),
    torch.sqrt: lambda slope, f, x, y: slope.over(y, 2.0),
    torch.abs: lambda slope, f, x, y: slope.times(f(torch.sign, x)),
    torch.tan: lambda slope, f, x, y: slope.times(f(add, f(mul, y, y), 1.0)),
    torch.tanh: lambda slope, f, x, y: slope.times(f(sub, 1.0, f(mul, y, y))),
    torch.atan: lambda slope, f, x, y: slope.over(f(add, f(mul, x, x), 1.0)),
    torch.asinh: lambda slope, f, x, y: slope.over(f(torch.sqrt, f(add, f(mul, x, x), 1.0))),
    torch.sigmoid: lambda slope, f, x, y: slope.times(y, f(sub, 1.0, y)),
    torch.erf: lambda slope, f, x, y: slope.times(2 / ROOT_PI, f(exp, f(neg, f(mul, x, x)))),
    torch.erfc: lambda slope, f, x, y: slope.times(-2 / ROOT_PI, f(exp, f(neg, f(mul, x, x)))),
    torch.special.ndtr: lambda slope, f, x, y: slope.times(1 / ROOT_TAU, f(exp, f(mul, f(mul, x, x), -0.5))),
    torch.special.ndtri: lambda slope, f, x, y: slope.times(ROOT_TAU, f(exp, f(mul, f(mul, y, y), 0.5))),
}
FLAT = (torch.sign, torch.floor, torch.ceil, torch.trunc, torch.round)
BINARY = (add, sub, mul, div, torch.pow, torch.minimum, torch.maximum)
_UNDOING: dict[Any, Function] = {neg: neg, exp: log, log: exp, sinh: torch.asinh, torch.asinh: sinh}
_UNDOING |= {torch.expm1: torch.log1p, torch.log1p: torch.expm1}


def gradient(graph: Graph, value: Value, inputs: Sequence[Node]) -> list[Value]:
    """The slopes of an element-wise value in each of the inputs, element by element, by the reverse chain rule."""
    slopes: dict[Value, list[Product]] = defaultdict(list, {value: [Product()]})

    def total(node: Node) -> Value:
        return reduce(partial(graph.apply, add), [slope.value(graph) for slope in slopes[node]], 0.0)  # type: ignore[arg-type]

    for node in reversed(ancestors([value])):
        if node.smooth and slopes[node] and node.function not in FLAT:
            slope = slopes[node][0] if len(slopes[node]) == 1 else Product().times(total(node))
            for place, operand in enumerate(node.operands):
                if isinstance(operand, Node) and operand.smooth:
                    slopes[operand].append(_passed(graph, node, place, slope))
    return [total(node) for node in inputs]


def _passed(graph: Graph, node: Node, place: int, slope: Product) -> Product:
    """The slope in a node, passed back to its operand at `place`."""
    function, first, last, f = node.function, node.operands[0], node.operands[-1], graph.apply
    if function in UNARY:
        return UNARY[function](slope, f, first, node)
    if function in (add, sub):
        return slope.times(-1.0) if function is sub and place else slope
    if function is mul:
        return slope.times(node.operands[1 - place])
    if function is div:
        return (slope.times(-1.0, node) if place else slope).over(last)
    if function is torch.pow and not place:
        return slope.times(0.0) if last == 0.0 else slope.times(last, f(torch.pow, first, f(sub, last, 1.0)))
    if function is torch.pow:
        # A power of zero stays zero as its exponent changes.
        base = f(torch.where, graph.replay(torch.eq, first, 0), 1.0, first) if isinstance(first, Node) else first or 1.0
        return slope.times(node, f(log, base))
    # A choice, and not a product with 0, so that nothing leaks from a branch that is undefined where it is not taken.
    if function is torch.where:
        chosen, taken = first, place == 1
    else:
        chosen, taken = graph.replay(torch.eq, node, first), place == 0
    sides = (slope.value(graph), 0.0)
    return Product().times(f(torch.where, chosen, *(sides if taken else sides[::-1])))


def root(graph: Graph, value: Node, unknown: Node, target: Node) -> dict[Node, Value] | None:
    """What `unknown`, and each node between it and `value`, must be for `value` to equal `target`.

    None unless the unknown appears once, under operations that can be undone.
    """
    known: dict[Node, Value] = {value: target}
    while value is not unknown:
        places = [at for at, one in enumerate(value.operands) if isinstance(one, Node) and unknown.order in one.inputs]
        if len(places) != 1 or not value.smooth:
            return None
        (place,), function, result, other = places, value.function, known[value], value.operands[-1 - places[0]]
        value = value.operands[place]
        if function in _UNDOING:
            known[value] = graph.apply(_UNDOING[function], result)
        elif function in (add, mul):
            known[value] = graph.apply(sub if function is add else div, result, other)
        elif function in (sub, div):
            undo = add if function is sub else mul
            known[value] = graph.apply(function, other, result) if place else graph.apply(undo, result, other)
        else:
            return None
    return known
