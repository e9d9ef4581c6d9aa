"""Hypotheses as users write them, such as `x = 0.55` or `a > b`, and their tests."""

import ast
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.core.wording import printable
from efi_lightning.formulas.expression import Expression, split_relation
from efi_lightning.results.law import Law, parse_derive, parse_quantity
from efi_lightning.results.p_values import Alternative
from efi_lightning.results.quantities import quantiles
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import tester_of
from efi_lightning.results.significance import PValue, Tester

Request = str | Sequence[str]
"""One hypothesis, or several for one joint test."""

_SIGNS = {"two-sided": "!=", "greater": ">", "less": "<"}
_ALTERNATIVES: dict[str, Alternative] = {"=": "two-sided", "!": "two-sided", ">": "greater", "<": "less"}
_MIRRORED: dict[str, Alternative] = {"two-sided": "two-sided", "greater": "less", "less": "greater"}


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of `Fit.test`.

    Attributes:
        expression: What is compared with `value`. With parameters on both sides, it is their difference.
        estimate: The median of the expression. It and `value` are NaN in a joint test.
        p_value: Where it equals `resolution`, it is only a bound.
        resolution: The smallest p-value that the draws can tell from zero.
        hypothesis: As it was written.
        extrapolated: Whether `p_value` comes from a tail that was fitted to the draws, and so is rough.
    """

    expression: str
    value: float
    alternative: Alternative
    estimate: float
    p_value: float
    resolution: float
    hypothesis: str = ""
    extrapolated: bool = False

    def __repr__(self) -> str:
        name, verdict = printable(self.expression), PValue(self.p_value, self.resolution, self.extrapolated)
        if math.isnan(self.value):
            return f"Joint test of {printable(self.hypothesis)}: {verdict}"
        value = f"{self.value:.15g}"
        return f"Test of {name} = {value} against {name} {_SIGNS[self.alternative]} {value}: {verdict}"


@dataclass(frozen=True)
class Hypothesis:
    """That `tree`, which is written `expression`, equals `value`."""

    text: str
    expression: str
    tree: ast.expr
    value: float
    alternative: Alternative


def parse(
    request: Request,
    parameters: Iterable[str],
    derived: Mapping[str, Expression],
    value: float = 0.0,
    alternative: Alternative = "two-sided",
) -> list[Hypothesis]:
    if alternative not in _SIGNS:
        raise InputError(f"alternative must be 'two-sided', 'greater' or 'less', not {alternative!r}.")
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The value to test against must be a finite number, not {value!r}.")
    texts = list(request) if isinstance(request, list | tuple | pd.Index | np.ndarray) else [request]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f"A hypothesis is text, such as 'x = 0.55', and a joint one is a list, not {request!r}.")
    names = [*parameters, *derived]
    try:
        hypotheses = [_parse_one(str(text), names, derived, float(value), alternative) for text in texts]
    except InputError as error:
        raise InputError(f"{error}{_factor_hint(texts, names)}") from None
    if len({hypothesis.alternative == "two-sided" for hypothesis in hypotheses}) > 1:
        raise InputError("A joint test takes equalities or inequalities, but not both. Test them apart.")
    return hypotheses


def _factor_hint(texts: Sequence[str], names: list[str]) -> str:
    """For one who names a whole factor, where a hypothesis needs one of its coefficients."""
    factors = {name.partition("[")[0] for name in names if "[" in name} - set(names)
    if factors.isdisjoint(re.findall(r"([\w.]+)\s*(?:[=!<>]|$)", " = ".join(texts))):
        return ""
    return " A factor's levels are tested together by fit.terms(), and in the table of terms that each fit prints."


def check_tests(tests: Sequence[Request] | None, derive: Mapping[str, str] | None, names: Sequence[str]) -> None:
    """Refuse, before any sampling, a `test` setting that could not be answered for parameters with these names."""
    derived = parse_derive(derive, names)
    for request in tests or ():
        try:
            parse(request, names, derived)
        except InputError as error:
            raise InputError(f"test {quoted(request)}: {error}") from None


def _parse_one(
    text: str, names: list[str], derived: Mapping[str, Expression], value: float, alternative: Alternative
) -> Hypothesis:
    if text in names or (relation := split_relation(text, names)) is None:
        whole = None if text in names else parse_quantity(text, names)
        _refuse_comparisons(text, [derived.get(text, whole)], derived)
        tree = ast.Name(text, ast.Load()) if whole is None else whole.tree
        sign = "=" if alternative == "two-sided" else _SIGNS[alternative]
        return Hypothesis(f"{text} {sign} {value:.15g}", text, tree, value, alternative)
    left, sign, right = relation
    stated = _ALTERNATIVES[sign[0]]
    if value != 0:
        raise InputError(f"{quoted(text)} already says what to test against. Leave out value=.")
    if alternative not in ("two-sided", stated) and sign != "==":
        raise InputError(f"{quoted(text)} already gives the alternative. Leave out alternative=.")
    alternative = alternative if sign == "==" else stated
    _refuse_comparisons(text, [left, right], derived)
    if not left.names:
        left, right, alternative = right, left, _MIRRORED[stated] if sign != "==" else alternative
    if not left.names:
        raise InputError(f"The hypothesis {quoted(text)} uses no parameter.")
    if right.names:
        subtracted = f"({right.text.strip()})" if isinstance(right.tree, ast.BinOp) else right.text.strip()
        difference = ast.BinOp(left.tree, ast.Sub(), right.tree)
        return Hypothesis(text, f"{left.text.strip()} - {subtracted}", difference, 0.0, alternative)
    if not math.isfinite(value := float(right.evaluate({}))):
        raise InputError(f"In {quoted(text)}, the value to test against must be a finite number.")
    return Hypothesis(text, left.text.strip(), left.tree, value, alternative)


def _refuse_comparisons(text: str, sides: Sequence[Expression | None], derived: Mapping[str, Expression]) -> None:
    for side in filter(None, sides):
        if side.has_comparison:
            raise InputError(
                f"{quoted(text)} uses a comparison as a number, 0 or 1, which a test cannot judge. Write one relation "
                "in each hypothesis, as in 'a > b', and give a list for a joint test."
            )
        _refuse_comparisons(text, [derived.get(name) for name in side.names], derived)


def run(hypotheses: Sequence[Hypothesis], tester: Tester, limits: Mapping[str, Sequence[float]]) -> HypothesisTest:
    """One test of all the hypotheses. `limits` holds the ends of each parameter's range that it could truly take."""
    law = tester.law
    contrasts = [law.contrast(each.tree, each.value) for each in hypotheses]
    draws, first = np.stack([contrast.draws.ravel() for contrast in contrasts]), hypotheses[0]
    if first.alternative == "two-sided":
        found = tester.test(draws)
    else:
        # The claim is that every inequality holds, so the weakest decides. A ratio whose denominator has its other
        # sign lies beyond infinity, and so on the null's side.
        each = [tester.test(row[None], one.alternative) for row, one in zip(draws, hypotheses, strict=True)]
        found = each[int(np.argmax([one.p_value for one in each]))]
        if (crossing := max(contrast.crossing for contrast in contrasts)) > found.p_value:
            found = PValue(max(crossing, found.resolution), found.resolution)
    if any(at_limit(one, law, limits) for one in hypotheses):
        found = PValue(math.nan, found.resolution)
    (p_value, floor, extrapolated), text = found, ", ".join(one.text for one in hypotheses)
    if len(hypotheses) > 1:
        expression = ", ".join(each.expression for each in hypotheses)
        return HypothesisTest(expression, math.nan, first.alternative, math.nan, p_value, floor, text, extrapolated)
    estimate = quantiles(law.evaluate(first.tree).draws.ravel(), [0.5])[0] if law.usable else math.nan
    return HypothesisTest(
        first.expression, first.value, first.alternative, float(estimate), p_value, floor, text, extrapolated
    )


def requested(fit: FitRecord) -> list[HypothesisTest]:
    """The answers to the `test` setting."""
    parsed = (parse(request, fit.parameters, fit.law.derived) for request in fit.settings.test or ())
    return [run(each, tester_of(fit), fit.found.limits) for each in parsed]


def at_limit(hypothesis: Hypothesis, law: Law, limits: Mapping[str, Sequence[float]]) -> str | None:
    """Why there is no p-value, if the null lies at the very end of a parameter's range."""
    name, value = getattr(hypothesis.tree, "id", ""), hypothesis.value
    if value not in limits.get(name, ()) or (law.quantities[name].draws == value).any():
        return None
    return (
        f"{value:g} is the end of the range that {quoted(name)} can take, so no draw can lie beyond it whatever the "
        "data say, and there is no p-value. See how close its interval comes instead."
    )


def table(tests: Sequence[HypothesisTest]) -> pd.DataFrame:
    """What `tests.csv` holds."""
    columns = ["hypothesis", "alternative", "estimate", "value", "p_value", "resolution", "extrapolated"]
    return pd.DataFrame([[getattr(test, column) for column in columns] for test in tests], columns=columns)
