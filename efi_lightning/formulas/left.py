"""The left side of a formula, before it meets any values."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, field, replace

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import arguments, columns_of, label, setting
from efi_lightning.formulas.functions import function_name

# The required and the optional arguments of each.
_SIGNATURES = {
    "trials": (("y", "n"), ()),
    "measured": (("y", "se"), ()),
    "censored": (("time", "event"), ()),
    "between": (("low", "high"), ()),
    "limited": (("y",), ("lower", "upper")),
    "rounded": (("y", "step"), ()),
}
RANGES = ("censored", "between", "limited", "rounded")
_ENDLESS = ("Inf", "inf", "np.inf", "math.inf", "None", "NULL")


@dataclass
class Left:
    """A left side.

    Attributes:
        responses: What is modelled. A call such as `limited(y)` is replaced by its `y`, except for `between`.
        kind: That call's name, with R's spellings translated, or "" for plain responses.
        given: Its arguments by name.
        whole: The left side as written, which may be a transform of that call.
        call: The call within `whole`.
        window: The `lower` and `upper` ends beyond which a row would not be in the table, where they are given.
        late: The lower end is the time at which a row came under observation.
    """

    responses: list[ast.expr]
    kind: str = ""
    given: dict[str, ast.expr] = field(default_factory=dict)
    whole: ast.expr | None = None
    call: ast.expr | None = None
    window: dict[str, ast.expr] = field(default_factory=dict)
    late: bool = False

    @property
    def parts(self) -> list[ast.expr]:
        """Every tree whose values are needed."""
        return [*self.responses, *self.given.values(), *self.window.values()]

    @property
    def around(self) -> list[ast.expr]:
        """The transform of the call, without the call."""
        return [syntax.replaced(self.whole, self.call, ast.Constant(1))] if self.whole and self.call else []

    @property
    def names(self) -> tuple[str, ...]:
        return (label(self.whole),) if self.kind == "between" and self.whole else tuple(map(label, self.responses))


def parse_left(text: str, reading: Reading, columns: Collection[str]) -> Left:
    trees = [syntax.parse_factor(part) for part in syntax.split(text, "+")]
    if len(trees) > 1 and reading.left != "numbers":
        raise InputError(
            f"This model takes one response. For a sum, write I({text.strip()}). For the means and correlations of "
            "several, use model=multivariate_normal."
        )
    if reading.left == "numbers":
        left = Left(list(syntax.children(trees[0])) + trees[1:] if function_name(trees[0]) == "cbind" else trees)
    else:
        left = _truncated(trees[0], columns)
    if len(set(left.names)) < len(left.names):
        raise InputError(f"A response is repeated in {quoted(text.strip())}.")
    if not columns_of(left.parts, columns):
        raise InputError(f"The response {quoted(text.strip())} names no column. Put backticks around an odd name.")
    if left.kind not in ("", "trials") and reading.left in ("classes", "ordered"):
        cure = "model=survival" if left.kind == "censored" else "model=linear"
        raise InputError(f"{left.kind}(...) is for numbers, but this model takes a response of classes. Use {cure}.")
    if left.window and left.kind != "trials" and reading.left in ("classes", "ordered"):
        raise InputError("truncated(...) is for numbers and counts, but this model takes a response of classes.")
    if reading.left == "successes" and left.kind != "trials":
        raise InputError(
            "This model takes the successes and their total, as in trials(y, n) ~ x. For a share with no total, use "
            "model=beta."
        )
    return left


def _truncated(whole: ast.expr, columns: Collection[str]) -> Left:
    window: dict[str, ast.expr] = {}
    if function_name(whole) == "truncated":
        given = arguments(whole, ("y",), ("lower", "upper"))
        whole, window = given.pop("y"), {end: node for end, node in given.items() if not _is_endless(node, columns)}
        if not given:
            raise InputError(f"Give truncated its limits, as in truncated({syntax.show(whole)}, lower=1).")
    if any(function_name(node) == "truncated" for node in ast.walk(whole) if isinstance(node, ast.Call)):
        raise InputError(
            "truncated(...) goes around the whole response, with its limits on the same scale, as in "
            "truncated(log(y), lower=log(2))."
        )
    left = _one_response(whole, columns)
    if "start" not in left.given:
        return replace(left, window=window)
    if left.whole is not left.call or "lower" in window:
        raise InputError(
            "Surv(start, stop, event) takes no transform and no other lower limit. For those, write "
            "truncated(log(censored(stop, event)), lower=log(start))."
        )
    return replace(left, window={"lower": left.given.pop("start"), **window}, late=True)


def _one_response(whole: ast.expr, columns: Collection[str]) -> Left:
    found = [(node, call) for node in ast.walk(whole) if isinstance(node, ast.Call) and (call := _translated(node))]
    if not found:
        return Left([whole])
    node, (kind, given) = found[0]
    if len(found) > 1 or (node is not whole and kind not in RANGES):
        return Left([whole])  # listing its columns refuses the call that is out of place
    if kind == "limited":
        given = {name: value for name, value in given.items() if not _is_endless(value, columns)}
    first = given[_SIGNATURES[kind][0][0]]
    return Left([syntax.replaced(whole, node, first)], kind, given, whole, node)


def _is_endless(node: ast.expr, columns: Collection[str]) -> bool:
    name = label(node).removeprefix("-")
    return name in _ENDLESS and name not in columns


def _translated(node: ast.Call) -> tuple[str, dict[str, ast.expr]] | None:
    name = function_name(node)
    if name in _SIGNATURES:
        return name, arguments(node, *_SIGNATURES[name])
    if name == "cbind":
        successes, failures = arguments(node, ("successes", "failures")).values()
        match failures:
            case ast.BinOp(total, ast.Sub(), part) if label(part) == label(successes):
                return "trials", {"y": successes, "n": total}
        return "trials", {"y": successes, "n": ast.BinOp(successes, ast.Add(), failures)}
    return _surv(node) if name == "Surv" else None


def _surv(node: ast.Call) -> tuple[str, dict[str, ast.expr]]:
    given = arguments(node, ("time",), ("time2", "event", "type"))
    kind = setting(given.pop("type")) if "type" in given else "right"
    time, others = given.pop("time"), list(given.values())
    if kind == "right" and len(others) < 2:
        return "censored", {"time": time, "event": others[0] if others else ast.Constant(1)}
    if kind in ("right", "counting") and len(others) == 2:
        return "censored", {"time": given["time2"], "event": given["event"], "start": time}
    if kind == "interval2" and len(others) == 1:
        return "between", {"low": time, "high": others[0]}
    raise InputError(
        f"{quoted(label(node))} is not supported. Surv(time, status) is a right-censored time, Surv(start, stop, "
        "status) is one with late entry, and between(low, high) is one that is left- or interval-censored."
    )
