"""A right side of terms to its products of factors, its offsets and its group terms.

Every name, call and group term is replaced by a placeholder before formulaic expands the terms, so formulaic never
evaluates any text. `factors.py` works out the values.
"""

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import arguments, category, columns_in, columns_of, label, setting
from efi_lightning.formulas.functions import function_name
from efi_lightning.tables.limits import MAX_COLUMNS
from efi_lightning.tables.table import ROW_NAMES

_TERM_SYMBOLS = ("+", "-", "*", ":", "/", "^", "**", "(", ")", "%in%", "0", "1")
BARS = ("|", "||")
_APART = ("offset", "measured", "strata")  # calls that are no ordinary factors

# A product of factors. The intercept is the empty product.
Term = tuple[ast.expr, ...]


@dataclass
class GroupTerm:
    """`(effects | grouping)`, where the groups are the combinations of the factors of `grouping`."""

    effects: list[Term]
    grouping: Term
    correlated: bool = True

    @property
    def name(self) -> str:
        return ":".join(map(label, self.grouping))


@dataclass
class Terms:
    """A right side.

    Attributes:
        errors: The standard error of each `measured` predictor, by its label.
        net, net_options: The inputs and the keywords of an unknown function.
        strata: The factors whose combinations each have a baseline.
        by_level: The one term has a column for each level, and its parameter is reported in each.
    """

    fixed: list[Term] = field(default_factory=list)
    offsets: list[ast.expr] = field(default_factory=list)
    groups: list[GroupTerm] = field(default_factory=list)
    errors: dict[str, ast.expr] = field(default_factory=dict)
    net: list[ast.expr] = field(default_factory=list)
    net_options: dict[str, float] = field(default_factory=dict)
    strata: Term = ()
    by_level: bool = False

    @property
    def factors(self) -> list[ast.expr]:
        """Whatever the mean is worked out from."""
        terms = [*self.fixed, *(term for group in self.groups for term in group.effects)]
        return [*(factor for term in terms for factor in term), *self.offsets, *self.net]

    @property
    def groupings(self) -> list[ast.expr]:
        return [factor for term in (*(group.grouping for group in self.groups), self.strata) for factor in term]


def parse_terms(text: str, columns: Sequence[str], taken: Collection[str], notices: list[str]) -> Terms:
    """Expand a right side. `.` stands for the columns that are not `taken`."""
    terms, nets = Terms(), []
    algebra = _Algebra(columns, taken, notices)
    for term in algebra.expand(text):
        special = [part for part in term if isinstance(part, str) or function_name(part) in _APART]
        if len(term) > 1 and (smooth := next((part for part in term if _is_smooth(part)), None)):
            raise InputError(
                f"{quoted(_shown(smooth))} cannot be part of an interaction. For a curve in each group, write "
                "g + s(x, by=g)."
            )
        if special and len(term) > 1:
            raise InputError(f"{quoted(_shown(special[0]))} cannot be part of an interaction. Add it with +.")
        if not special:
            terms.fixed.append(term)
        elif isinstance(special[0], str) and special[0].startswith("("):
            terms.groups += _group_terms(special[0])
        elif isinstance(special[0], str):
            nets.append(special[0])
        elif function_name(special[0]) == "offset":
            terms.offsets.append(arguments(special[0], ("value",))["value"])
        elif function_name(special[0]) == "strata":
            terms.strata += _strata(special[0])
        else:
            given = arguments(special[0], ("x", "se"))
            terms.fixed.append((given["x"],))
            terms.errors[label(given["x"])] = given["se"]
    if not terms.fixed:
        raise InputError(f"The right side {quoted(text.strip())} leaves no terms. Write 1 for an intercept alone.")
    if len(nets) > 1:
        raise InputError("A formula can hold only one net(...). Give it all the inputs, as in net(a, b).")
    if nets:
        used = columns_of([*terms.factors, *terms.groupings, *terms.errors.values()], columns)
        rest = [name for name in columns if name not in (ROW_NAMES, *taken, *used)]
        terms.net, terms.net_options = _net(nets[0], rest)
    _check_measured(terms, columns)
    return terms


def _strata(node: ast.Call) -> Term:
    if node.keywords or not node.args:
        raise InputError(f"Cannot read {quoted(syntax.show(node))}. Write strata(g), or strata(a, b) for their cells.")
    return tuple(category(part).inner for part in node.args)


def _net(text: str, rest: list[str]) -> tuple[list[ast.expr], dict[str, float]]:
    inputs: list[ast.expr] = []
    options: dict[str, float] = {}
    for part in map(str.strip, syntax.split(text[text.index("(") + 1 : -1], ",")):
        key, *value = map(str.strip, syntax.split(part, "="))
        if value:
            number = setting(syntax.parse(value[0])) if len(value) == 1 and value[0] else None
            kind = {"width": int, "prior": int | float}.get(key)
            if kind is None or not isinstance(number, kind) or number <= 0:  # type: ignore[arg-type, operator]
                raise InputError(
                    f"net(...) cannot take {quoted(part)}. Its options are width, a whole number, and prior. Both "
                    "must be above 0."
                )
            options[key] = number
        elif part == ".":
            inputs += [ast.Name(name, ast.Load()) for name in rest]
        elif part:
            inputs.append(syntax.parse_factor(part))
    if not inputs:
        raise InputError(f"{quoted(text)} has no inputs. List columns, as in net(a, b). net(.) takes all the others.")
    return list({label(node): node for node in inputs}.values()), options


def _check_measured(terms: Terms, columns: Sequence[str]) -> None:
    for name in terms.errors:
        factor = next(factor for factor in terms.factors if label(factor) == name)
        inputs = set(columns_in(factor, columns))
        if sum(not inputs.isdisjoint(columns_in(other, columns)) for other in terms.factors) > 1:
            raise InputError(
                f"{quoted(name)} is measured with error, so it can enter the formula only once, as measured(x, se)."
            )


def _group_terms(text: str) -> list[GroupTerm]:
    inside = text[1:-1]
    bars = [token[0] for token, depth in syntax.nested(inside) if token[0] in BARS and depth == 0]
    sides = syntax.split(inside, bars[0])
    effects: list[Any] = []
    groupings: list[Any] = []
    if len(bars) == 1 and all(side.strip() for side in sides):
        effects = _Algebra((), (), []).expand(sides[0])
        groupings = [term for term in _Algebra((), (), []).expand(sides[1]) if term]
    parts = [part for term in effects + groupings for part in term]
    if not effects or not groupings or any(isinstance(part, str) or _is_smooth(part) for part in parts):
        raise InputError(
            f"Cannot read the random effect {quoted(text)}. Write it as in (1 | group), (x | group) or (1 | a/b)."
        )
    return [GroupTerm(effects, tuple(category(part).inner for part in term), bars[0] == "|") for term in groupings]


def _is_smooth(factor: ast.expr | str) -> bool:
    return not isinstance(factor, str) and function_name(factor) == "s"


def _shown(factor: ast.expr | str) -> str:
    return factor if isinstance(factor, str) else syntax.show(factor)


class _Algebra(DefaultOperatorResolver):
    """Formulaic's term algebra, which here refuses what it would silently drop and what would grow without bound.

    A factor is a tree, or the text of a group term or of net(...).
    """

    def __init__(self, columns: Sequence[str], taken: Collection[str], notices: list[str]) -> None:
        super().__init__()
        self.columns = columns
        self.taken = taken
        self.notices = notices
        self.factors: dict[str, ast.expr | str] = {}
        self.placeholders: dict[str, str] = {}
        self.left_out = [ROW_NAMES]

    def expand(self, text: str) -> list[tuple[Any, ...]]:
        pieces = list(self._rewrite(text))
        if "." in pieces:
            others = self._all_other_columns()
            pieces = [others if piece == "." else piece for piece in pieces]
        try:
            terms = DefaultFormulaParser(operator_resolver=self).get_terms(" ".join(pieces)).root
        except InputError:
            raise
        except (FormulaicError, ValueError, TypeError, IndexError, AttributeError, StopIteration, RecursionError):
            raise InputError(
                f"Cannot read the terms {quoted(text.strip())}. Join them with +, -, * or :, put arithmetic inside "
                "I(...), and put backticks around a name with spaces or signs."
            ) from None
        products = [tuple(self.factors[factor.expr] for factor in term.factors if factor.expr != "1") for term in terms]
        return sorted(products, key=len)

    def _rewrite(self, text: str) -> Iterator[str]:
        tokens = [(token, depth) for token, depth in syntax.nested(text) if not token["space"]]
        index = 0
        while index < len(tokens):
            token, depth = tokens[index]
            after_power = index > 0 and tokens[index - 1][0][0] in ("^", "**")
            index += 1
            is_call = bool(token["name"]) and index < len(tokens) and tokens[index][0][0] == "("
            if is_call or token[0] in ("{", "("):
                end = next(i for i in range(index + is_call, len(tokens)) if tokens[i][1] == depth)
                whole = text[token.start() : tokens[end][0].end()]
                if token[0] == "net":
                    yield self._placeholder(whole)
                elif token[0] != "(":
                    yield self._placeholder(syntax.parse_factor(whole))
                elif any(inner[0] in BARS and level == depth + 1 for inner, level in tokens[index:end]):
                    yield self._placeholder(whole)
                else:
                    yield "("
                    continue
                index = end + 1
            elif token["name"] or token["ticked"]:
                yield self._placeholder(syntax.parse_factor(token[0]))
            elif token[0] in (*_TERM_SYMBOLS, ".") or (after_power and token["number"]):
                yield token[0]
            elif token[0] in BARS:
                raise InputError(
                    f"In {quoted(text.strip())}, put the random effect in brackets, as in x + (1 | group)."
                )
            else:
                raise InputError(
                    f"{quoted(token[0])} cannot stand among the terms {quoted(text.strip())}. Put arithmetic inside "
                    "I(...), or use model=nonlinear for an equation with its own parameters."
                )

    def _placeholder(self, factor: ast.expr | str) -> str:
        placeholder = self.placeholders.setdefault(_shown(factor), f"f{len(self.placeholders)}")
        self.factors[placeholder] = factor
        return placeholder

    def _all_other_columns(self) -> str:
        rest = [name for name in self.columns if name not in self.taken]
        if ROW_NAMES in rest:
            self.notices.append(f"'.' leaves out the column {ROW_NAMES!r}, which labels the rows.")
        if busy := [name for name in self._with_other_roles() if name in rest]:
            self.notices.append(f"'.' leaves out {listing(busy)}, which the formula uses in another way.")
        self.left_out += [*busy, *self.taken]
        names = [name for name in rest if name not in self.left_out]
        if not names:
            raise InputError("'.' stands for the other columns, but there are none here.")
        _check_count(len(names))
        return f"({' + '.join(self._placeholder(ast.Name(name, ast.Load())) for name in names)})"

    def _with_other_roles(self) -> list[str]:
        parts: list[ast.expr] = []
        for factor in self.factors.values():
            if isinstance(factor, str):
                groups = _group_terms(factor) if factor.startswith("(") else []
                parts += [part for group in groups for part in group.grouping]
            elif function_name(factor) in _APART:
                parts.append(factor)
        return syntax.unique(name for part in parts for name in syntax.names_in(part))

    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(
                plain.symbol,
                arity=2,
                precedence=plain.precedence,
                associativity=plain.associativity,
                to_terms=partial(self._guarded, plain),
            )
            if plain.arity == 2 and plain.symbol not in "~|"
            else plain
            for plain in super().operators
        ]

    def _guarded(self, plain: Operator, left: Any, right: Any) -> Any:
        if plain.symbol in ("^", "**"):
            return self._interactions(left, right)
        if plain.symbol in ("*", ":"):
            _check_count(len(left) * len(right) // 4)
            if len(left) == 1 and list(left) == list(right):
                self._refuse_power(left, "2")
        if plain.symbol == "-":
            for term in right:
                if term not in left and str(term) != "1" and self._show(term) not in self.left_out:
                    raise InputError(
                        f"'-' removes a term, but {quoted(self._show(term))} is not among the terms before it."
                        f"{nearest(self._show(term), map(self._show, left))} For a difference, write I(a - b)."
                    )
        if plain.symbol == "/":
            self.notices.append("In a formula, a/b means a + a:b. For a ratio, write I(a/b).")
        terms = plain.to_terms(left, right)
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
        return ":".join(_shown(self.factors.get(factor.expr, factor.expr)) for factor in term.factors)


def _check_count(terms: int) -> None:
    if terms > MAX_COLUMNS:
        raise InputError(f"The formula expands to more than the limit of {MAX_COLUMNS:,} terms.")
