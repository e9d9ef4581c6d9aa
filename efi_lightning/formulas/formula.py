"""A formula to its responses and terms.

Every name and call is replaced by a placeholder before formulaic expands the terms, so formulaic never evaluates
any text. `factors.py` works out the values.
"""

import ast
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, nearest, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.factors import columns_in, label
from efi_lightning.formulas.functions import CONSTANTS
from efi_lightning.tables.limits import MAX_COLUMNS, MAX_DEPTH
from efi_lightning.tables.options import clean_name
from efi_lightning.tables.table import ROW_NAMES

_TERM_SYMBOLS = ("+", "-", "*", ":", "/", "^", "**", "(", ")", "%in%", "0", "1")


@dataclass
class ParsedEquation:
    """One formula, before it meets any values.

    Attributes:
        responses: The left side.
        terms: The right side as products of factors; the intercept is the empty product.
        expression: The right side when it is arithmetic.
        predictors: The columns that the right side needs.
        outcomes: The columns that the left side needs.
    """

    responses: list[ast.expr]
    terms: list[tuple[ast.expr, ...]] = field(default_factory=list)
    expression: ast.expr | None = None
    predictors: list[str] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def parse_formula(formula: str, reading: Reading, columns: Sequence[str]) -> list[ParsedEquation]:
    """Parse every equation of a formula against the names of a table's columns."""
    formula = syntax.checked_text(formula, "formula")
    parts = [part for part in _split(formula, ";") if part.strip()]
    if len(parts) != reading.equations:
        raise InputError(
            f"This model takes {counted(reading.equations, 'equation')}, but the formula has {len(parts)}."
            + (" Separate them with ';', as in 'y ~ t + m; m ~ t'." if reading.equations > 1 else "")
        )
    equations: list[ParsedEquation] = []
    for part in parts:
        _require_backticks(part, columns, reading)
        equations.append(_equation(part, reading, columns, [name for done in equations for name in done.outcomes]))
    return equations


def _equation(text: str, reading: Reading, columns: Sequence[str], earlier: list[str]) -> ParsedEquation:
    sides = _split(text, "~")
    if len(sides) == 1 and reading.left == "numbers":
        sides.append("1")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"The formula {quoted(text.strip())} must have the form 'response ~ predictors', with one '~'."
        )
    left, right = sides
    equation = ParsedEquation([_parse(part) for part in _split(left, "+")])
    labels = [label(response) for response in equation.responses]
    if len(labels) > 1 and reading.left != "numbers":
        raise InputError(f"This model takes one response. For a sum, write I({left.strip()}).")
    if len(set(labels)) < len(labels):
        raise InputError(f"A response is repeated in {quoted(left.strip())}.")
    equation.outcomes = syntax.unique(name for tree in equation.responses for name in columns_in(tree, columns))
    if not equation.outcomes:
        raise InputError(f"The response {quoted(left.strip())} names no column. Put backticks around an odd name.")
    if any(token[0] == "|" for token in syntax.TOKEN.finditer(right)):
        raise InputError(
            "Random effects such as (1 | group) are not supported. Add C(group) for a fixed effect of each group."
        )
    if reading.right == "expression":
        equation.expression = _parse(right)
        equation.predictors = [name for name in syntax.names_in(equation.expression) if name in columns]
    else:
        rest = [name for name in columns if name not in (*equation.outcomes, *earlier)]
        equation.terms = _Terms(rest, equation.notices).expand(right)
        factors = [factor for term in equation.terms for factor in term]
        equation.predictors = syntax.unique(name for factor in factors for name in columns_in(factor, columns))
        if reading.right == "groups" and len(factors) != 1:
            raise InputError(f"This model takes one column of groups on the right, not {quoted(right.strip())}.")
    for response in equation.responses:
        needed = columns_in(response, columns)
        if len(needed) == 1 and needed[0] in equation.predictors:
            raise InputError(f"The response {quoted(needed[0])} is also on the right side of the formula.")
    return equation


def _parse(text: str) -> ast.expr:
    text = text.strip()
    if text.startswith("{") and text.endswith("}"):
        text = text[1:-1]
    return _Quoted().visit(syntax.tidy_names(syntax.parse(text)))


class _Quoted(ast.NodeTransformer):
    """Reads Q("body mass"), which statsmodels users write, as `body mass`."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(clean_name(name), ast.Load())
        return self.generic_visit(node)


def _nested(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each token with the number of brackets around it."""
    depth = 0
    for token in syntax.TOKEN.finditer(text):
        depth -= token[0] in (")", "]", "}")
        if depth < 0:
            break
        if token["symbol"] in ("`", "'", '"'):
            raise InputError(f"The formula has a {token[0]} that is not closed: {quoted(text.strip())}.")
        yield token, depth
        depth += token[0] in ("(", "[", "{")
        if depth > MAX_DEPTH:
            raise InputError(f"The formula nests brackets deeper than the limit of {MAX_DEPTH}.")
    if depth:
        raise InputError(f"The brackets in {quoted(text.strip())} do not match.")


def _split(text: str, symbol: str) -> list[str]:
    cuts = [token.start() for token, depth in _nested(text) if token[0] == symbol and depth == 0]
    return [text[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _require_backticks(text: str, columns: Sequence[str], reading: Reading) -> None:
    """Refuse a name such as `body mass` or `dose (mg)` that is typed bare."""
    bare = syntax.TOKEN.sub(lambda token: "``" if token["ticked"] or token["string"] else token[0], text)
    for name in sorted(columns, key=len, reverse=True):
        if name not in bare or syntax.typed(name) == name or not re.search(r"[^\W\d]", name):
            continue
        inside = re.findall(rf"{syntax.NAME}(?![\w.(])", name)
        meaningful = inside and all(word in columns or word in CONSTANTS for word in inside)
        if not meaningful and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise InputError(f"Put the column name {quoted(name)} in backticks: `{name}`.")


class _Terms(DefaultOperatorResolver):
    """Formulaic's term algebra, which here refuses what it would silently drop and what would grow without bound."""

    def __init__(self, rest: list[str], notices: list[str]) -> None:
        super().__init__()
        self.rest = rest
        self.notices = notices
        self.factors: dict[str, ast.expr] = {}
        self.placeholders: dict[str, str] = {}

    def expand(self, text: str) -> list[tuple[ast.expr, ...]]:
        rewritten = " ".join(self._rewrite(text))
        try:
            terms = Formula(rewritten, _parser=DefaultFormulaParser(operator_resolver=self))
        except InputError:
            raise
        except (FormulaicError, ValueError, TypeError, IndexError, AttributeError, StopIteration, RecursionError):
            raise InputError(
                f"Cannot read the terms {quoted(text.strip())}. Join them with +, -, * or :, put arithmetic inside "
                "I(...), and put backticks around a name with spaces or signs."
            ) from None
        if not len(terms):
            raise InputError(f"The right side {quoted(text.strip())} leaves no terms. Write 1 for an intercept alone.")
        return [tuple(self.factors[factor.expr] for factor in term.factors if factor.expr != "1") for term in terms]

    def _rewrite(self, text: str) -> Iterator[str]:
        tokens = [(token, depth) for token, depth in _nested(text) if not token["space"]]
        index = 0
        while index < len(tokens):
            token, depth = tokens[index]
            after_power = index > 0 and tokens[index - 1][0][0] in ("^", "**")
            index += 1
            is_call = token["name"] and index < len(tokens) and tokens[index][0][0] == "("
            if is_call or token[0] == "{":
                index = 1 + next(i for i in range(index + bool(is_call), len(tokens)) if tokens[i][1] == depth)
                yield self._placeholder(_parse(text[token.start() : tokens[index - 1][0].end()]))
            elif token["name"] or token["ticked"]:
                yield self._placeholder(_parse(token[0]))
            elif token[0] == ".":
                yield self._all_other_columns()
            elif token[0] in _TERM_SYMBOLS or (after_power and token["number"]):
                yield token[0]
            else:
                raise InputError(
                    f"{quoted(token[0])} cannot stand among the terms {quoted(text.strip())}. Put arithmetic inside "
                    "I(...), or use model=nonlinear for an equation with its own parameters."
                )

    def _placeholder(self, factor: ast.expr) -> str:
        placeholder = self.placeholders.setdefault(syntax.show(factor), f"f{len(self.placeholders)}")
        self.factors[placeholder] = factor
        return placeholder

    def _all_other_columns(self) -> str:
        names = [name for name in self.rest if name != ROW_NAMES]
        if len(names) < len(self.rest):
            self.notices.append(f"'.' leaves out the column {ROW_NAMES!r}, which labels the rows.")
        if not names:
            raise InputError("'.' stands for the other columns, but the table has none.")
        _check_count(len(names))
        return f"({' + '.join(self._placeholder(ast.Name(name, ast.Load())) for name in names)})"

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.arity == 2 and operator.symbol not in "~|":
                operator._to_terms = partial(self._guarded, operator.symbol, operator._to_terms)
        return operators

    def _guarded(self, symbol: str, combine: Callable[..., Any], left: Any, right: Any) -> Any:
        if symbol in ("^", "**"):
            return self._interactions(left, right)
        if symbol in ("*", ":"):
            _check_count(len(left) * len(right) // 4)
            if len(left) == 1 and list(left) == list(right):
                self._refuse_power(left, "2")
        if symbol == "-":
            for term in right:
                if term not in left and str(term) != "1" and self._show(term) != ROW_NAMES:
                    raise InputError(
                        f"'-' removes a term, but {quoted(self._show(term))} is not among the terms before it."
                        f"{nearest(self._show(term), map(self._show, left))} For a difference, write I(a - b)."
                    )
        if symbol == "/":
            self.notices.append("In a formula, a/b means a + a:b. For a ratio, write I(a/b).")
        terms = combine(left, right)
        _check_count(len(terms))
        return terms

    def _interactions(self, terms: Any, power: Any) -> Any:
        order = " ".join(map(str, power))
        if len(terms) == 1:
            self._refuse_power(terms, order if re.fullmatch(r"[\d.]+", order) else "2")
        if not order.isdecimal():
            raise ValueError(order)
        result = terms
        for _ in range(min(int(order), len(terms)) - 1):
            _check_count(len(result) * len(terms) // 20)
            result = OrderedSet(first * second for first in result for second in terms)
            _check_count(len(result))
        return result

    def _refuse_power(self, terms: Any, order: str) -> None:
        term = self._show(next(iter(terms)))
        raise InputError(
            f"In a formula, ^, ** and * cross terms, and {quoted(term)} crossed with itself is just itself. "
            f"For the power, write I({term}**{order})."
        )

    def _show(self, term: Any) -> str:
        return ":".join(syntax.show(self.factors[f.expr]) if f.expr in self.factors else f.expr for f in term.factors)


def _check_count(terms: int) -> None:
    if terms > MAX_COLUMNS:
        raise InputError(f"The formula expands to more than the limit of {MAX_COLUMNS:,} terms.")
