"""A formula to its equations, before they meet any values."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, nearest, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import arguments, columns_in, columns_of, label, numeric_columns
from efi_lightning.formulas.dialects import refuse_other_dialects
from efi_lightning.formulas.functions import CONSTANTS, function_name
from efi_lightning.formulas.left import Left, parse_left
from efi_lightning.formulas.serial import STEP, Serial, without_serial
from efi_lightning.formulas.terms import BARS, GroupTerm, Terms, parse_terms
from efi_lightning.formulas.which_side import is_expression, refuse_expression, unknowns_in

LAW_PARAMETERS = ("sigma", "shape", "precision", "zero")


@dataclass
class ParsedEquation:
    """One formula, with those of its parameters.

    Attributes:
        terms: The right side. Beside an expression it has no fixed terms.
        expression: The right side when it is arithmetic.
        parameters: The right side of each parameter that has a formula.
        weights: The precision weights.
        frequencies: How many equal rows each row stands for.
        outcomes: The columns that the left side needs.
        predictors: The columns that the mean needs, and so every row to predict.
        optional: The columns that a row to predict may have: groups, trials, weights, frequencies, known errors, and
            its time and its series.
        serial: How the rows follow each other.
    """

    left: Left
    terms: Terms = field(default_factory=Terms)
    expression: ast.expr | None = None
    parameters: dict[str, Terms] = field(default_factory=dict)
    weights: ast.expr | None = None
    frequencies: ast.expr | None = None
    outcomes: list[str] = field(default_factory=list)
    predictors: list[str] = field(default_factory=list)
    optional: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    serial: Serial = field(default_factory=Serial)

    @property
    def sides(self) -> list[Terms]:
        return [self.terms, *self.parameters.values()]

    def spare_rows(self, reading: Reading) -> int:
        """How many more rows than coefficients there must be. Counts have no spread of their own to estimate."""
        return (
            0 if reading.left == "counts" or reading.baseline or self.left.kind == "trials" or self.frequencies else 1
        )

    @property
    def trees(self) -> list[ast.expr]:
        """Everything that is evaluated."""
        parts = [part for side in self.sides for part in (*side.factors, *side.groupings)]
        return [*self.left.parts, *parts, *self.extras, *filter(None, [self.expression])]

    def without_groups(self, names: Collection[str]) -> "ParsedEquation":
        """The same, less the random intercepts of these groupings."""
        kept = [term for term in self.terms.groups if term.name not in names or term.effects != [()]]
        return replace(self, terms=replace(self.terms, groups=kept))

    @property
    def extras(self) -> list[ast.expr]:
        """The numbers that describe a row without being part of its mean."""
        given = [self.left.given[name] for name in ("n", "se") if name in self.left.given]
        return [*given, *self.terms.errors.values(), *filter(None, [self.weights, self.frequencies])]


def parse_formula(
    formula: str, reading: Reading, columns: Sequence[str], weights: str | None = None, frequencies: str | None = None
) -> list[ParsedEquation]:
    """Parse every equation of a formula against the names of a table's columns."""
    formula = syntax.checked_text(formula, "formula")
    for part in syntax.split(formula, ";"):
        require_backticks(part, [name for name in columns if name != STEP])
    refuse_other_dialects(formula, columns)
    formula, serial = without_serial(formula)
    parts, columns = (
        [part for part in syntax.split(formula, ";") if part.strip()],
        syntax.unique([*columns, *serial.added]),
    )
    sides, own = _without_parameters([_sides(part, reading) for part in parts], reading, columns)
    if len(sides) < reading.equations or (len(sides) > reading.equations and not reading.more_equations):
        least = "at least " * reading.more_equations
        message = f"This model takes {least}{counted(reading.equations, 'equation')}, but the formula has {len(sides)}."
        if reading.equations > 1:
            message += " Separate them with ';', as in 'y ~ t + m; m ~ t'."
        elif sides:
            message += (
                " After ';' comes the name of a parameter that is not a column, as in 'y ~ x; sigma ~ x'. "
                "For a mediator's equation, use model=mediation."
            )
        raise InputError(message)
    weighting = None if weights is None else _column_or_arithmetic("weights", weights, columns)
    counting = None if frequencies is None else _column_or_arithmetic("frequencies", frequencies, columns)
    taken = [*columns_of(filter(None, [weighting, counting]), columns), *reading.per]
    taken += [*serial.added, *columns_of(serial.subject, columns)]
    equations: list[ParsedEquation] = []
    for left, right in sides:
        equation = ParsedEquation(parse_left(left, reading, columns), weights=weighting, frequencies=counting)
        equation.outcomes = columns_of(equation.left.parts, columns)
        taken += equation.outcomes
        _read_right(equation, right, {} if equations else own, reading, columns, taken)
        equation.serial = serial
        _follow_groups(equation)
        _list_columns(equation, columns)
        equations.append(equation)
    if serial and len(equations) > 1:
        raise InputError("ar(...), unstructured(...) and lag(...) need a model with one equation.")
    return equations


def only_categories(equations: list[ParsedEquation], reading: Reading) -> set[str]:
    """The columns that are never read as numbers, so that cells such as `5%` can stay as they are written."""
    numeric: list[ast.expr] = []
    for parsed in equations:
        factors = [factor for side in parsed.sides for factor in side.factors]
        numeric += [*parsed.extras, *filter(None, [parsed.expression]), *(factors if reading.right != "groups" else [])]
        if parsed.left.kind or reading.left not in ("classes", "ordered"):
            numeric += parsed.left.parts
        loose = [*parsed.left.responses, *factors, *(part for side in parsed.sides for part in side.groupings)]
        numeric += [*filter(None, [parsed.serial.time]), *(lag.inner for lag in parsed.serial.lags.values())]
        numeric += [node for node in loose if not isinstance(node, ast.Name)]
    used = {name for parsed in equations for name in (*parsed.outcomes, *parsed.predictors, *parsed.optional)}
    return used - {name for node in numeric for name in numeric_columns(node)}


def _sides(text: str, reading: Reading) -> tuple[str, str]:
    sides = syntax.split(text, "~")
    if len(sides) == 1 and reading.left == "numbers":
        sides.append("1")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"The formula {quoted(text.strip())} must have the form 'response ~ predictors', with one '~'."
        )
    return sides[0], sides[1]


def _without_parameters(
    sides: list[tuple[str, str]], reading: Reading, columns: Sequence[str]
) -> tuple[list[tuple[str, str]], dict[str, str]]:
    """The sides of the equations, and the right side of each parameter that has a formula."""
    equations, own = sides[: reading.equations], {}
    for left, right in sides[reading.equations :]:
        if re.fullmatch(r"log\(\s*sigma\s*\)", left.strip()):
            raise InputError("Write 'sigma ~ ...', which is on the log scale already.")
        names = [name.strip().strip("`") for name in syntax.split(left, "+")]
        others = [name for name in names if name != "sigma"]
        if not all(
            re.fullmatch(syntax.NAME, name) and name not in columns and not reading.more_equations for name in others
        ):
            equations.append((left, right))
            continue
        for name in names:
            if name in own:
                raise InputError(f"The parameter {quoted(name)} has two formulas. Join their terms with +.")
            own[name] = right
    return equations, own


def _column_or_arithmetic(key: str, text: str, columns: Sequence[str]) -> ast.expr:
    text = syntax.checked_text(text, f"value of {key}")
    if text in columns or re.fullmatch(r"\w+( \w+)+", text):
        return ast.Name(text, ast.Load())
    tree = syntax.parse_factor(text)
    if not columns_in(tree, columns):
        raise InputError(f"{key} must name a column, not {quoted(text)}.")
    return tree


def _read_right(
    equation: ParsedEquation, text: str, own: dict[str, str], reading: Reading, columns: Sequence[str], taken: list[str]
) -> None:
    if reading.right == "expression" or (reading.right == "either" and is_expression(text, columns, taken, own)):
        _refuse_group_terms(text)
        tree = _Measured(equation.terms.errors).visit(syntax.parse_factor(text))
        equation.expression = _without_offsets(tree, equation.terms.offsets if reading.right == "either" else None)
    else:
        if reading.right == "terms":
            refuse_expression(text, columns, taken)
        equation.terms = parse_terms(text, columns, taken, equation.notices)
        if (reading.left == "ordered" or reading.baseline) and () not in equation.terms.fixed:
            equation.terms.fixed.insert(0, ())
        if reading.right == "groups" and sum(map(len, equation.terms.fixed)) != 1:
            raise InputError(f"This model takes one column of groups on the right, not {quoted(text.strip())}.")
    for name in reading.per:
        grouping = tuple(ast.Name(part, ast.Load()) for part in ([name] if name in columns else name.split(":")))
        equation.terms.groups.append(GroupTerm([], grouping))
        equation.terms.fixed = [term for term in equation.terms.fixed if list(map(label, term)) != [name]]
    unknowns = unknowns_in(equation.expression, columns) if equation.expression else []
    if "e" in unknowns and _looks_like_eulers(equation.expression, columns):
        equation.notices.append("'e' is a parameter here, not Euler's number. For that, write exp(...).")
    for name, right in own.items():
        if unknowns and name not in (*unknowns, *LAW_PARAMETERS):
            raise InputError(
                f"{quoted(name)} has a formula, but it is not a parameter.{nearest(name, [*unknowns, 'sigma'])} "
                f"The mean's parameters are {listing(unknowns)}."
            )
        terms = equation.parameters[name] = parse_terms(right, columns, taken, equation.notices)
        if terms.offsets or terms.errors or terms.strata:
            raise InputError(f"The formula of {quoted(name)} cannot hold offset(...), measured(...) or strata(...).")
    if equation.terms.strata and not reading.baseline:
        _strata_as_scales(equation, reading)


def _strata_as_scales(equation: ParsedEquation, reading: Reading) -> None:
    """With no baseline, a stratum has a sigma of its own, as in survreg."""
    factors = tuple(ast.Call(ast.Name("C", ast.Load()), [node], []) for node in equation.terms.strata)
    formula = f"sigma ~ 0 + {':'.join(map(label, factors))}"
    if reading.left != "times":
        raise InputError(
            "strata(...) is for model=cox and model=survival. For a level in each stratum, add the column as a term, "
            f"and for a noise of its own, add '; {formula}'."
        )
    if "sigma" in equation.parameters:
        raise InputError(f"strata(...) stands for '{formula}', so sigma cannot have another formula. Keep one.")
    equation.parameters["sigma"], equation.terms.strata = Terms([factors], by_level=True), ()


def _looks_like_eulers(tree: ast.expr | None, columns: Sequence[str]) -> bool:
    """Whether `e` is only ever raised to a power of the data, as in `a * e^(b*x)`."""
    nodes = list(ast.walk(tree)) if tree else []
    powers = [node for node in nodes if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)]
    bases = [node.left for node in powers if not set(syntax.names_in(node.right)).isdisjoint(columns)]
    return all(node in bases for node in nodes if isinstance(node, ast.Name) and node.id == "e")


def _follow_groups(equation: ParsedEquation) -> None:
    """Lags that name no subject must not run from one group into the next."""
    serial, groups = equation.serial, {group.name: group for side in equation.sides for group in side.groups}
    if serial.lags and groups and not (serial.subject or serial.kind or serial.time):
        if len(groups) > 1:
            raise InputError(f"With several groupings, say which a lag stays within, as in lag(x, by={min(groups)}).")
        serial.subject = next(iter(groups.values())).grouping


def _list_columns(equation: ParsedEquation, columns: Sequence[str]) -> None:
    inside = [name for name in syntax.names_in(equation.expression) if name in columns] if equation.expression else []
    factors = [factor for side in equation.sides for factor in side.factors]
    equation.predictors = syntax.unique([*inside, *columns_of(factors, columns)])
    others = columns_of([*(part for side in equation.sides for part in side.groupings), *equation.extras], columns)
    others += [*equation.serial.placing(columns), *equation.serial.added[-1:]]
    equation.optional = [name for name in syntax.unique(others) if name not in equation.predictors]
    for response in equation.left.responses:
        needed = columns_in(response, columns)
        if len(needed) == 1 and needed[0] in equation.predictors:
            raise InputError(f"The response {quoted(needed[0])} is also on the right side of the formula.")


def _refuse_group_terms(text: str) -> None:
    """In an expression a bar is 'or', unless it stands in plain brackets beside nothing that could be a condition."""
    for match in re.finditer(r"(?<![\w.])\([^()<>=%]*\)", re.sub("`[^`]*`", "name", text)):
        if any(bar in match[0] for bar in BARS):
            raise InputError(
                f"Random effects such as {quoted(match[0])} belong to one of the expression's parameters. Give that "
                "parameter a formula, as in 'y ~ a * exp(b * x); a ~ 1 + (1 | group)'."
            )


class _Measured(ast.NodeTransformer):
    """Takes the standard errors out of an expression."""

    def __init__(self, errors: dict[str, ast.expr]) -> None:
        self.errors = errors

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if function_name(node) == "measured" and isinstance(arguments(node, ("x", "se"))["x"], ast.Name):
            given = arguments(node, ("x", "se"))
            self.errors[label(given["x"])] = given["se"]
            return given["x"]
        return self.generic_visit(node)


def _without_offsets(tree: ast.expr, offsets: list[ast.expr] | None) -> ast.expr:
    """Move the offsets of a sum to `offsets`. Where that is None they stay, as plain arithmetic."""
    if function_name(tree) == "offset" and offsets is None:
        return arguments(tree, ("value",))["value"]
    if not isinstance(tree, ast.BinOp) or not isinstance(tree.op, ast.Add | ast.Sub):
        return tree
    adds = isinstance(tree.op, ast.Add)
    for part, rest in ((tree.right, tree.left), (tree.left, tree.right)):
        if adds and offsets is not None and function_name(part) == "offset":
            offsets.append(arguments(part, ("value",))["value"])
            return _without_offsets(rest, offsets)
    right = _without_offsets(tree.right, offsets) if adds else tree.right
    return ast.BinOp(_without_offsets(tree.left, offsets), tree.op, right)


def require_backticks(text: str, columns: Collection[str]) -> None:
    """Refuse a name such as `body mass` or `dose (mg)` that is typed bare."""
    bare = syntax.TOKEN.sub(lambda token: "``" if token["ticked"] or token["string"] else token[0], text)
    for name in sorted(columns, key=len, reverse=True):
        if name not in bare or syntax.typed(name) == name or not re.search(r"[^\W\d]", name):
            continue
        inside = re.findall(rf"{syntax.NAME}(?![\w.(])", name)
        meaningful = inside and all(word in columns or word in CONSTANTS for word in inside)
        if not meaningful and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise InputError(f"Put the column name {quoted(name)} in backticks: `{name}`.")
