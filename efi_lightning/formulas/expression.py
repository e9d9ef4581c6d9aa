"""Arithmetic on named tensors, checked and compiled once."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from operator import itemgetter

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.functions import CONSTANTS, FUNCTIONS, operation

Evaluator = Callable[[Mapping[str, Tensor]], Tensor]


class Expression:
    """A differentiable function of named tensors, written as text.

    A name such as `species[T.Gentoo]` or `I(x**2)` may be typed bare unless it could also be arithmetic on other
    names, and any name may be typed in backticks.

    Attributes:
        text: The expression as given.
        names: The names that it uses, in order of first appearance.
    """

    def __init__(self, text: str, names: Iterable[str]) -> None:
        self.text = text
        self._known = tuple(names)
        spellings = _Spellings(self._known)
        tree = syntax.parse(syntax.checked_text(text, "expression"), spellings.find)
        self.names = tuple(name for name in syntax.names_in(tree) if name in self._known)
        compiled = _compile(tree, self._known)
        self._evaluate = _as_function(compiled)

    def evaluate(self, values: Mapping[str, Tensor]) -> Tensor:
        """Evaluate with broadcasting. An expression of no names gives a tensor with no dimensions."""
        return self._evaluate(values)

    def __reduce__(self) -> tuple[type, tuple[str, tuple[str, ...]]]:
        # Closures cannot be sent to another process, so the text is compiled again there.
        return Expression, (self.text, self._known)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def _unknown(name: str, known: tuple[str, ...]) -> InputError:
    return InputError(f"{quoted(name)} is not a known name.{nearest(name, known)} The names: {listing(known)}.")


def _as_function(compiled: Evaluator | Tensor) -> Evaluator:
    return (lambda values: compiled) if isinstance(compiled, Tensor) else compiled


def _compile(node: ast.expr, known: tuple[str, ...]) -> Evaluator | Tensor:
    """Return a closure, or the value itself where no name is involved."""
    match node:
        case ast.Name(name) if name in known:
            return itemgetter(name)
        case ast.Name(name) if name in CONSTANTS:
            return torch.tensor(CONSTANTS[name], dtype=torch.float64)
        case ast.Constant(int() | float() as number):
            return torch.tensor(number, dtype=torch.float64)
        case ast.Subscript(ast.Name(name)) if name in FUNCTIONS:
            raise InputError(f"A function takes round brackets: write {name}(...), not {name}[...].")
        case ast.Name() | ast.Subscript():
            raise _unknown(node.id if isinstance(node, ast.Name) else syntax.show(node), known)
        case ast.Call(ast.Name("I" | "C" | "center" | "scale" | "poly" | "bs")) if known:
            name = syntax.show(node)
            raise InputError(f"{quoted(name)} is not a known name, nor arithmetic.{nearest(name, known)}")
    function, operands = operation(node)
    parts = [_compile(operand, known) for operand in operands]
    if all(isinstance(part, Tensor) for part in parts):
        return function(*parts)
    first, second = _as_function(parts[0]), _as_function(parts[-1])
    if len(parts) == 1:
        return lambda values: function(first(values))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and isinstance(parts[1], Tensor):
        exponent = parts[1].item()
        if not 0 < exponent < 1:  # only these have an infinite slope at zero with a finite value
            return lambda values: first(values) ** exponent
    return lambda values: function(first(values), second(values))


class _Spellings:
    """Finds names that are not plain words, whatever spaces, quotes and power sign they are typed with."""

    def __init__(self, known: tuple[str, ...]) -> None:
        self.known = known
        odd = [name for name in known if name.strip() and not re.fullmatch(rf"{syntax.NAME}|[-+.\d]+", name)]
        self.odd = sorted(odd, key=len, reverse=True)

    def find(self, text: str, position: int) -> tuple[str, int] | None:
        for name in self.odd:
            if "`" in name and text.startswith(f"`{name}`", position):
                return name, position + len(name) + 2
        ticked = syntax.TOKEN.match(text, position)["ticked"]  # type: ignore[index]
        if ticked in self.known:
            return ticked, position + len(ticked) + 2
        start = position + 1 if ticked else position
        ends = {
            name: match.end()
            for name in self.odd
            if name[0] == text[start] and (match := _loosely(name).match(text, start))
        }
        if ticked:
            ends = {name: end + 1 for name, end in ends.items() if end == start + len(ticked)}
        if not ends:
            product = re.compile(r"[\w.]+(:[\w.]+)+").match(text, position)
            if product:
                raise _unknown(product[0], self.known)
            return None
        name = max(ends, key=lambda name: (ends[name], text.startswith(name, start)))
        if not ticked and self._is_arithmetic(name):
            raise InputError(
                f"{quoted(name)} can be read two ways. Write `{name}` in backticks for the parameter of that name, or "
                "put backticks around the names inside it for the arithmetic."
            )
        return name, ends[name]

    def _is_arithmetic(self, name: str) -> bool:
        try:
            _compile(syntax.parse(name), tuple(other for other in self.known if other != name))
        except InputError:
            return False
        return True


def _loosely(name: str) -> re.Pattern[str]:
    alike = {"**": r"(?:\*\*|\^)", "'": "['\"]", '"': "['\"]"}
    parts = re.findall(r"[\w.]+(?:\s+[\w.]+)*|\*\*|\S", name)
    ending = r"(?![\w.])" if re.match(r"[\w.]", name[-1]) else ""
    return re.compile(r"\s*".join(alike.get(part, re.escape(part)) for part in parts) + ending)
