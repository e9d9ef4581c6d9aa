import math
import operator
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from efi_lightning.core.errors import InputError
from efi_lightning.formulas.calls import TRANSFORMS
from efi_lightning.formulas.expression import Expression, split_relation
from efi_lightning.formulas.functions import FUNCTIONS, FUNCTIONS_OF_SEVERAL, SHORTHANDS, SPELLINGS

VALUES = {"a": 2.0, "b": 3.0, "x": 0.5, "a:b": 5.0, "g[T.New York]": 7.0, "I(x ** 2)": 11.0, "log(x)": 13.0}
VALUES |= {"1:a": 17.0, "lambda": 19.0, "µ": 23.0, "C(g, Treatment('u'))[T.v]": 29.0, "a:b:x": 31.0, "log(`a b`)": 37.0}


def value(text, values=VALUES):
    tensors = {name: torch.tensor(number, dtype=torch.float64) for name, number in values.items()}
    return Expression(text, values).evaluate(tensors).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 + b", -1),
        ("a ^ b ** a", 512),
        ("a**-1 * 1e2 + .5", 50.5),
        ("2 * pi", math.tau),
        ("max(a, 2.5) + (a < b) + (a > b) - (a >= 2)", 2.5),
        ("np.exp(log(a))", 2),
        ("a:b-a:b:x", -26),
        ("g[T.New York]/a", 3.5),
        ("I(x**2) + I(x^2) + `I(x**2)`", 33),
        ("`log(x)` + log(`x`)", 13 + math.log(0.5)),
        ("1:a + 1", 18),
        ("lambda + µ", 42),
        ('C(g,Treatment("u"))[T.v]', 29),
        ("log(`a b`) + `log(`a b`)`", 74),
        ("9^9^9^9", math.inf),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_the_one_it_is_named_for(name):
    others = {"ln": math.log, "abs": abs, "sign": lambda x: 1, "pnorm": special.ndtr, "qnorm": special.ndtri}
    others |= {"sigmoid": special.expit, "expit": special.expit, "logit": special.logit}
    others |= {"round": round, "dnorm": stats.norm.pdf}
    reference = others.get(name) or getattr(math, name.replace("arc", "a"))
    x = 1.3 if "cosh" in name else 0.3
    assert value(f"{name}(x)", {"x": x}) == pytest.approx(reference(x), rel=1e-12)


def test_the_manual_lists_every_function():
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
    names = (*FUNCTIONS, *FUNCTIONS_OF_SEVERAL, *SHORTHANDS, *SPELLINGS, *TRANSFORMS)
    assert not [name for name in names if f"`{name}" not in page]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda + 1", "'lamda' is not a known name. Did you mean 'lambda'"),
        ("g[T.NewYork]", r"Did you mean 'g\[T.New York\]'"),
        ("I(x**3)", r"Did you mean 'I\(x \*\* 2\)'"),
        ("b:a", "'b:a' is not a known name"),
        ("log(x)", "two ways"),
        ("exp(a, b)", "one value"),
        ("exp[a]", "round brackets"),
        ("a b", "Cannot read"),
        ("", "not empty"),
        ("'a'", "not allowed"),
        ("a < b < x", "not allowed"),
        ("__import__('os')", "not an allowed function"),
        ("(a).real", "Cannot read"),
        ("a.real", "not a known name"),
        ("[a for a in b]", "Cannot read"),
        ("exp(a)(b)", "not allowed"),
        ("1e999", "too large"),
        ("-" * 5000 + "a", "limit of 100"),
        ("(" * 5000 + "a" + ")" * 5000, "limit of 100"),
        ("+".join("a" * 5000), "limit of 100"),
        ("a" * 60_000, "limit of 50,000"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_the_deepest_expression_allowed_works():
    assert value("+".join("a" * 100)) == 200


def test_names_broadcasting_and_gradients_at_a_dose_of_zero():
    hill = Expression("top / (1 + (dose / k)^h)", ["unused", "h", "k", "dose", "top"])
    assert hill.names == ("top", "dose", "k", "h")
    dose = torch.tensor([0, 0.5, 2], dtype=torch.float64)

    def mean(theta):
        return hill.evaluate({"dose": dose, **dict(zip(("top", "k", "h"), theta[..., None], strict=True))})

    theta = torch.tensor([[2, 3], [1, 1.5], [0.7, 1.8]], dtype=torch.float64, requires_grad=True)
    assert mean(theta)[:, 0].tolist() == [2, 3]
    assert torch.autograd.gradcheck(mean, theta, check_forward_ad=True)


def combine(parts):
    (left, first), symbol, (right, second) = parts
    function = {"+": operator.add, "-": operator.sub, "*": operator.mul}[symbol]
    return f"({left}{symbol}{right})", function(first, second)


LEAVES = [(f"`{name}`", number) for name, number in VALUES.items()] + [("2.5", 2.5), ("-1", -1)]
LEAVES += [(name, number) for name, number in VALUES.items() if name != "log(x)"]


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.recursive(st.sampled_from(LEAVES), lambda part: st.tuples(part, st.sampled_from("+-*"), part).map(combine)))
def test_any_tree_of_arithmetic_has_its_value(case):
    text, expected = case
    assert value(text) == expected


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("abx12.e+-*/^()[],:=<`'_ \n\\é²", max_size=10))
def test_any_text_is_evaluated_or_refused(text):
    try:
        assert isinstance(value(text), float)
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("text", "left", "relation", "right"),
    [
        ("2*x == 1.1", "2*x", "==", "1.1"),
        ("x=0", "x", "==", "0"),
        ("g[T.>35] > 0", "g[T.>35]", ">", "0"),
        ("`g[T.>35]` ≤ x", "`g[T.>35]`", "<=", "x"),
        ("log(x, base=2) != (x > 1)", "log(x, base=2)", "!=", "(x > 1)"),
    ],
)
def test_a_hypothesis_splits_at_its_relation(text, left, relation, right):
    first, found, second = split_relation(text, ["x", "g[T.>35]"])
    assert (first.text, found, second.text) == (left, relation, right)
    assert (first.has_comparison, second.has_comparison) == (False, right.startswith("("))


def test_a_hypothesis_has_one_relation():
    assert split_relation("(x > 1) + g[T.>35]", ["x", "g[T.>35]"]) is None
    for text in ("0 < x < 1", "x =", "x > 0 & x < 1"):
        with pytest.raises(InputError, match="one relation"):
            split_relation(text, ["x"])
