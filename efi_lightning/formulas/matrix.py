"""The right side of an equation as a matrix."""

import ast
import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from formulaic import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.expression import Expression
from efi_lightning.formulas.factors import TRANSFORMS, Factors, compared_text, label
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.functions import CONSTANTS, function_name
from efi_lightning.tables.limits import MAX_CELLS, MAX_COLUMNS


def right_side(parsed: ParsedEquation, right: str, factors: Factors, extras: list[str]) -> Equation:
    """An equation with no response yet. `extras` are raw columns to append to a matrix of terms."""
    if parsed.expression is not None:
        return _expression(parsed.expression, parsed.predictors, factors)
    if right == "groups":
        (factor,) = (factor for term in parsed.terms for factor in term)
        groups = factors.categories(factor)
        names = tuple(groups.categories)
        _check_size(len(groups), len(names))
        return replace(_equation(names, np.eye(len(names))[groups.codes]), terms={label(factor): names})
    names, x, terms = _terms(parsed.terms, factors)
    if extras:
        names, x = (*names, *extras), np.column_stack([x, *map(factors.columns.numbers, extras)])
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"Two columns of the design would both be named {quoted(repeated[0])}. Rename the column.")
    return replace(_equation(names, x), terms=terms)


def _equation(names: tuple[str, ...], x: np.ndarray) -> Equation:
    x = np.require(x, np.float64, ["C", "W"])
    return Equation(responses=(), y=torch.empty(len(x), 0, dtype=torch.float64), names=names, x=torch.from_numpy(x))


def _check_size(rows: int, width: int) -> None:
    if width > MAX_COLUMNS or rows * width > MAX_CELLS:
        raise InputError(
            f"The design would have up to {width:,} columns on {rows:,} rows. The limits are {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Use fewer levels or interactions."
        )


def _terms(
    terms: list[tuple[ast.expr, ...]], factors: Factors
) -> tuple[tuple[str, ...], np.ndarray, dict[str, tuple[str, ...]]]:
    rows = len(factors.columns)
    _check_size(rows, len(terms))
    nodes = {syntax.show(node): node for term in terms for node in term}
    values, widths = {}, {}
    for node in nodes.values():
        if label(node) in values or label(node) == "1":
            raise InputError(f"Two terms would both be named {quoted(label(node))}. Rename the column.")
        values[label(node)], widths[label(node)] = factors.term_values(node)
        _check_size(rows, sum(widths.values()))
    _check_size(rows, sum(math.prod(widths[label(node)] for node in term) for term in terms))
    # Formulaic only looks these factors up: it is given no text to parse or evaluate.
    intercept = [Factor("1", eval_method="literal")]
    formula = SimpleFormula(
        [Term([Factor(label(node), eval_method="lookup") for node in term] or intercept) for term in terms]
    )
    with np.errstate(all="ignore"):
        materializer = PandasMaterializer(pd.DataFrame(index=range(rows)), context=values)
        matrix = materializer.get_model_matrix(formula, output="numpy", na_action="ignore")
    columns = {
        ":".join(factor.expr for factor in entry.term.factors if factor.expr != "1") or "Intercept": entry.columns
        for entry in matrix.model_spec.structure
    }
    names = tuple(name for entry in matrix.model_spec.structure for name in entry.columns)
    x = np.asarray(matrix, dtype=np.float64)
    wrong = ~np.isfinite(x)
    if wrong.any():
        column = wrong.any(axis=0).argmax()
        raise InputError(f"{quoted(names[column])} is not finite in {factors.columns.where(wrong[:, column])}.")
    return names, x, {term: tuple(members) for term, members in columns.items()}


class _DataParts(ast.NodeTransformer):
    """Gathers the columns of an expression, and makes a column of each transform and each test of text."""

    def __init__(self, predictors: list[str], factors: Factors) -> None:
        self.predictors = predictors
        self.factors = factors
        self.values: dict[str, np.ndarray] = {}
        self.unknowns: list[str] = []

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.expr):
            return node
        names = syntax.names_in(node)
        if function_name(node) == "I" and len(inside := list(syntax.children(node))) == 1:
            return self.visit(inside[0])
        if compared_text(node) or function_name(node) in TRANSFORMS:
            self.factors.columns.table.require(names[:1])
            name = label(node).replace("`", "")
            self.values[name] = self.factors.numbers(node)
            return ast.Name(name, ast.Load())
        if isinstance(node, ast.Name):
            if node.id in self.predictors:
                self.values[node.id] = self.factors.numbers(node)
            elif node.id not in (*CONSTANTS, *self.unknowns):
                self.unknowns.append(node.id)
            return node
        if names and all(name in self.predictors for name in names):
            self.factors.numbers(node)  # refuses log(x) at zero now, by term and row
        if isinstance(node, ast.Call):
            node.args = [self.visit(argument) for argument in node.args]
            return node
        return self.generic_visit(node)


def _expression(tree: ast.expr, predictors: list[str], factors: Factors) -> Equation:
    parts = _DataParts(predictors, factors)
    mean = Expression(syntax.show(parts.visit(syntax.parse(syntax.show(tree)))), [*parts.values, *parts.unknowns])
    if not parts.unknowns:
        raise InputError(
            f"{quoted(syntax.show(tree))} has no parameters, because every name in it is a column. "
            "Write the mean with its parameters, as in 'y ~ a * exp(b * x)'."
        )
    x = np.column_stack([np.empty((len(factors.columns), 0)), *parts.values.values()])
    return replace(_equation(tuple(parts.values), x), unknowns=tuple(parts.unknowns), mean=mean.evaluate)
