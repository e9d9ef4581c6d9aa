"""What a factor's tree says, before it meets any values: its label, its columns and its arguments."""

import ast
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.functions import CONSTANTS, function_name, listed, operation

TRANSFORMS = ("I", "C", "center", "scale", "standardize", "poly", "bs", "ns", "s")
TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:]+)?")


def label(factor: ast.expr) -> str:
    """The name of a factor in the names of coefficients."""
    return factor.id if isinstance(factor, ast.Name) else syntax.show(factor)


def columns_in(node: ast.expr, columns: Collection[str]) -> list[str]:
    """The columns that a factor reads, whether or not the table has them."""
    if isinstance(node, ast.Name):
        return [] if node.id not in columns and node.id in (*CONSTANTS, *TRUTHS) else [node.id]
    return columns_of(_inputs(node), columns)


def columns_of(nodes: Iterable[ast.expr], columns: Collection[str]) -> list[str]:
    return syntax.unique(name for node in nodes for name in columns_in(node, columns))


def numeric_columns(node: ast.expr) -> list[str]:
    """The names that a factor may read as numbers, which leaves out those that it takes as categories."""
    if isinstance(node, ast.Name):
        return [node.id]
    if function_name(node) == "C" and isinstance(category(node).inner, ast.Name):
        return []
    if function_name(node) == "s":
        return numeric_columns(transformed(node))
    test = compared_text(node)
    if test and isinstance(test[0], ast.Name) and not ISO_DATE.fullmatch(test[2]):
        return []
    return [name for part in syntax.children(node) for name in numeric_columns(part)]


def _inputs(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call) and function_name(node) in TRANSFORMS:
        return [transformed(node), *(keyword.value for keyword in node.keywords if keyword.arg == "by")]
    return [] if isinstance(node, ast.Constant) else operation(node, TRANSFORMS)[1]


def transformed(node: ast.expr) -> ast.expr:
    """The first argument of a transform. The others are settings."""
    assert isinstance(node, ast.Call)
    if function_name(node) == "C":
        return category(node).inner
    if function_name(node) == "I":
        return arguments(node, ("x",))["x"]
    if not node.args or any((keyword.arg or "").startswith("_") for keyword in node.keywords):
        raise InputError(f"{quoted(syntax.show(node))} does not have the arguments that {function_name(node)} takes.")
    return node.args[0]


def arguments(node: ast.expr, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, ast.expr]:
    """A call's arguments by name."""
    assert isinstance(node, ast.Call)
    names = [*required, *optional]
    given = dict(zip(names, node.args, strict=False)) | {keyword.arg or "": keyword.value for keyword in node.keywords}
    if len(given) < len(node.args) + len(node.keywords) or not set(required) <= set(given) <= set(names):
        form = ", ".join([*required, *(f"{name}=..." for name in optional)])
        raise InputError(
            f"{quoted(syntax.show(node))} does not have the arguments that {label(node.func)} takes. "
            f"Write {label(node.func)}({form})."
        )
    return given


class Category(NamedTuple):
    """What `C(...)`, or one of R's ways to write it, declares."""

    inner: ast.expr
    contrasts: ast.expr | None = None
    levels: ast.expr | None = None
    ref: ast.expr | None = None


def category(node: ast.expr) -> Category:
    if not isinstance(node, ast.Call) or function_name(node) != "C":
        return Category(node)
    settings = {"C": ("contrasts", "levels"), "relevel": ("ref",)}.get(label(node.func), ("levels", "ordered"))
    given = arguments(node, ("x",), settings)
    given.pop("ordered", None)
    return category(given.pop("x"))._replace(**given)


def compared_text(node: ast.expr) -> tuple[ast.expr, type[ast.cmpop], str] | None:
    """The column, the relation and the text of a test such as `state == "treated"`."""
    mirrored: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
    match node:
        case ast.Compare(_, [ast.In() | ast.NotIn()]):
            return None
        case ast.Compare(other, [relation], [ast.Constant(str(text))]):
            return other, type(relation), text
        case ast.Compare(ast.Constant(str(text)), [relation], [other]):
            return other, mirrored.get(type(relation), type(relation)), text
    return None


def setting(node: ast.expr) -> Any:
    """A literal value."""
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.Name(name) if name in TRUTHS:
            return TRUTHS[name]
    if (items := listed(node)) is not None:
        return [setting(item) for item in items]
    raise InputError(f"The setting {quoted(syntax.show(node))} must be a number, quoted text, True, False or a list.")
