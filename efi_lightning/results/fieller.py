"""Expressions whose denominator may be zero.

The draws of `a / b` in which b has the other sign have passed through infinity, and lie on the far side of zero. Plain
quantiles would count them in the wrong tail, and give a finite interval that is too short. Fieller's set holds each r
for which the interval of `a - r*b` holds 0. Any expression is read as one fraction, to find its set alike.
"""

import ast
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from efi_lightning.formulas.expression import Expression
from efi_lightning.formulas.functions import Operation, operation, power

# Fewer draws across zero than this share cannot move an end.
_NEGLIGIBLE = 0.001
_PRODUCTS: dict[Operation, list[int]] = {
    operator.neg: [1],
    operator.pos: [1],
    operator.mul: [1, 1],
    operator.truediv: [1, -1],
}


@dataclass
class Fraction:
    """The (draw,) values of an expression, and the power and values of each factor. A pole has a negative power.

    Attributes:
        inner: The largest share of draws that passed a pole inside a function's argument.
    """

    values: np.ndarray
    factors: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)
    inner: float = 0.0

    def poles(self) -> list[tuple[int, np.ndarray]]:
        """The order and values of each denominator that changes sign, turned so that it is mostly positive."""
        found: dict[bytes, tuple[int, np.ndarray]] = {}
        for exponent, values in self.factors.values():
            turned = values if np.mean(values < 0) < 0.5 else -values
            if exponent < 0 and np.mean(turned < 0) >= _NEGLIGIBLE:
                key = (turned < 0).tobytes()  # b - c and c - b are one pole
                found[key] = (max(-exponent, found.get(key, (0,))[0]), turned)
        return list(found.values())

    @property
    def crossing(self) -> float:
        """The largest share of draws in which a denominator has its other sign."""
        return max([self.inner, *(float(np.mean(values < 0)) for _, values in self.poles())])

    def numerator(self) -> np.ndarray:
        """`a - r*b` for the expression `a/b - r`: zero where that is, and smooth where b changes sign."""
        values = self._beyond_even_poles()
        for order, denominator in self.poles():
            if order % 2:
                values = values * denominator**order
        return values

    def piece(self) -> np.ndarray:
        """Draws whose interval at any level is the piece of Fieller's set that holds the estimate.

        They are the plain values, but for some that are moved to `inf` or `-inf`.
        """
        values = self._beyond_even_poles()
        wrapped = np.zeros(values.shape, dtype=bool)
        for order, denominator in self.poles():
            wrapped ^= (denominator < 0) & bool(order % 2)
        if not wrapped.any() or np.isnan(values).any():
            return values
        return _piece(values, wrapped if wrapped.mean() < 0.5 else ~wrapped)

    def _beyond_even_poles(self) -> np.ndarray:
        values = self.values
        for order, denominator in self.poles():
            if order % 2 == 0:
                values = np.where(denominator < 0, values * np.inf, values)
        return values


def _piece(values: np.ndarray, wrapped: np.ndarray) -> np.ndarray:
    size, order = len(values), np.argsort(values, kind="stable")
    steps = np.where(wrapped[order], -1, 1)
    # As r passes each value in turn, this counts the draws in which a - r*b is negative.
    below = wrapped.sum() + np.cumsum(steps)
    centre = int(np.argmax((below >= (size + 1) // 2) & (steps > 0)))
    # Going outward, a draw ends the interval of some level only if it takes the count to a new extreme.
    right, left = below[centre:], (below - steps)[: centre + 1][::-1]
    kept = np.ones(size, dtype=bool)
    kept[centre + 1 :] = right[1:] > np.maximum.accumulate(right)[:-1]
    kept[:centre] = (left[1:] < np.minimum.accumulate(left)[:-1])[::-1]
    moved = order[~kept]
    moved = moved[np.argsort((values[moved] - values[order[centre]]) * steps[~kept], kind="stable")]
    result = values.copy()
    result[moved[: left.min()]], result[moved[left.min() :]] = -np.inf, np.inf
    return result


def fraction(node: ast.expr, draws: Mapping[str, np.ndarray], derived: Mapping[str, ast.expr]) -> Fraction:
    """Evaluate a checked expression on (draw,) values. A derived name stands for its own expression."""
    match node:
        case ast.Name(name) if name in derived:
            return fraction(derived[name], draws, derived)
        case ast.Name(name) if name in draws:
            return Fraction(draws[name], {name: (1, draws[name])})
        case ast.Name(name):
            return Fraction(Expression(name, ()).evaluate({}).numpy())
        case ast.Constant(number):
            return Fraction(np.array(number, dtype=np.float64))
    function, operands = operation(node)
    parts = [fraction(operand, draws, derived) for operand in operands]
    powers = _powers(function, parts)
    rational = function in (operator.add, operator.sub) or powers is not None
    arguments = [part.values if rational else part.piece() for part in parts]
    values = function(*map(torch.tensor, arguments)).to(torch.float64).numpy()
    result = Fraction(values, inner=max(part.inner if rational else part.crossing for part in parts))
    for place, part in enumerate(parts if rational else []):
        for key, (exponent, factor) in part.factors.items():
            before = result.factors.get(key, (0,))[0]
            result.factors[key] = (
                min(before, exponent) if powers is None else before + powers[place] * exponent,
                factor,
            )
    if powers is None and values.ndim:
        for exponent, factor in result.factors.values():
            values = values * factor**-exponent
        result.factors[ast.dump(node)] = (1, values)
    return result


def _powers(function: Operation, parts: list[Fraction]) -> list[int] | None:
    """The power of each operand, if the function is a product of them."""
    if function is power and not parts[1].values.ndim and float(parts[1].values).is_integer():
        return [int(parts[1].values), 0]
    return _PRODUCTS.get(function)
