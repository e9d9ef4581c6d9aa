"""Variances, standard deviations and standard errors that are given in each other's place."""

import ast
import re

import numpy as np

from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.calls import label, transformed
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.functions import function_name
from efi_lightning.formulas.slips.wording import named, words
from efi_lightning.formulas.syntax import typed

_VARIANCE = "v vi vy var vari variance variances varte se2 sd2 sigma2 s2"
_ERROR = "se sei sem sete stderr sterr"
_DEVIATION = "sd sdi std stdev stddev"
_SIZE = ("n", "ni", "size", "sample_size")
_COMPARED_ROWS = 200


def mistaken_errors(parsed: ParsedEquation, columns: Columns) -> list[str]:
    """Warnings about the known errors of `measured`, and about weights that are made from such errors."""
    pairs = list(parsed.terms.errors.items())
    if "se" in parsed.left.given:
        pairs.append((label(parsed.left.given["y"]), parsed.left.given["se"]))
    found = [_known_error(value, node, columns) for value, node in pairs]
    return [warning for warning in (*found, parsed.weights and _weight(parsed.weights)) if warning]


def _kind(name: str) -> str | None:
    """What the name says that the column holds."""
    if named(name, _ERROR) or re.search(r"(?i)(std|standard)[\W_]*err", name):
        return "variance" if named(name, "squared sq") else "standard error"
    if named(name, _DEVIATION):
        return "standard deviation"
    # A lone v after another name is as likely to be volts.
    volts = "v" in words(name) and named(name, "err error u uncertainty d delta sigma")
    return "variance" if named(name, _VARIANCE) and not volts else None


def _known_error(value: str, node: ast.expr, columns: Columns) -> str | None:
    value = value if "(" in value else typed(value)
    match node:
        case ast.Call(args=[ast.Name(name)]) if function_name(node) == "sqrt" and _kind(name) == "standard error":
            return (
                f"{quoted(name)} looks like a standard error already, by its name, and its root is taken as one. "
                f"If it is, write measured({value}, {typed(name)})."
            )
        case ast.Name(name) if name in columns.table.frame:
            return _plain_error(value, name, columns)
    return None


def _plain_error(value: str, name: str, columns: Columns) -> str | None:
    kind = _kind(name)
    root = None if kind == "standard error" else _root_of(name, columns)
    if kind == "variance" or root:
        sign = f"since it is the square of {quoted(root)}" if root else "by its name"
        return (
            f"{quoted(name)} looks like a variance, {sign}, but it is taken as a standard error. If it is a variance, "
            f"write measured({value}, sqrt({typed(name)}))."
        )
    size = next((other for other in columns.table.frame if other.casefold() in _SIZE), None)
    if kind == "standard deviation" and size:
        return (
            f"{quoted(name)} looks like a standard deviation, by its name, but it is taken as a standard error. If "
            f"each row is a mean of {quoted(size)} values, write measured({value}, {typed(name)}/sqrt({typed(size)}))."
        )
    return None


def _root_of(name: str, columns: Columns) -> str | None:
    """Another column whose square this one is, as far as rounded figures show."""
    frame = columns.table.frame.iloc[columns.positions[:_COMPARED_ROWS]]
    roots = np.sqrt(np.abs(frame[name].to_numpy(np.float64)))
    if len(np.unique(roots)) < 3 or roots.max() < 1.3 * roots.min():
        return None
    others = (other for other in frame if other != name and frame[other].dtype.kind in "iuf")
    return next((other for other in others if np.allclose(frame[other], roots, rtol=0.05, atol=0)), None)


def _weight(node: ast.expr) -> str | None:
    """A weight is the reciprocal of a variance. `weights=se`, `weights=vi` and `weights=1/se` are not."""
    node = transformed(node) if function_name(node) == "I" else node
    match node:
        case ast.Name(name):
            wrong = not named(name, "w wt weight weights inv inverse precision") and name.casefold() != "v"
        case ast.BinOp(ast.Constant(), ast.Div(), ast.Name(name)):
            wrong = _kind(name) != "variance"
        case ast.BinOp(ast.Name(name), ast.Pow(), ast.Constant(2)):
            wrong = True
        case ast.BinOp(ast.Constant(), ast.Div(), ast.BinOp(ast.Name(name), ast.Pow(), ast.Constant(2))):
            wrong = _kind(name) == "variance" and name.casefold() != "v"
        case _:
            return None
    if not wrong or (kind := _kind(name)) is None:
        return None
    return (
        f"{quoted(name)} looks like a {kind}, by its name, but a weight is the reciprocal of a variance. If it is one, "
        f'set weights="1/{typed(name)}{"" if kind == "variance" else "^2"}".'
    )
