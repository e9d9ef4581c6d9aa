"""The arithmetic that formulas and expressions may use. Nothing outside these tables is ever called."""

import ast
import math
import operator
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest, quoted
from efi_lightning.formulas.syntax import show

Operation = Callable[..., Tensor]


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    # At a dose of zero, (dose / k) ** h has slope 0 in k and h, which autograd would give as 0 * inf.
    zero = base == 0
    return torch.where(zero, 0.0 ** exponent.detach(), torch.where(zero, 1.0, base) ** exponent)


def _comparison(compare: Operation) -> Operation:
    def indicator(left: Tensor, right: Tensor) -> Tensor:
        return torch.where(
            left.isnan() | right.isnan(), math.nan, compare(left, right).to(torch.result_type(left, right))
        )

    return indicator


CONSTANTS = {"pi": math.pi}
_PLAIN = "exp expm1 log log1p log2 log10 sqrt abs sign floor ceil sin cos tan sinh cosh tanh erf lgamma logit sigmoid"
_INVERSES = "sin cos tan sinh cosh tanh"
FUNCTIONS: dict[str, Operation] = {
    **{name: getattr(torch, name) for name in _PLAIN.split()},
    **{prefix + name: getattr(torch, "a" + name) for name in _INVERSES.split() for prefix in ("a", "arc")},
    "ln": torch.log,
    "expit": torch.sigmoid,
    "pnorm": torch.special.ndtr,
    "qnorm": torch.special.ndtri,
}
FUNCTIONS_OF_TWO: dict[str, Operation] = {
    "min": torch.minimum,
    "minimum": torch.minimum,
    "max": torch.maximum,
    "maximum": torch.maximum,
    "pow": _power,
    "power": _power,
    "atan2": torch.atan2,
    "arctan2": torch.atan2,
}
_OPERATORS: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: _comparison(operator.lt),
    ast.LtE: _comparison(operator.le),
    ast.Gt: _comparison(operator.gt),
    ast.GtE: _comparison(operator.ge),
    ast.Eq: _comparison(operator.eq),
    ast.NotEq: _comparison(operator.ne),
}


def function_name(node: ast.expr) -> str | None:
    """The name that a node calls, without NumPy's prefix."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix("np.")
    return None


def operation(node: ast.expr, other_functions: Iterable[str] = ()) -> tuple[Operation, list[ast.expr]]:
    """Return what a node does and its operands, or refuse it. `other_functions` only improves the message."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand]
        case ast.Call(_, arguments, keywords) if name := function_name(node):
            for table, count in ((FUNCTIONS, 1), (FUNCTIONS_OF_TWO, 2)):
                if name in table:
                    if keywords or len(arguments) != count:
                        raise InputError(
                            f"In {quoted(show(node))}, {name} takes {('one value', 'two values')[count - 1]}."
                        )
                    return table[name], arguments
            known = sorted([*FUNCTIONS, *FUNCTIONS_OF_TWO, *other_functions])
            raise InputError(
                f"{quoted(name)} is not an allowed function.{nearest(name, known)} The functions: {', '.join(known)}."
            )
    raise InputError(f"{quoted(show(node))} is not allowed: only arithmetic and the listed functions are evaluated.")
