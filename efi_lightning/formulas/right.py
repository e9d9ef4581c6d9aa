"""Everything in an equation but its response, for the rows of a fit and for rows to predict alike."""

import ast
import re
from dataclasses import replace

import numpy as np
import torch

from efi_lightning.core.design import Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.calls import columns_of, label
from efi_lightning.formulas.empty_cells import without_empty_cells
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.groupings import groupings, strata_of
from efi_lightning.formulas.matrix import indicators, term_matrix, with_columns
from efi_lightning.formulas.mean import expression_side
from efi_lightning.formulas.rank import check_rank
from efi_lightning.formulas.responses import numbers_of_trials, standard_errors
from efi_lightning.formulas.series import with_series
from efi_lightning.formulas.smooths import with_smooths
from efi_lightning.formulas.terms import Terms
from efi_lightning.formulas.which_side import unknowns_in


def right_side(parsed: ParsedEquation, reading: Reading, factors: Factors, extras: list[str]) -> Equation:
    """An equation with no response yet. `extras` are raw columns to append to a matrix of terms."""
    terms, given = parsed.terms, parsed.left.given
    own = {name: _linear(side, factors, name) for name, side in parsed.parameters.items()}
    if parsed.expression is not None:
        folded = {name: own.pop(name) for name in unknowns_in(parsed.expression, parsed.predictors) if name in own}
        if any(design.net or design.smooths for design in folded.values()):
            raise InputError("net(...) and s(...) cannot stand in the formula of an expression's parameter.")
        equation = expression_side(parsed.expression, parsed.predictors, folded, factors)
    elif reading.right == "groups":
        equation = indicators([factor for term in terms.fixed for factor in term], factors)
    elif reading.right == "columns":
        equation = with_columns(term_matrix(terms.fixed, factors), extras, factors)
        equation = replace(with_smooths(equation, terms.fixed, factors), net=_net(terms, factors))
    else:
        equation = _linear(terms, factors, f"{parsed.left.names[0]} ~", parsed.spare_rows(reading))
    groups = groupings(terms.groups, factors)
    groups += [group for name, side in parsed.parameters.items() for group in groupings(side.groups, factors, name)]
    return replace(
        with_series(equation, parsed, factors),
        weights=None if parsed.weights is None else torch.tensor(_weights(parsed.weights, factors)),
        offset=torch.tensor(sum(map(factors.numbers, terms.offsets))) if terms.offsets else None,
        trials=torch.tensor(numbers_of_trials(given["n"], factors)) if "n" in given else None,
        error=torch.tensor(standard_errors(given["se"], factors)) if "se" in given else None,
        errors={name: torch.tensor(_errors(name, node, equation, factors)) for name, node in terms.errors.items()},
        groups=tuple(groups),
        strata=strata_of(terms.strata, factors) if terms.strata else None,
        submodels=own,
    )


def raw_columns(parsed: ParsedEquation, factors: Factors) -> list[str]:
    """The numeric columns that the terms mention only inside a transform."""
    terms, columns = parsed.terms.fixed, factors.columns
    bare = {term[0].id for term in terms if len(term) == 1 and isinstance(term[0], ast.Name)}
    names = columns_of((factor for term in terms for factor in term), columns.table.frame.columns)
    return [name for name in names if name not in bare and columns.is_numeric(name)]


def _linear(terms: Terms, factors: Factors, key: str, spare_rows: int = 0) -> Equation:
    equation = without_empty_cells(term_matrix(terms.fixed, factors), terms.fixed, factors, key)
    if factors.training:
        check_rank(equation, spare_rows)
    if terms.by_level:
        levels = (":".join(re.findall(r"\)\[(.*?)\](?=:C\(|$)", name)) for name in equation.names)
        equation = replace(equation, levels=tuple(levels))
    return replace(with_smooths(equation, terms.fixed, factors), net=_net(terms, factors))


def _net(terms: Terms, factors: Factors) -> Equation | None:
    if not terms.net:
        return None
    return replace(indicators(terms.net, factors, named=True), options=terms.net_options)


def _weights(node: ast.expr, factors: Factors) -> np.ndarray:
    """A row to predict that has no weight, or the weight 0, gets 1."""
    values = factors.where_given(node, 1.0)
    factors.columns.require(values >= 0, values, f"The weights {quoted(label(node))} cannot be negative")
    return np.where(values == 0, 1.0, values)


def _errors(name: str, node: ast.expr, equation: Equation, factors: Factors) -> np.ndarray:
    if name not in equation.names:
        raise InputError(f"In measured(x, se), x must be one column of numbers, and {quoted(name)} is not.")
    return standard_errors(node, factors)
