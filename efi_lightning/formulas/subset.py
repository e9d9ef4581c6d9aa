"""The rows that a condition such as `g != 'west' and x > 3` selects."""

import ast

import numpy as np

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import arguments, columns_in, label
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.dated import refuse_dates_as_numbers
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.formula import require_backticks
from efi_lightning.formulas.functions import function_name, is_condition
from efi_lightning.tables.table import Table

# Whether each asks for a gap.
_GAP_TESTS = {"is.na": True, "isna": True, "isnan": True, "notna": False}
# A condition on a missing value is between false and true, so that `and` is the least and `or` the greatest.
_UNKNOWN = 0.5


def selected_rows(subset: str, table: Table) -> tuple[np.ndarray, list[str], list[str]]:
    """Which rows to keep, the notices that say so, and those on how its columns were read."""
    try:
        text = syntax.checked_text(subset, "condition")
        require_backticks(text, list(table.frame.columns))
        tree = syntax.parse_factor(syntax.TOKEN.sub(lambda token: "==" if token[0] == "=" else token[0], text))
        refuse_dates_as_numbers([tree], table.frame)
        everything = Columns(table, np.ones(len(table.frame), dtype=bool))
        factors = Factors(everything, Learned(), training=True, remembers=False)
        truth = _truth(tree, factors)
    except InputError as error:
        raise InputError(f"subset: {error}") from None
    kept, unknown = truth == 1, int((truth == _UNKNOWN).sum())
    if not kept.any():
        raise InputError(f"subset: {quoted(text)} holds in none of the {counted(len(kept), 'row')}.")
    notices = [f"Kept {counted(int(kept.sum()), 'row')} of {len(kept):,}, where {text}."]
    if unknown:
        notices.append(f"Left out {counted(unknown, 'row')} for which a missing value leaves the subset open.")
    return kept, notices, factors.notices


def _truth(node: ast.expr, factors: Factors) -> np.ndarray:
    match node:
        case ast.BoolOp(logic, parts):
            combine = np.minimum if isinstance(logic, ast.And) else np.maximum
            return combine.reduce([_truth(part, factors) for part in parts])
        case ast.UnaryOp(ast.Not(), part):
            return 1 - _truth(part, factors)
        case ast.Compare(first, relations, others) if len(others) > 1:
            pairs = zip([first, *others], relations, others, strict=False)
            return _truth(ast.BoolOp(ast.And(), [ast.Compare(a, [relation], [b]) for a, relation, b in pairs]), factors)
    name = function_name(node)
    inner = arguments(node, ("x",))["x"] if name in _GAP_TESTS else node
    _require(inner, factors.columns.table)
    if name in _GAP_TESTS:
        return (factors.present([inner]) != _GAP_TESTS[name]).astype(float)
    given, truth = factors.present([node]), np.full(len(factors.columns), _UNKNOWN)
    values = factors.on(given).unchecked(node)
    if not is_condition(node) and not np.isin(values, (0, 1)).all():
        raise InputError(f"{quoted(label(node))} is not true or false. Compare it with a value, as in x > 3.")
    truth[given] = np.where(np.isnan(values), _UNKNOWN, values)
    return truth


def _require(node: ast.expr, table: Table) -> None:
    names = columns_in(node, table.frame.columns)
    for name in names:
        if name not in table.frame and any(
            other in table.frame and table.frame[other].dtype.kind == "O" for other in names
        ):
            raise InputError(f"The table has no column {quoted(name)}. If it is a value, put it in quotes.")
    table.require(names)
