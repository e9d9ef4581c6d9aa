"""Terms as a matrix."""

import ast
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from formulaic import SimpleFormula, transforms
from formulaic.materializers import PandasMaterializer
from formulaic.parser import types
from formulaic.transforms.contrasts import SumContrasts

from efi_lightning.core import memory
from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.functions import function_name
from efi_lightning.formulas.terms import Term
from efi_lightning.tables.limits import MAX_CELLS, MAX_COLUMNS

# From this size, a design that is mostly indicators is built as a sparse matrix, which spares formulaic's copies.
SPARSE_FROM_CELLS = 5_000_000
_COPIES = 3
_FEWER = "Use fewer levels or interactions, or a random effect, (1 | group), which needs no column for each level."


def term_name(term: Term) -> str:
    return ":".join(map(label, term)) or "Intercept"


def bare_equation(names: tuple[str, ...], x: np.ndarray) -> Equation:
    """An equation with no response."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"Two columns of the design would both be named {quoted(repeated[0])}. Rename the column.")
    x = np.require(x, np.float64, ["C", "W"])
    return Equation(responses=(), y=torch.empty(len(x), 0, dtype=torch.float64), names=names, x=torch.from_numpy(x))


def with_columns(equation: Equation, names: list[str], factors: Factors) -> Equation:
    """Append some of the table's columns as they are."""
    if not names:
        return equation
    x = np.column_stack([equation.x.numpy(), *(factors.numbers(ast.Name(name)) for name in names)])
    return replace(bare_equation((*equation.names, *names), x), terms=equation.terms)


def indicators(nodes: list[ast.expr], factors: Factors, named: bool = False) -> Equation:
    """A column for every level of each factor. With `named`, they are `g[a]` and not `a`, and numbers stay numbers."""
    terms: dict[str, tuple[str, ...]] = {}
    blocks = []
    for node in nodes:
        if named and not factors.is_categorical(node):
            terms[label(node)] = (label(node),)
            blocks.append(factors.numbers(node))
            continue
        coded = factors.categories(node)
        terms[label(node)] = tuple(f"{label(node)}[{level}]" if named else level for level in coded.categories)
        _check_size(len(coded), sum(map(len, terms.values())))
        blocks.append(np.eye(len(coded.categories))[coded.codes])
    names = tuple(name for members in terms.values() for name in members)
    return replace(bare_equation(names, np.column_stack(blocks)), terms=terms)


def _check_size(rows: int, width: int) -> None:
    if width > MAX_COLUMNS or rows * width > MAX_CELLS:
        raise InputError(
            f"The design would have up to {width:,} columns on {rows:,} rows. The limits are {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. {_FEWER}"
        )


def _is_crossed_truth(node: ast.expr, terms: list[Term], factors: Factors) -> bool:
    """Whether a factor is true or false, and each term with it comes with the same term without it."""
    sets = [set(map(label, term)) for term in terms]
    crossed = all(each - {label(node)} in sets for each in sets)
    return (
        crossed
        and (isinstance(node, ast.Name) or function_name(node) == "I")
        and factors.labels(node).dtype.kind == "b"
    )


def term_matrix(terms: list[Term], factors: Factors, sum_to_zero: bool = False) -> Equation:
    """With `sum_to_zero`, every factor has that coding in place of its own."""
    rows = len(factors.columns)
    if not terms:
        return bare_equation((), np.empty((rows, 0)))
    _check_size(rows, len(terms))
    nodes = {syntax.show(node): node for term in terms for node in term}
    values, widths = {}, {}
    for node in nodes.values():
        if label(node) in values or label(node) == "1":
            raise InputError(f"Two terms would both be named {quoted(label(node))}. Rename the column.")
        values[label(node)], widths[label(node)] = factors.term_values(node)
        if sum_to_zero and factors.is_categorical(node):
            values[label(node)] = transforms.C(pd.Series(factors.categories(node)), SumContrasts())
        elif sum_to_zero and _is_crossed_truth(node, terms, factors):
            values[label(node)] = values[label(node)] - 0.5
        _check_size(rows, sum(widths.values()))
    width = sum(math.prod(widths[label(node)] for node in term) for term in terms)
    _check_size(rows, width)
    filled = sum(
        math.prod(1 if factors.is_categorical(node) else widths[label(node)] for node in term) for term in terms
    )
    sparse = rows * width >= SPARSE_FROM_CELLS and 5 * filled < width
    work = f"A design of {rows:,} rows and {width:,} columns"
    memory.require(8 * rows * width * (1 if sparse else _COPIES), work, _FEWER)
    # Formulaic only looks these factors up: it is given no text to parse or evaluate.
    intercept = [types.Factor("1", eval_method="literal")]
    formula = SimpleFormula(
        [types.Term([types.Factor(label(node), eval_method="lookup") for node in term] or intercept) for term in terms]
    )
    with np.errstate(all="ignore"):
        materializer = PandasMaterializer(pd.DataFrame(index=range(rows)), context=values)
        matrix = materializer.get_model_matrix(formula, output="sparse" if sparse else "numpy", na_action="ignore")
    columns = {
        ":".join(factor.expr for factor in entry.term.factors if factor.expr != "1") or "Intercept": entry.columns
        for entry in matrix.model_spec.structure
    }
    names = tuple(name for entry in matrix.model_spec.structure for name in entry.columns)
    x = matrix.tocsr().toarray() if sparse else np.asarray(matrix, dtype=np.float64)
    if not np.isfinite(matrix.data if sparse else x).all():
        wrong = ~np.isfinite(x)
        column = wrong.any(axis=0).argmax()
        raise InputError(f"{quoted(names[column])} is not finite in {factors.columns.where(wrong[:, column])}.")
    return replace(bare_equation(names, x), terms={term: tuple(members) for term, members in columns.items()})
