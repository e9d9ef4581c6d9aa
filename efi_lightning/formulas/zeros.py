"""Arithmetic that takes the limit where a dose is zero, with derivatives that stay finite there.

A zero stands for a positive t that tends to 0. Whatever depends on it is carried as its leading term, `c·t^p` or
`c + p·log(t)`, so that `dose^b / (e^b + dose^b)` and `exp(b·log(dose))` come out right for either sign of b. In other
rows p is 0, and c is the ordinary value. Only c carries derivatives, and it stays finite.
"""

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from efi_lightning.formulas.functions import Operation, operation, power, root

# log(t) grows more slowly than any power of t, and exp(1/t) faster.
_SLOW, _FAST = 1e-9, 1e9
_LOGARITHMS: dict[Operation, float] = {torch.log: 1.0, torch.log2: math.log(2), torch.log10: math.log(10)}


@dataclass(slots=True)
class Power:
    """`c·t^p`."""

    c: Tensor
    p: Tensor


@dataclass(slots=True)
class Logarithm:
    """`c + p·log(t)`."""

    c: Tensor
    p: Tensor


Value = Tensor | Power | Logarithm


def fragile_parts(node: ast.expr, is_data: Callable[[ast.expr], bool], exposed: bool = False) -> list[ast.expr]:
    """The pieces of data whose zeros would meet a logarithm, a division or a power that may be negative."""
    if isinstance(node, ast.Name | ast.Constant):
        return [node] if exposed and is_data(node) else []
    function, operands = operation(node)
    exposures = [False] * len(operands)
    if function in (operator.mul, operator.neg, root):
        exposures = [exposed] * len(operands)
    elif function is operator.truediv:
        exposures = [exposed, True]
    elif function is power:
        exposures = [exposed or not isinstance(operands[1], ast.Constant), False]
    elif function in _LOGARITHMS:
        exposures = [True]
    elif exposed and is_data(node):
        return [node]
    elif exposed and function in (operator.add, operator.sub):
        exposures = [_may_vanish(node, is_data)] * 2
    return [part for pair in zip(operands, exposures, strict=True) for part in fragile_parts(pair[0], is_data, pair[1])]


def _may_vanish(node: ast.expr, is_data: Callable[[ast.expr], bool]) -> bool:
    """Whether the data can make it zero whatever the parameters are."""
    if is_data(node) or isinstance(node, ast.Name | ast.Constant):
        return is_data(node)
    function, operands = operation(node)
    if function in (operator.add, operator.sub, operator.mul):
        return (any if function is operator.mul else all)(_may_vanish(operand, is_data) for operand in operands)
    return function in (operator.truediv, operator.neg, power, root) and _may_vanish(operands[0], is_data)


def vanishing(values: Tensor, pace: float) -> Power:
    """Data in which each zero is `pace·t`."""
    zero = values == 0
    return Power(torch.where(zero, pace, values), zero.to(values.dtype))


def limit(value: Value) -> Tensor:
    """The value as t tends to 0. It is infinite or NaN where there is no finite limit."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Logarithm):
        return torch.where(value.p == 0, value.c, value.p * -math.inf)
    return torch.where(value.p == 0, value.c, value.c.detach() * 0.0**value.p)


def keeps_terms(function: Operation) -> bool:
    """Whether an operation on leading terms gives one, and not a plain tensor."""
    return function in _RULES or function in _LOGARITHMS


def lifted(function: Operation) -> Callable[..., Value]:
    """The same operation on values of which some are leading terms."""
    if function in _LOGARITHMS:
        return partial(_log, function)
    return _RULES.get(function) or partial(_of_limits, function)


def _as_power(value: Value) -> Power:
    if isinstance(value, Tensor):
        return Power(value, value.new_zeros(()))
    if isinstance(value, Logarithm):
        return Power(torch.where(value.p == 0, value.c, -value.p), -_SLOW * value.p.sign().abs())
    return value


def _negative(value: Value) -> Value:
    if isinstance(value, Tensor):
        return -value
    return Logarithm(-value.c, -value.p) if isinstance(value, Logarithm) else Power(-value.c, value.p)


def _add(first: Value, second: Value) -> Value:
    if isinstance(second, Logarithm):
        first, second = second, first
    if isinstance(first, Logarithm):
        if isinstance(second, Logarithm):
            return Logarithm(first.c + second.c, first.p + second.p)
        other = limit(second)
        return Logarithm(first.c + other, torch.where(other.isinf(), -_FAST * other.detach().sign(), first.p))
    first, second = _as_power(first), _as_power(second)
    order = torch.minimum(first.p, second.p)
    return Power(torch.where(first.p > order, 0.0, first.c) + torch.where(second.p > order, 0.0, second.c), order)


def _multiply(first: Value, second: Value) -> Value:
    if isinstance(first, Tensor):
        first, second = second, first
    if isinstance(second, Tensor):
        assert not isinstance(first, Tensor)
        if isinstance(first, Logarithm):
            return Logarithm(first.c * second, first.p * second.detach())
        return Power(first.c * second, first.p)
    first, second = _as_power(first), _as_power(second)
    return Power(first.c * second.c, first.p + second.p)


def _divide(first: Value, second: Value) -> Value:
    if isinstance(first, Logarithm) and isinstance(second, Tensor):
        return Logarithm(first.c / second, first.p / second.detach())
    first, second = _as_power(first), _as_power(second)
    return Power(first.c / second.c, first.p - second.p)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Logarithm) and isinstance(base, Tensor):
        return Power(base**exponent.c, exponent.p * base.detach().log())
    if not isinstance(exponent, Tensor):
        return _as_power(_of_limits(power, base, exponent))
    base = _as_power(base)
    return Power(power(base.c, exponent), base.p * exponent.detach())


def _exp(value: Value) -> Value:
    if isinstance(value, Logarithm):
        return Power(value.c.exp(), value.p)
    argument = limit(value)
    endless = argument.isinf()
    return Power(torch.where(endless, 0.0, argument).exp(), torch.where(endless, -_FAST * argument.detach().sign(), 0))


def _log(function: Operation, value: Value) -> Value:
    value = _as_power(value)
    return Logarithm(function(value.c), value.p / _LOGARITHMS[function])


def _of_limits(function: Operation, *values: Value) -> Tensor:
    """Any other function. No derivative passes through an infinite argument."""
    arguments = [limit(value) for value in values]
    return function(*(torch.where(argument.isinf(), argument.detach(), argument) for argument in arguments))


_RULES: dict[Operation, Callable[..., Value]] = {
    operator.add: _add,
    operator.sub: lambda first, second: _add(first, _negative(second)),
    operator.neg: _negative,
    operator.pos: lambda value: value,
    operator.mul: _multiply,
    operator.truediv: _divide,
    power: _power,
    root: lambda value: _power(value, value.c.new_tensor(0.5)),
    torch.exp: _exp,
}
