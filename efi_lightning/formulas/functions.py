"""The arithmetic that formulas and expressions may use. Nothing outside these tables is ever called."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable
from functools import reduce

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest, quoted
from efi_lightning.formulas.syntax import show

Operation = Callable[..., Tensor]


def power(base: Tensor, exponent: Tensor) -> Tensor:
    # At a base of zero, base ** h has slope 0 in h, which autograd would give as 0 * inf.
    zero = base == 0
    return torch.where(zero, 0.0 ** exponent.detach(), torch.where(zero, 1.0, base) ** exponent)


def root(x: Tensor) -> Tensor:
    zero = x == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).sqrt())


def where(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    return torch.where(condition.isnan(), math.nan, torch.where(condition != 0, yes, no))


def _comparison(compare: Operation) -> Operation:
    def indicator(left: Tensor, right: Tensor) -> Tensor:
        return torch.where(
            left.isnan() | right.isnan(), math.nan, compare(left, right).to(torch.result_type(left, right))
        )

    return indicator


def _chained(function: Operation) -> Operation:
    return lambda *values: reduce(function, values)


def _heaviside(x: Tensor, at_zero: Tensor) -> Tensor:
    return torch.where(x == 0, at_zero, (x.sign() + 1) / 2)


_PREFIXES = ("np.", "numpy.", "math.", "torch.")
CONSTANTS = {"pi": math.pi} | {prefix + name: getattr(math, name) for prefix in _PREFIXES for name in ("pi", "e")}
_PLAIN = "exp expm1 log log1p log2 log10 abs sign floor ceil trunc round erf erfc lgamma logit sigmoid"
_ANGLES = "sin cos tan sinh cosh tanh"
FUNCTIONS: dict[str, Operation] = {
    **{name: getattr(torch, name) for name in f"{_PLAIN} {_ANGLES}".split()},
    **{"a" + name: getattr(torch, "a" + name) for name in _ANGLES.split()},
    "sqrt": root,
    "pnorm": torch.special.ndtr,
    "qnorm": torch.special.ndtri,
    "dnorm": lambda x: torch.exp(-x.square() / 2) / math.sqrt(math.tau),
    "cbrt": lambda x: x.sign() * power(x.abs(), x.new_tensor(1 / 3)),
}
# Each with the least and the most values that it takes.
FUNCTIONS_OF_SEVERAL: dict[str, tuple[Operation, int, int]] = {
    "min": (_chained(torch.minimum), 2, 100),
    "max": (_chained(torch.maximum), 2, 100),
    "pow": (power, 2, 2),
    "atan2": (torch.atan2, 2, 2),
    "hypot": (torch.hypot, 2, 2),
    "logaddexp": (torch.logaddexp, 2, 2),
    "mod": (torch.remainder, 2, 2),
    "heaviside": (_heaviside, 2, 2),
    "where": (where, 3, 3),
    "clip": (lambda x, low, high: torch.minimum(torch.maximum(x, low), high), 3, 3),
}
# Functions of one value that are short for other arithmetic.
SHORTHANDS = ("square", "reciprocal", "exp2")
# R's and NumPy's names for what has another name here.
SPELLINGS = {
    **{"arc" + name: "a" + name for name in (*_ANGLES.split(), "tan2")},
    **dict.fromkeys(("minimum", "pmin"), "min"),
    **dict.fromkeys(("maximum", "pmax"), "max"),
    **dict.fromkeys(("expit", "plogis"), "sigmoid"),
    **dict.fromkeys(("ifelse", "if_else"), "where"),
    **dict.fromkeys(("fabs", "absolute"), "abs"),
    **dict.fromkeys(("factor", "as.factor", "as.character", "ordered", "relevel"), "C"),
    **dict.fromkeys(("as.numeric", "as.double"), "I"),
    **{"ln": "log", "qlogis": "logit", "power": "pow", "ceiling": "ceil", "as.integer": "trunc", "gammaln": "lgamma"},
}
_AND, _OR = _chained(_comparison(torch.logical_and)), _chained(_comparison(torch.logical_or))
_OPERATORS: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: torch.remainder,
    ast.Pow: power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: _comparison(operator.lt),
    ast.LtE: _comparison(operator.le),
    ast.Gt: _comparison(operator.gt),
    ast.GtE: _comparison(operator.ge),
    ast.Eq: _comparison(operator.eq),
    ast.NotEq: _comparison(operator.ne),
}
_JUMPING = ("sign", "floor", "ceil", "trunc", "round", "heaviside", "mod")
_ON_THE_LEFT = "the whole left side of a formula, as in {}"
_ELSEWHERE = {
    "offset": "a term of its own, as in y ~ x + offset(log(t))",
    "ar": "a term of its own in the first formula, as in y ~ x + ar(time)",
    "unstructured": "a term of its own in the first formula, as in y ~ x + unstructured(visit | subject)",
    "net": "a term of its own, as in y ~ dose + net(age, weight)",
    "measured": "the whole left side or a term of its own, as in measured(y, se) ~ x or y ~ measured(x, se)",
    "trials": _ON_THE_LEFT.format("trials(y, n) ~ x"),
    "cbind": _ON_THE_LEFT.format("cbind(y, n - y) ~ x"),
    "censored": _ON_THE_LEFT.format("censored(time, event) ~ x"),
    "Surv": _ON_THE_LEFT.format("Surv(time, status) ~ x"),
    "between": _ON_THE_LEFT.format("between(low, high) ~ x"),
    "limited": _ON_THE_LEFT.format("limited(y, lower=0) ~ x"),
    "rounded": _ON_THE_LEFT.format("rounded(y, 0.5) ~ x"),
}

# Functions of other languages, and what does their job here. `dialects.py` has the terms of other packages.
_INSTEAD = {
    **dict.fromkeys(("mean", "sd", "std"), "To centre or scale a column, write center(x) or scale(x)."),
    **dict.fromkeys(("year", "month"), "Compare with a date in quotes, as in date >= '2024-01-01', or add a column."),
    **dict.fromkeys(("as.Date", "date", "ymd"), "Write a date in quotes, as in date >= '2024-03-31'."),
}


def function_name(node: ast.expr) -> str | None:
    """The name that a node calls, as it is spelled in the tables here."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        name = re.sub(f"^({'|'.join(map(re.escape, _PREFIXES))})", "", node.func.id)
        return SPELLINGS.get(name, name)
    return None


def is_condition(node: ast.expr) -> bool:
    """Whether a node is true or false, and not a quantity."""
    return isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)


def jumping_parts(node: ast.expr) -> list[ast.expr]:
    """The parts of a tree in which its value is not continuous."""
    if is_condition(node) or function_name(node) in _JUMPING or isinstance(getattr(node, "op", None), ast.Mod):
        return [node]
    if isinstance(node, ast.Name | ast.Constant):
        return []
    function, operands = operation(node)
    condition = operands[:1] if function is where else []
    return condition + [part for operand in operands for part in jumping_parts(operand)]


def listed(node: ast.expr) -> list[ast.expr] | None:
    """The items of `[a, b]`, `(a, b)` or R's `c(a, b)`."""
    match node:
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return items
    return None


def operation(node: ast.expr, other_functions: Iterable[str] = ()) -> tuple[Operation, list[ast.expr]]:
    """Return what a node does and its operands, or refuse it. `other_functions` only improves the message."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand]
        case ast.UnaryOp(ast.Not(), operand):
            return _OPERATORS[ast.Eq], [operand, ast.Constant(0)]
        case ast.BoolOp(logic, operands):
            return _AND if isinstance(logic, ast.And) else _OR, operands
        case ast.Compare(left, [ast.In()], [right]):
            return _OR, [ast.Compare(left, [ast.Eq()], [item]) for item in listed(right) or [right]]
        case ast.Compare(left, [ast.NotIn()], [right]):
            return _AND, [ast.Compare(left, [ast.NotEq()], [item]) for item in listed(right) or [right]]
        case ast.Compare():
            raise InputError(f"{quoted(show(node))} is not allowed. Join two comparisons with 'and'.")
        case ast.Call() if name := function_name(node):
            return _call(node, name, other_functions)
    raise InputError(f"{quoted(show(node))} is not allowed: only arithmetic and the listed functions are evaluated.")


def _call(node: ast.Call, name: str, other_functions: Iterable[str]) -> tuple[Operation, list[ast.expr]]:
    match name, node.args, node.keywords:
        case ("log", [x, base], []) | ("log", [x], [ast.keyword("base", base)]):
            return operator.truediv, [ast.Call(ast.Name("log"), [part], []) for part in (x, base)]
        case "square", [x], []:
            return power, [x, ast.Constant(2)]
        case "reciprocal", [x], []:
            return operator.truediv, [ast.Constant(1), x]
        case "exp2", [x], []:
            return power, [ast.Constant(2), x]
        case "heaviside", [x], []:
            return _heaviside, [x, ast.Constant(0.5)]
    if name in _ELSEWHERE:
        raise InputError(f"{quoted(show(node))} cannot stand here. It must be {_ELSEWHERE[name]}.")
    known = sorted([*FUNCTIONS, *FUNCTIONS_OF_SEVERAL, *SHORTHANDS, *other_functions])
    spelled = node.func.id  # type: ignore[attr-defined]
    if name not in (*FUNCTIONS, *FUNCTIONS_OF_SEVERAL, *SHORTHANDS):
        if name in _INSTEAD:
            raise InputError(f"{quoted(spelled)} is not an allowed function. {_INSTEAD[name]}")
        hint = nearest(name, [*known, *SPELLINGS, *_ELSEWHERE], within=False)
        if not hint and len(node.args) == 1 and isinstance(node.args[0], ast.BinOp):
            hint = f" For a product, write {spelled} * (...)."
        raise InputError(f"{quoted(spelled)} is not an allowed function.{hint} The functions: {', '.join(known)}.")
    function, least, most = FUNCTIONS_OF_SEVERAL.get(name) or (FUNCTIONS.get(name), 1, 1)
    if function is None or node.keywords or not least <= len(node.args) <= most:
        count = ("one value", "two values", "three values")[least - 1] + " or more" * (most > least)
        raise InputError(f"In {quoted(show(node))}, {spelled} takes {count}{', unnamed' * bool(node.keywords)}.")
    return function, node.args
