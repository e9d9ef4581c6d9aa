"""The term `s(x)`: a line, which is an ordinary column, and wiggles, whose columns follow all the others."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from efi_lightning.core.design import Equation, Smooth
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import arguments, label, setting
from efi_lightning.formulas.functions import function_name
from efi_lightning.formulas.splines import learn_smooth, wiggles

if TYPE_CHECKING:
    from efi_lightning.formulas.factors import Factors

KNOTS, MOST_KNOTS, FEWEST_KNOTS = 20, 100, 3
ROWS_A_KNOT = 3  # by default, so that some rows are left to show the noise
_ALIKE = ("tp", "cr", "ps", "bs")  # mgcv's bases that penalise the second derivative, as this one does


class _Piece(NamedTuple):
    """One curve: that of all the rows, or of one level of `by`. `factor` multiplies it in each row."""

    name: str
    key: str
    x: np.ndarray
    factor: np.ndarray
    state: dict[str, Any]


def lines(node: ast.expr, factors: "Factors") -> dict[str, np.ndarray]:
    """The unpenalised columns. A curve that a number multiplies keeps its constant, as in mgcv."""
    found = {}
    for piece in _pieces(node, factors):
        if not piece.key and "by" in _arguments(node):
            found["constant"] = piece.factor
        found[f"{piece.key}linear"] = piece.factor * (piece.x - piece.state["centre"])
    return found


def with_smooths(equation: Equation, terms: Sequence[Sequence[ast.expr]], factors: "Factors") -> Equation:
    """Append the wiggles of each smooth among the terms."""
    blocks, smooths = [], []
    for node in (term[0] for term in terms if len(term) == 1 and function_name(term[0]) == "s"):
        by, term = _arguments(node).get("by"), label(node)
        if factors.training and by and factors.is_categorical(by) and label(by) not in equation.terms:
            factors.warnings.append(
                f"Each curve of {term} averages 0, so the levels of {quoted(label(by))} are forced to have one mean. "
                f"To free them, add {syntax.show(by)} as a term."
            )
        for piece in _pieces(node, factors):
            blocks.append(torch.from_numpy(piece.factor[:, None] * wiggles(piece.x, piece.state)))
            names = tuple(f"{term}[{piece.key}{at + 1}]" for at in range(blocks[-1].shape[1]))
            own = tuple(name for name in equation.terms[term] if name.startswith(f"{term}[{piece.key}"))
            along, knots = label(_arguments(node)["x"]), piece.state["knots"]
            x, factor = torch.tensor(piece.x), torch.tensor(piece.factor)
            smooths.append(Smooth(piece.name, term, own, names, along, (knots[0], knots[-1]), x, factor))
    if not smooths:
        return equation
    names = (*equation.names, *(name for smooth in smooths for name in smooth.wiggles))
    return replace(equation, names=names, x=torch.cat([equation.x, *blocks], dim=1), smooths=tuple(smooths))


def _arguments(node: ast.expr) -> dict[str, ast.expr]:
    given = arguments(node, ("x",), ("by", "k", "bs"))
    if "bs" in given and setting(given["bs"]) not in _ALIKE:
        raise InputError(
            f"{quoted(label(node))} asks for a basis that is not supported: a smooth is a natural cubic spline. For a "
            "cycle, write terms such as sin(2*pi*x/12) + cos(2*pi*x/12)."
        )
    return given


def _pieces(node: ast.expr, factors: "Factors") -> Iterator[_Piece]:
    given, term = _arguments(node), label(node)
    x, by, name = factors.numbers(given["x"]), given.get("by"), f"s({syntax.show(given['x'])})"
    if by is None:
        parts = [(name, "", np.ones(len(x)))]
    elif factors.is_categorical(by):
        coded = factors.categories(by)
        parts = [
            (f"{name}:{label(by)}[{level}]", f"{level}:", (coded.codes == code).astype(np.float64))
            for code, level in enumerate(coded.categories)
        ]
    else:
        parts = [(f"{name}:{label(by)}", "", factors.numbers(by))]
    states = factors.learned.transforms
    if factors.training and term not in states:
        counts = np.ones(len(x)) if factors.columns.frequencies is None else factors.columns.frequencies
        states[term] = {own: _learnt(own, x[factor != 0], counts[factor != 0], given) for own, _, factor in parts}
    for own, key, factor in parts:
        yield _Piece(own, key, x, factor, states[term][own])


def _learnt(name: str, x: np.ndarray, counts: np.ndarray, given: dict[str, ast.expr]) -> dict[str, Any]:
    distinct = len(np.unique(x))
    size = setting(given["k"]) if "k" in given else min(KNOTS, distinct, max(4, int(counts.sum()) // ROWS_A_KNOT))
    if distinct < FEWEST_KNOTS:
        raise InputError(
            f"{quoted(name)} needs at least {FEWEST_KNOTS} distinct values, and has {distinct}. Use a plain term."
        )
    if type(size) is not int or not FEWEST_KNOTS <= size <= min(distinct, MOST_KNOTS):
        raise InputError(
            f"In {quoted(name)}, k must be a whole number from {FEWEST_KNOTS} to {min(distinct, MOST_KNOTS)}: it is "
            f"the number of knots, and there are {distinct:,} distinct values."
        )
    return learn_smooth(x, counts, size)
