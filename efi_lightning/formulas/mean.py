"""A right side that is an expression, with the formulas of its parameters folded in."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import TRANSFORMS, label, transformed
from efi_lightning.formulas.expression import Expression
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.functions import function_name
from efi_lightning.formulas.matrix import bare_equation
from efi_lightning.formulas.which_side import unknowns_in
from efi_lightning.formulas.zeros import fragile_parts

_TRIALS = 256  # values of the parameters at which a limit is looked for
_MOST_SUSPECTS = 2_000


@dataclass(frozen=True)
class Mean:
    """An expression in which some parameters are linear in columns.

    Attributes:
        sums: For each such parameter, its coefficients with their columns. The intercept has no column.
    """

    expression: Expression
    sums: dict[str, list[tuple[str, str | None]]]

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        given = dict(values)
        for name, pairs in self.sums.items():
            parts = [values[slope] if column is None else values[slope] * values[column] for slope, column in pairs]
            parts += [values[name]] if name in values else []
            given[name] = sum(parts[1:], parts[0])
        return self.expression.evaluate(given)


def expression_side(tree: ast.expr, predictors: list[str], own: Mapping[str, Equation], factors: Factors) -> Equation:
    """`own` has the design of each parameter of the expression that has a formula."""
    parts = _DataParts(predictors, factors)
    compiled = parts.visit(syntax.parse(syntax.show(tree)))
    columns, parameters = parts.values, unknowns_in(compiled, parts.values)
    if not parameters:
        raise InputError(
            f"{quoted(syntax.show(tree))} has no parameters, because every name in it is a column. "
            "Write the mean with its parameters, as in 'y ~ a * exp(b * x)'. For a list of terms, use model=linear."
        )
    expression = _with_limits(compiled, parameters, parts)
    terms: dict[str, tuple[str, ...]] = {}
    sums = {}
    for name, design in own.items():
        sums[name] = [(f"{name}:{column}", None if column == "Intercept" else column) for column in design.names]
        terms |= {f"{name}:{term}": tuple(f"{name}:{c}" for c in members) for term, members in design.terms.items()}
        columns |= {c: values for c, values in zip(design.names, design.x.T.numpy(), strict=True) if c != "Intercept"}

    def unfolded(names: Any) -> tuple[str, ...]:
        return tuple(slope for name in names for slope, _ in sums.get(name, [(name, None)]))

    return replace(
        bare_equation(tuple(columns), np.column_stack([np.empty((len(factors.columns), 0)), *columns.values()])),
        terms=terms,
        unknowns=unfolded(parameters),
        steps=unfolded(name for name in expression.steps if name in parameters),
        mean=Mean(expression, sums) if sums else expression.evaluate,
    )


class _DataParts(ast.NodeTransformer):
    """Gathers the columns of an expression, and makes a column of each transform and each test of text.

    Attributes:
        undefined: The largest pieces of arithmetic on columns alone that are not finite in some rows, with those rows.
    """

    def __init__(self, predictors: list[str], factors: Factors) -> None:
        self.predictors = predictors
        self.factors = factors
        self.values: dict[str, np.ndarray] = {}
        self.undefined: list[tuple[ast.expr, np.ndarray]] = []

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.expr):
            return node
        names = syntax.names_in(node)
        if function_name(node) == "I":
            return self.visit(transformed(node))
        has_text = any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in ast.walk(node))
        if (isinstance(node, ast.Compare) and has_text) or function_name(node) in TRANSFORMS:
            self.factors.columns.table.require(names[:1])
            name = label(node).replace("`", "")
            self.values[name] = self.factors.numbers(node)
            return ast.Name(name, ast.Load())
        if isinstance(node, ast.Name):
            if node.id in self.predictors:
                self._refuse_category(node)
                self.values[node.id] = self.factors.numbers(node)
            return node
        if names and not unknowns_in(node, self.predictors):
            wrong = ~np.isfinite(self.factors.unchecked(node))
            self.undefined += [(syntax.parse(syntax.show(node)), wrong)] if wrong.any() else []
        if isinstance(node, ast.Call):
            node.args = [self.visit(argument) for argument in node.args]
            node.keywords = [ast.keyword(keyword.arg, self.visit(keyword.value)) for keyword in node.keywords]
            return node
        return self.generic_visit(node)

    def _refuse_category(self, node: ast.Name) -> None:
        if self.factors.training and self.factors.is_categorical(node):
            self.factors.columns.refuse_disguised_numbers(node.id)
            column, name = self.factors.columns[node.id], syntax.typed(node.id)
            if isinstance(column.iloc[0], str):
                raise InputError(
                    f"Column {quoted(node.id)} holds categories, so it cannot stand in arithmetic. Give a parameter a "
                    f"value for each, as in 'y ~ a * exp(b * x); a ~ 0 + {name}', or test for one: "
                    f"({name} == {quoted(column.iloc[0])})."
                )


def _with_limits(tree: ast.expr, parameters: list[str], parts: _DataParts) -> Expression:
    """Compile the mean to take its limit at the zeros that these rows have, and refuse a row that has none."""
    columns = {name: torch.tensor(values) for name, values in parts.values.items()}
    text, names = syntax.show(tree), [*columns, *parameters]
    expression = Expression(text, names)
    fragile = fragile_parts(tree, lambda node: bool(inside := set(syntax.names_in(node))) and inside <= set(columns))
    zeros = {part: Expression(part, columns).evaluate(columns).numpy() == 0 for part in map(syntax.show, fragile)}
    zeros = {part: rows for part, rows in zeros.items() if rows.any()}
    if not zeros and not parts.undefined:
        return expression
    expression = Expression(text, names, zeros)
    suspects = np.flatnonzero(np.any([*zeros.values(), *(rows for _, rows in parts.undefined)], axis=0))
    suspects = suspects[:: 1 + len(suspects) // _MOST_SUSPECTS]
    # Half of the trials have only positive values, which most curves need, and the sizes span the usual units.
    rng = np.random.default_rng(0)
    trials = np.exp(rng.normal(size=(len(parameters), _TRIALS, 1)) * rng.uniform(0, 4, (_TRIALS, 1)))
    trials[:, ::2] *= rng.choice([-1, 1], trials[:, ::2].shape)
    values = {name: column[suspects] for name, column in columns.items()}
    values |= zip(parameters, torch.tensor(trials), strict=True)
    limits = expression.evaluate(values)
    finite = limits.isfinite() & limits.isclose(Expression(text, names, reversed(zeros)).evaluate(values), 1e-12, 0)
    if finite.any(0).all():
        return expression
    wrong = np.isin(np.arange(len(parts.factors.columns)), suspects[~finite.any(0).numpy()][0])
    for node, rows in parts.undefined:
        if rows[wrong][0]:
            raise InputError(f"{parts.factors.not_finite(node, wrong)} The mean has no finite limit there.")
    part = next(part for part, rows in zeros.items() if rows[wrong][0])
    raise InputError(
        f"The mean is not finite in {parts.factors.columns.where(wrong)}, where {quoted(part)} is 0, and it has no "
        "finite limit there. Change the equation, or leave such rows out with subset."
    )
