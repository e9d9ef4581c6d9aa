"""Dates that are compared with numbers, which would be taken as days since an origin that the user never chose."""

import ast
import datetime
from collections.abc import Iterable

import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.functions import CONSTANTS, function_name, listed

_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
# What comparing with a whole year means, from its first day and the next year's.
_YEARS = {
    ">=": "{0} >= {1}",
    "<": "{0} < {1}",
    ">": "{0} >= {2}",
    "<=": "{0} < {2}",
    "==": "{0} >= {1} and {0} < {2}",
    "!=": "{0} < {1} or {0} >= {2}",
}


def refuse_dates_as_numbers(trees: Iterable[ast.expr], frame: pd.DataFrame) -> None:
    """A difference of dates is a number of days, and a parameter may be a date, so both can be compared."""
    if not any(kind.kind == "M" for kind in frame.dtypes):
        return
    for node in (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        for left, relation, right in zip([node.left, *node.comparators], node.ops, node.comparators, strict=False):
            sign = _SIGNS.get(type(relation), "==" if isinstance(relation, ast.In) else "!=")
            for other in listed(right) or [right]:
                kinds = _dates_in(left, frame), _dates_in(other, frame)
                if kinds == (1, 0):
                    raise _refusal(left, sign, other)
                if kinds == (0, 1):
                    raise _refusal(other, _MIRRORED.get(sign, sign), left)


def refuse_date_as_time(time: ast.expr, frame: pd.DataFrame) -> None:
    """A lifetime counts from each row's own start."""
    if _dates_in(time, frame) == 1:
        name = syntax.show(time)
        raise InputError(
            f"{quoted(name)} holds dates, and a survival time is a duration. Subtract the date on which each row "
            f"started, as in censored({name} - start, event)."
        )


def _dates_in(node: ast.expr, frame: pd.DataFrame) -> int | None:
    """1 for a date and 0 for a number or a duration. None for text, a parameter, or days by the user's own choice."""
    match node:
        case ast.Constant(value):
            return None if isinstance(value, str) else 0
        case ast.Name(name):
            return int(frame[name].dtype.kind == "M") if name in frame else 0 if name in CONSTANTS else None
    parts = [_dates_in(part, frame) for part in syntax.children(node)]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    match node:
        case ast.BinOp(op=ast.Add()):
            return sum(known)
        case ast.BinOp(op=ast.Sub()):
            return known[0] - known[1]
        case ast.Call(ast.Name(name)) if name == "I" or function_name(node) in ("min", "max"):
            return max(known, default=0)
    return None if any(known) else 0


def _refusal(date: ast.expr, sign: str, number: ast.expr) -> InputError:
    name, cure = syntax.show(date), None
    match number:
        case ast.Constant(int(year)) if 1000 <= year < 9999:
            cure = _YEARS[sign].format(name, f"'{year}-01-01'", f"'{year + 1}-01-01'")
        case ast.Constant(int(digits)) if day := _day(digits // 10_000, digits // 100 % 100, digits % 100):
            cure = f"{name} {sign} '{day}'"
        case ast.BinOp(ast.BinOp(ast.Constant(int(y)), _, ast.Constant(int(m))), _, ast.Constant(int(d))):
            cure = (day := _day(y, m, d)) and f"{name} {sign} '{day}'"
    how = f"Write {cure}." if cure else f"Put a date in quotes, year first, as in {name} {sign} '2024-03-31'."
    return InputError(f"{quoted(name)} holds dates, and {syntax.show(number)} is a number. {how}")


def _day(year: int, month: int, day: int) -> str | None:
    try:
        return datetime.date(year, month, day).isoformat() if year >= 1000 else None
    except (ValueError, OverflowError):
        return None
