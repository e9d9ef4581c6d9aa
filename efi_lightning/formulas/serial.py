"""What `ar(...)`, `unstructured(...)` and `lag(...)` say, before they meet any values."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import TRANSFORMS, category, columns_of, label, setting
from efi_lightning.formulas.functions import function_name

STEP = "(step)"  # the column in which a table with lags keeps each row's time
MOST_ORDER = 12
_FORMS = {"ar": "ar(time), or ar(time | subject, order=2)", "unstructured": "unstructured(visit | subject)"}


@dataclass(frozen=True)
class Lag:
    """The value of `inner`, so many steps before. It becomes a column of the table."""

    inner: ast.expr
    steps: int


@dataclass
class Serial:
    """How the rows of a formula follow each other. All its terms share one time and one subject.

    Attributes:
        kind: `ar` or `unstructured`, if the errors are correlated.
        time: None for the order of the table's rows.
        subject: The factors whose combinations are the series.
        lags: By the names of their columns.
    """

    kind: str | None = None
    order: int = 1
    time: ast.expr | None = None
    subject: tuple[ast.expr, ...] = ()
    lags: dict[str, Lag] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.kind or self.lags)

    @property
    def added(self) -> list[str]:
        """The columns that the lags add to a table."""
        return [*self.lags, STEP] if self.lags else []

    def placing(self, columns: Sequence[str]) -> list[str]:
        """The columns that give a row its time and its series."""
        return columns_of([*filter(None, [self.time]), *self.subject], columns)

    def sources(self, columns: Sequence[str]) -> list[str]:
        """The columns of which lags are taken."""
        return columns_of((lag.inner for lag in self.lags.values()), columns)

    def share(self, time: ast.expr | None, subject: tuple[ast.expr, ...], text: str) -> None:
        """Take one term's time and subject as those of all."""
        for old, new in (([self.time], [time]), (self.subject, subject)):
            names = [[label(node) for node in nodes if node] for nodes in (old, new)]
            if all(names) and names[0] != names[1]:
                raise InputError(
                    f"{quoted(text)} follows {quoted(':'.join(names[1]))}, but another term follows "
                    f"{quoted(':'.join(names[0]))}. A formula has one time and one subject, which it need name only "
                    "once."
                )
        self.time, self.subject = self.time or time, self.subject or subject


def without_serial(formula: str) -> tuple[str, Serial]:
    """The formula with no term for correlated errors, and what that term and the lags say."""
    serial = Serial()
    first, *others = syntax.split(formula, ";")
    left, *right = syntax.split(first, "~")
    if len(right) == 1:
        first = f"{left}~{_without_errors(right[0], serial)}"
    formula = ";".join([first, *others])
    for name, start, end, _ in _calls(formula, ("lag",)):
        _read_lag(formula[start:end], serial)
        if start < len(left):
            raise InputError(
                f"The left side cannot hold {name}(...). Keep the response plain, and add its lag on the right."
            )
    return formula, serial


def _calls(text: str, names: Sequence[str]) -> Iterator[tuple[str, int, int, int]]:
    """The name, start, end and depth of each call of these names."""
    tokens = [(token, depth) for token, depth in syntax.nested(text) if not token["space"]]
    for place, (token, depth) in enumerate(tokens[:-1]):
        if token["name"] in names and tokens[place + 1][0][0] == "(":
            end = next(other for other, level in tokens[place + 2 :] if level == depth)
            yield token[0], token.start(), end.end(), depth


def _without_errors(right: str, serial: Serial) -> str:
    calls = list(_calls(right, list(_FORMS)))
    if not calls:
        return right
    if len(calls) > 1:
        raise InputError("A formula can hold only one ar(...) or unstructured(...), as the rows have one error each.")
    serial.kind, start, end, depth = calls[0]
    before, text, after = right[:start].rstrip(), right[start:end], right[end:].lstrip()
    if depth or before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise InputError(f"{quoted(text)} describes the errors, so it is a term of its own. Add it with +.")
    (first, *values), keywords = _arguments(text)
    time, *subject = syntax.split(first, "|")
    orders = [*values, *keywords.values()]
    readable = len(subject) < 2 and all(map(str.strip, [time, *subject])) and set(keywords) <= {"order"}
    if not readable or len(orders) > (serial.kind == "ar") or (serial.kind == "unstructured" and not subject):
        raise InputError(f"Cannot read {quoted(text)}. Write it as in {_FORMS[serial.kind]}.")
    serial.order = setting(syntax.parse(orders[0])) if orders else 1
    if type(serial.order) is not int or not 1 <= serial.order <= MOST_ORDER:
        raise InputError(f"In {quoted(text)}, the order must be a whole number from 1 to {MOST_ORDER}.")
    serial.share(_time(time, text), _subject(subject[0]) if subject else (), text)
    return f"{before[:-1]} {after}" if before else after.removeprefix("+") or "1"


def _read_lag(text: str, serial: Serial) -> None:
    values, keywords = _arguments(text)
    if not values[0] or len(values) > 2 or not set(keywords) <= {"time", "by"}:
        raise InputError(f"Cannot read {quoted(text)}. Write it as in lag(y), or lag(y, 2, time=year, by=firm).")
    inner, steps = syntax.parse_factor(values[0]), setting(syntax.parse(values[1])) if values[1:] else 1
    if type(steps) is not int or steps < 1:
        raise InputError(
            f"In {quoted(text)}, the lag must be a whole number from 1 up. For several, add a term for each."
        )
    if any(map(syntax.is_lag, syntax.names_in(inner))):
        raise InputError(f"{quoted(text)} is a lag of a lag. Count the steps together, as in lag(y, 2).")
    for node in ast.walk(inner):
        if isinstance(node, ast.Call) and (name := function_name(node)) in TRANSFORMS and name != "I":
            raise InputError(f"In {quoted(text)}, put {name}(...) around the lag, as in {name}(lag(x)).")
    time = _time(keywords["time"], text) if "time" in keywords else None
    serial.share(time, _subject(keywords["by"]) if "by" in keywords else (), text)
    serial.lags[syntax.lag_name(inner, steps)] = Lag(inner, steps)


def _arguments(text: str) -> tuple[list[str], dict[str, str]]:
    """A call's values, of which there is at least an empty one, and its keywords."""
    parts = [syntax.split(part, "=") for part in syntax.split(text[text.index("(") + 1 : -1], ",")]
    values = [part[0].strip() for part in parts if len(part) == 1]
    return values or [""], {part[0].strip(): "=".join(part[1:]).strip() for part in parts if len(part) > 1}


def _time(text: str, term: str) -> ast.expr:
    node = category(syntax.parse_factor(text))
    if not syntax.names_in(node.inner):
        raise InputError(
            f"{quoted(term)} needs a column that gives each row's time. Number the rows if they have none."
        )
    return node.inner


def _subject(text: str) -> tuple[ast.expr, ...]:
    """`a/b` and `a:b` both mean each b within its a."""
    parts = [part for piece in syntax.split(text, ":") for part in syntax.split(piece, "/")]
    return tuple(category(syntax.parse_factor(part)).inner for part in parts)
