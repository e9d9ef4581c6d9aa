"""Whether a right side that may be either is an expression with its own parameters, or a list of terms.

A name that is not a column is a parameter in the one and a mistake in the other, so doubt goes to the terms.
"""

import ast
import re
from collections.abc import Collection, Sequence

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import closest, listing
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import TRANSFORMS, TRUTHS
from efi_lightning.formulas.functions import CONSTANTS, function_name
from efi_lightning.formulas.terms import parse_terms
from efi_lightning.tables.table import no_such_column

_SYMBOL = re.compile(r"([^\W\d]|alpha|beta|gamma|delta|theta|kappa|lambda|mu|tau|phi|rho)_?\d*", re.IGNORECASE)


def is_symbol(name: str) -> bool:
    """Whether a name is one that people give to parameters, such as `b1` or `beta`."""
    return _SYMBOL.fullmatch(name) is not None


def unknowns_in(tree: ast.expr, columns: Collection[str]) -> list[str]:
    return [name for name in syntax.names_in(tree) if name not in columns and name not in (*CONSTANTS, *TRUTHS)]


def is_expression(text: str, columns: Sequence[str], taken: Collection[str], with_formulas: Collection[str]) -> bool:
    """`taken` are the columns that cannot have been meant, such as the response. A doubtful name is refused."""
    try:
        tree = syntax.parse_factor(text)
    except InputError:
        return False
    unknowns = unknowns_in(tree, columns)
    if not set(unknowns).isdisjoint(with_formulas):
        return True
    if any(isinstance(node, ast.BoolOp) and not isinstance(node.values[0], ast.Compare) for node in ast.walk(tree)):
        return False  # a random effect
    if any(function_name(node) == "C" for node in ast.walk(tree) if isinstance(node, ast.Call)):
        return False  # The name of its contrast is no parameter.
    summands = [part for part in _summands(tree) if function_name(part) != "offset"]
    mixed = [part for part in summands if not set(syntax.names_in(part)).isdisjoint(columns)]
    # In an expression, a column that is added with no coefficient would be most unusual.
    shaped = bool(mixed) and all(unknowns_in(part, columns) and function_name(part) not in TRANSFORMS for part in mixed)
    used = {*syntax.names_in(tree), *taken}
    unused = [name for name in columns if name not in used]
    for name in unknowns:
        if closest(name, unused, within=False) and (shaped or not reads_as_terms(text, columns)):
            raise _neither(name, columns)
    if not shaped:
        return False
    beyond_terms = not all(map(_is_product, mixed))
    if all(map(is_symbol, unknowns)) and not _stems(unknowns) & _stems(columns):
        plain = len(unknowns) > 1 or beyond_terms
    else:
        plain = beyond_terms and (len(unknowns) > 1 or not reads_as_terms(text, columns))
    if not plain:
        raise _neither(unknowns[0], columns)
    return True


def refuse_expression(text: str, columns: Sequence[str], taken: Collection[str]) -> None:
    """For a model that takes only terms, where 'no such column' would be the wrong cause."""
    try:
        plain = is_expression(text, columns, taken, ())
    except InputError:
        return
    if plain:
        raise InputError(
            f"The table has no column {listing(unknowns_in(syntax.parse_factor(text), columns))}, and this model takes "
            "a list of terms. If those are the parameters of an equation for the mean, use model=nonlinear."
        )


def _neither(name: str, columns: Sequence[str]) -> InputError:
    return InputError(
        f"{no_such_column(name, list(columns))} If it is a parameter of an equation, say so by adding "
        f"'; {syntax.typed(name)} ~ 1' to the formula."
    )


def _summands(tree: ast.expr) -> list[ast.expr]:
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        return _summands(tree.left) + _summands(tree.right)
    return [tree]


def _is_product(tree: ast.expr) -> bool:
    """Whether it could be an everyday interaction, such as `a * (b + log(c))`."""
    if isinstance(tree, ast.BinOp):
        return isinstance(tree.op, ast.Mult | ast.Add) and _is_product(tree.left) and _is_product(tree.right)
    return isinstance(tree, ast.Name) or (isinstance(tree, ast.Call) and len(syntax.names_in(tree)) == 1)


def _stems(names: Collection[str]) -> set[str]:
    """`x` for `x3`, which is more likely a slip among the columns `x1` and `x2` than a parameter."""
    return {name.rstrip("0123456789").casefold() for name in names if name[-1:].isdigit()}


def reads_as_terms(text: str, columns: Sequence[str]) -> bool:
    try:
        parse_terms(text, columns, (), [])
    except InputError:
        return False
    return True
