"""Arithmetic on named tensors, checked and compiled once."""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.formulas import syntax, zeros
from efi_lightning.formulas.calls import TRANSFORMS, TRUTHS
from efi_lightning.formulas.functions import (
    CONSTANTS,
    FUNCTIONS,
    function_name,
    is_condition,
    jumping_parts,
    operation,
    power,
    where,
)

Evaluator = Callable[[Mapping[str, Tensor]], Any]


class Expression:
    """A differentiable function of named tensors, written as text.

    A name such as `species[T.Gentoo]` or `I(x**2)` may be typed bare unless it could also be arithmetic on other
    names, and any name may be typed in backticks.

    Args:
        vanishing: Parts of the text that may be zero, where the expression then takes its limit.

    Attributes:
        text: The expression as given.
        names: The names that it uses, in order of first appearance.
        tree: The parsed text, which `functions.operation` can walk.
    """

    def __init__(self, text: str, names: Iterable[str], vanishing: Iterable[str] = ()) -> None:
        self.text = text
        self._known, self._vanishing = tuple(names), tuple(vanishing)
        self.tree = syntax.parse(syntax.checked_text(text, "expression"), _Spellings(self._known).find)
        self.names = tuple(name for name in syntax.names_in(self.tree) if name in self._known)
        self._evaluate = _Compiler(self._known, self._vanishing).plain(self.tree)

    def evaluate(self, values: Mapping[str, Tensor]) -> Tensor:
        """Evaluate with broadcasting. An expression of no names gives a tensor with no dimensions."""
        return self._evaluate(values)

    @property
    def has_comparison(self) -> bool:
        """Whether any part of it is true or false, and so counts as 1 or 0."""
        return any(isinstance(node, ast.expr) and is_condition(node) for node in ast.walk(self.tree))

    @property
    def steps(self) -> tuple[str, ...]:
        """The names in which it is not continuous."""
        inside = {name for part in jumping_parts(self.tree) for name in syntax.names_in(part)}
        return tuple(name for name in self.names if name in inside)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Closures cannot be sent to another process, so the text is compiled again there.
        return Expression, (self.text, self._known, self._vanishing)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def split_relation(text: str, names: Iterable[str]) -> tuple[Expression, str, Expression] | None:
    """The two sides of a hypothesis and the relation between them, with `=` given as `==`. None if it has none."""
    text, known = syntax.checked_text(text, "hypothesis"), tuple(names)
    spellings, relations, depth, position = _Spellings(known), [], 0, 0
    while position < len(text):
        token = syntax.TOKEN.match(text, position)
        assert token is not None
        name = spellings.find(text, position)
        symbol = "" if name else syntax.SYNONYMS.get(token[0], token[0])
        position = name[1] if name else token.end()
        depth += (symbol in ("(", "[")) - (symbol in (")", "]"))
        if depth == 0 and symbol in ("=", *syntax.RELATIONS):
            relations.append((text[: token.start()], "==" if symbol == "=" else symbol, text[position:]))
    if not relations:
        return None
    left, relation, right = relations[0]
    if len(relations) > 1 or not left.strip() or not right.strip():
        raise InputError(
            f"The hypothesis {quoted(text)} must have two sides and one relation between them, as in 'x = 0.5' or "
            "'a > b'. For a joint test, give a list of them."
        )
    return Expression(left.strip(), known), relation, Expression(right.strip(), known)


def _unknown(name: str, known: tuple[str, ...]) -> InputError:
    return InputError(f"{quoted(name)} is not a known name.{nearest(name, known)} The names: {listing(known)}.")


def _as_function(compiled: Evaluator | Tensor) -> Evaluator:
    return (lambda values: compiled) if isinstance(compiled, Tensor) else compiled


class _Compiler:
    """A tree to nested closures. Those that depend on a vanishing part give the leading terms of `zeros`."""

    def __init__(self, known: tuple[str, ...], vanishing: tuple[str, ...] = ()) -> None:
        self.known = known
        self.vanishing = vanishing

    def plain(self, node: ast.expr) -> Evaluator:
        compiled, leading = self._compile(node)
        evaluate = _as_function(compiled)
        return (lambda values: zeros.limit(evaluate(values))) if leading else evaluate

    def _compile(self, node: ast.expr) -> tuple[Evaluator | Tensor, bool]:
        """A closure, or the value itself where no name is involved, and whether it may give a leading term."""
        if self.vanishing and syntax.show(node) in self.vanishing:
            # Each part vanishes at its own pace, so a limit that depends on their ratio changes with their order.
            data, pace = _Compiler(self.known).plain(node), 1.0 + self.vanishing.index(syntax.show(node))
            return (lambda values: zeros.vanishing(data(values), pace)), True
        if (leaf := self._leaf(node)) is not None:
            return leaf, False
        function, operands = operation(node)
        if function is where:
            return self._branches(*operands), False
        parts, leading = zip(*map(self._compile, operands), strict=True)
        if all(isinstance(part, Tensor) for part in parts):
            return function(*parts), False
        inputs = [_as_function(part) for part in parts]
        if any(leading):
            rule = zeros.lifted(function)
            return (lambda values: rule(*(part(values) for part in inputs))), zeros.keeps_terms(function)
        first, second = inputs[0], inputs[-1]
        if function is power and isinstance(parts[1], Tensor):
            exponent = parts[1].item()
            if exponent % 1 == 0 or exponent > 2:  # the others have an infinite derivative at zero
                return (lambda values: first(values) ** exponent), False
        if len(inputs) == 1:
            return (lambda values: function(first(values))), False
        if len(inputs) == 2:
            return (lambda values: function(first(values), second(values))), False
        return (lambda values: function(*(part(values) for part in inputs))), False

    def _leaf(self, node: ast.expr) -> Evaluator | Tensor | None:
        match node:
            case ast.Name(name) if name in self.known:
                return operator.itemgetter(name)
            case ast.Name(name) if name in CONSTANTS | TRUTHS:
                return torch.tensor((CONSTANTS | TRUTHS)[name], dtype=torch.float64)
            case ast.Constant(int() | float() as number):
                return torch.tensor(number, dtype=torch.float64)
            case ast.Subscript(ast.Name(name)) if name in FUNCTIONS:
                raise InputError(f"A function takes round brackets: write {name}(...), not {name}[...].")
            case ast.Name() | ast.Subscript():
                raise _unknown(node.id if isinstance(node, ast.Name) else syntax.show(node), self.known)
            case ast.Call() if function_name(node) in TRANSFORMS:
                name = syntax.show(node)
                raise InputError(f"{quoted(name)} is not a known name, nor arithmetic.{nearest(name, self.known)}")
        return None

    def _branches(self, condition: ast.expr, *branches: ast.expr) -> Evaluator:
        test = self.plain(condition)
        parts = [(self.plain(branch), [n for n in syntax.names_in(branch) if n in self.known]) for branch in branches]

        def evaluate(values: Mapping[str, Tensor]) -> Tensor:
            tested, results = test(values), []
            # A branch may be undefined where it is not taken, and its derivatives there must not leak out.
            for (branch, names), taken in zip(parts, (tested != 0, tested == 0), strict=True):
                results.append(
                    branch({name: torch.where(taken, values[name], values[name].detach()) for name in names})
                )
            return where(tested, *results)

        return evaluate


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
            _Compiler(tuple(other for other in self.known if other != name)).plain(syntax.parse(name))
        except InputError:
            return False
        return True


def _loosely(name: str) -> re.Pattern[str]:
    alike = {"**": r"(?:\*\*|\^)", "'": "['\"]", '"': "['\"]"}
    parts = re.findall(r"[\w.]+(?:\s+[\w.]+)*|\*\*|\S", name)
    ending = r"(?![\w.])" if re.match(r"[\w.]", name[-1]) else ""
    return re.compile(r"\s*".join(alike.get(part, re.escape(part)) for part in parts) + ending)
