"""The tensors that a table and a formula become: what `formulas` hands to `models`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from torch import Tensor, arange

from efi_lightning.core.timeline import Timeline


@dataclass(frozen=True)
class Reading:
    """How a model wants its formula read.

    Attributes:
        right: What the right side holds.
            `terms`: a design matrix of full column rank, with more rows than columns.
            `columns`: the same matrix with no rank check, followed by any numeric table column that the
            formula mentions only inside a transform.
            `expression`: arithmetic, in which names that are not columns are parameters.
            `either`: an expression where it plainly is one, and otherwise terms.
            `groups`: one column, whose sorted levels each become an indicator column named by the level.
        left: `number` is one numeric response, and `numbers` is several joined by `+`. `counts` are whole numbers
            from 0 up, `times` and `amounts` are positive, and `shares` lie between 0 and 1. `successes` are
            counts out of so many trials. `classes` is one response of any type, coded by its levels, and
            `ordered` is the same with levels whose order is known. Its terms always hold the intercept.
        equations: How many formulas there are, separated by `;`. They share one set of rows.
        unlabelled: Keep the rows whose class is missing.
        last_level: The class to put last, which a binary model counts as success.
        binary: The classes must be two, unless the response is `trials(y, n)`.
        order: The levels of an `ordered` response, from lowest to highest.
        more_equations: `equations` is only the least number.
        per: Columns that group the rows although the formula does not say so. Each gives a `Grouping` of no effects.
        treatment: The first term is a treatment. Rows to predict may lack it, and its columns are then NaN. They keep
            their response where they have one.
        zeros: `amounts` and `shares` may be 0.
        baseline: The model has a baseline over time, which stands in for the intercept and may have strata.
    """

    right: Literal["terms", "columns", "expression", "either", "groups"] = "terms"
    left: Literal["number", "numbers", "counts", "times", "amounts", "shares", "successes", "classes", "ordered"] = (
        "number"
    )
    equations: int = 1
    unlabelled: bool = False
    last_level: str | None = None
    binary: bool = False
    order: tuple[str, ...] | None = None
    more_equations: bool = False
    per: tuple[str, ...] = ()
    treatment: bool = False
    zeros: bool = False
    baseline: bool = False


Rows = slice | Tensor


@dataclass(frozen=True)
class Limits:
    """Responses that are known to lie in a range.

    Attributes:
        kind: The left side that gave them.
        low, high: (row,). They are equal where the value was seen exactly, and infinite at an open end.
        floor, ceiling: (row,), for `limited`: beyond these a value could not have been seen. They may be infinite.
        step: For `rounded`.
    """

    kind: Literal["censored", "between", "limited", "rounded"]
    low: Tensor
    high: Tensor
    floor: Tensor | None = None
    ceiling: Tensor | None = None
    step: float | None = None

    def take(self, rows: Rows) -> "Limits":
        return replace(self, **_rows_of(self, rows))


NEW_GROUP, NO_GROUP = -1, -2


@dataclass(frozen=True)
class Grouping:
    """One group term, such as `(Days | Subject)`. `(x || g)` and `(1 | a/b)` give several.

    Attributes:
        name: Such as `Subject` or `Worker:Machine`.
        levels: The labels of the groups that were fitted.
        index: (row,), each row's place in `levels`. In rows to predict, it is NEW_GROUP for a label that was not
            fitted, and NO_GROUP where the table has no such column or the cell is empty.
        names: The effects, such as `Intercept` and `Days`, or `asym:Intercept` in a parameter's own formula.
        x: (row, effect).
        parameter: The parameter in whose own formula the term stands, if it does.
        parameters: The same for each effect, where they differ.
        basis: (row, level), for a smooth. Its levels are then functions, and a row has some of each in place of one.
    """

    name: str
    levels: tuple[str, ...]
    index: Tensor
    names: tuple[str, ...]
    x: Tensor
    parameter: str | None = None
    parameters: tuple[str, ...] = ()
    basis: Tensor | None = None

    def take(self, rows: Rows) -> "Grouping":
        return replace(self, **_rows_of(self, rows))


@dataclass(frozen=True)
class Smooth:
    """One penalised curve. `s(x, by=g)` gives one for each level.

    Attributes:
        name: Such as `s(x)` or `s(x):g[a]`.
        term: The term that it belongs to.
        lines, wiggles: Its columns that are not penalised, and those that are, from the smoothest.
        along, ends: What it is a function of, and the range of that in the fit.
        x, factor: (row,), the values of that, and what multiplies the curve.
    """

    name: str
    term: str
    lines: tuple[str, ...]
    wiggles: tuple[str, ...]
    along: str
    ends: tuple[float, float]
    x: Tensor
    factor: Tensor

    def take(self, rows: Rows) -> "Smooth":
        return replace(self, **_rows_of(self, rows))


@dataclass(frozen=True)
class Correlation:
    """How the errors of a series depend on each other.

    Attributes:
        kind: `ar` or `unstructured`.
        whole_steps: Whether times are whole steps apart. Otherwise the order is 1, and the correlation is positive.
    """

    kind: str
    order: int = 1
    whole_steps: bool = True


@dataclass(frozen=True)
class Equation:
    """One formula on the rows that are used. Tensors are float64, on the CPU, in the user's units.

    Attributes:
        responses: The names of the columns of `y`.
        y: (row, response). A class is its index in `levels`, or -1 when it is missing. Rows to predict
            have NaN here.
        names: The names of the columns of `x`.
        x: (row, column).
        levels: The response's classes in order, as text.
        terms: For each term of the right side, the names of its columns. In an expression, the terms of its
            parameters' formulas, such as `e:drug`, each with its unknowns.
        unknowns: The parameters of an expression, in order of first appearance.
        mean: The expression as a differentiable function of `names` and `unknowns`, which broadcast. The
            formulas of its parameters are folded in, so `e ~ 0 + drug` gives the unknowns `e:drug[A]` and so on. A
            value under such a parameter's own name, `e`, is optional, and is added to it: that is how its group
            noise enters.
        steps: The unknowns inside a comparison, `floor`, `sign` or the like, so that the mean jumps as they move.
        weights: (row,), precision weights.
        frequencies: (row,), how many equal rows each stands for: whole numbers from 1 up.
        offset: (row,), the sum of the terms whose coefficient is 1.
        trials: (row,), for `trials(y, n)`. `y` then counts the successes.
        limits: Where the response lies, if not exactly at `y`, which then holds a finite value of that range.
        window: (row, 2): a row whose response was outside these two ends would not have been in the table.
        strata: Each row's stratum, for a model with a baseline. It has no effects.
        error: (row,), the response's known standard error.
        errors: The known standard error, (row,), of each column of `x` that has one.
        groups: The group terms, including those of parameters' own formulas.
        submodels: The formula of each parameter that is not one of `unknowns`, such as `sigma ~ x`. Each has only
            `names`, `x`, `terms` and `net`. One that comes from `strata(g)` has a column for each of its `levels`.
        net: The inputs of `net(...)`, with only `names`, `x`, `terms` and `options`. Each level has a column.
        options: The keywords of `net(...)`.
        labels: What the user calls each row, where the response has a known error and so a row is a study.
        bounds: The user's limits on parameters, by which a pilot chooses among its modes.
        fixed: The parameters that the user holds at known values.
        smooths: The penalised curves. Their wiggles are the last columns of `x`, and are in none of `terms`.
        timeline, correlation: Where rows follow each other, and where their errors are correlated.
        lagged: How many steps back each column of `x` looks that is the response's own lag.
        pending: In rows to predict, for such a column, (row,): where it is an earlier row's prediction, and `x` has 0.
        past: For rows to predict that may carry a series on, the fitted rows.
    """

    responses: tuple[str, ...]
    y: Tensor
    names: tuple[str, ...]
    x: Tensor
    levels: tuple[str, ...] = ()
    terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    unknowns: tuple[str, ...] = ()
    mean: Callable[[Mapping[str, Tensor]], Tensor] | None = None
    steps: tuple[str, ...] = ()
    weights: Tensor | None = None
    frequencies: Tensor | None = None
    offset: Tensor | None = None
    trials: Tensor | None = None
    limits: Limits | None = None
    window: Tensor | None = None
    strata: Grouping | None = None
    error: Tensor | None = None
    errors: Mapping[str, Tensor] = field(default_factory=dict)
    groups: tuple[Grouping, ...] = ()
    submodels: Mapping[str, "Equation"] = field(default_factory=dict)
    net: "Equation | None" = None
    options: Mapping[str, float] = field(default_factory=dict)
    labels: tuple[str, ...] = ()
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    smooths: tuple[Smooth, ...] = ()
    timeline: Timeline | None = None
    correlation: Correlation | None = None
    lagged: Mapping[str, int] = field(default_factory=dict)
    pending: Mapping[str, Tensor] = field(default_factory=dict)
    past: "Equation | None" = None

    @property
    def features(self) -> frozenset[str]:
        """Which of FEATURES this equation has. A model that ignored one would give a wrong answer."""
        own = frozenset(name for name in FEATURES if isinstance(value := getattr(self, name), Tensor) or value)
        return own | {"smooths" for equation in self.submodels.values() if equation.smooths}

    def take(self, rows: Rows) -> "Equation":
        """The same equation on some of its rows."""
        return replace(
            self,
            **_rows_of(self, rows),
            limits=self.limits and self.limits.take(rows),
            strata=self.strata and self.strata.take(rows),
            errors={name: values[rows] for name, values in self.errors.items()},
            groups=tuple(group.take(rows) for group in self.groups),
            submodels={name: equation.take(rows) for name, equation in self.submodels.items()},
            net=self.net and self.net.take(rows),
            smooths=tuple(smooth.take(rows) for smooth in self.smooths),
            timeline=self.timeline and self.timeline.take(rows),
            pending={name: values[rows] for name, values in self.pending.items()},
            labels=self.labels and tuple(self.labels[row] for row in arange(len(self.labels))[rows].tolist()),
        )


Design = tuple[Equation, ...]

# Each optional part of an equation, as users would name it.
FEATURES = {
    "weights": "weights",
    "frequencies": "frequencies",
    "fixed": "fixed values",
    "offset": "offset(...)",
    "trials": "trials(...)",
    "limits": "a censored, limited or rounded response",
    "window": "a truncated response, or late entry",
    "strata": "strata(...)",
    "error": "a response with a known error, measured(y, se)",
    "errors": "a predictor with a known error, measured(x, se)",
    "groups": "random effects such as (1 | group)",
    "submodels": "a formula for a parameter, such as sigma ~ x",
    "net": "an unknown function, net(...)",
    "smooths": "a penalised smooth, s(...)",
    "correlation": "correlated errors, ar(...) or unstructured(...)",
    "lagged": "a lag of the response",
}


def _rows_of(record: object, rows: Rows) -> dict[str, Any]:
    return {name: value[rows] for name, value in vars(record).items() if isinstance(value, Tensor)}
