import numpy as np
import pandas as pd
import pytest

from efi_lightning.core.design import NEW_GROUP, NO_GROUP, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

ONE = ("Intercept",)


@pytest.mark.parametrize(
    ("right", "fixed", "groups"),
    [
        ("(1 | g)", ONE, [("g", ONE)]),
        ("x + (x | k) - 1", ("x",), [("k", ("Intercept", "x"))]),
        ("(1|g) + (0 + x|g)", ONE, [("g", ONE), ("g", ("x",))]),
        ("(x + log(x) || g)", ONE, [("g", ONE), ("g", ("x",)), ("g", ("log(x)",))]),
        ("(1 | g/h/k)", ONE, [("g", ONE), ("g:h", ONE), ("g:h:k", ONE)]),
        ("(1 | h:factor(k))", ONE, [("h:k", ONE)]),
        ("(h | g) + (0 + h | k)", ONE, [("g", ("Intercept", "h[T.some]")), ("k", ("h[None]", "h[some]"))]),
        (". + (1 | g)", ("Intercept", "x", "h[T.some]", "k"), [("g", ONE)]),
    ],
)
def test_lme4s_terms(frame, right, fixed, groups):
    table = frame[["y", "x", "g", "h", "k"]].rename(columns={"y": "yield"})
    (equation,) = prepare(f"yield ~ {right}", table, Reading()).design
    assert equation.names == fixed
    assert [(group.name, group.names) for group in equation.groups] == groups
    for group in equation.groups:
        labels = frame[group.name.split(":")].astype(str).agg(":".join, axis=1)
        assert [group.levels[place] for place in group.index] == labels.tolist()
        assert len(group.levels) == labels.nunique()
        if "x" in group.names:
            np.testing.assert_array_equal(group.x[:, group.names.index("x")], frame["x"])


def test_notices_count_the_groups_and_mention_reused_labels(frame):
    nested = " ".join(prepare("y ~ (1 | g/h)", frame, Reading()).notices)
    assert "3 of 'g', 6 of 'g:h'" in nested and "'h' are reused under different values of 'g'" in nested
    assert "are crossed" in prepare("y ~ (1 | g) + (1 | h)", frame, Reading()).notices[-1]
    frame["own"] = frame["g"] + frame["h"]
    for right in ("(1 | g) + (1 | own)", "(1 | g/own)"):
        assert len(prepare(f"y ~ {right}", frame, Reading()).notices) == 1


def test_new_rows_are_of_a_known_group_a_new_one_or_none(frame, encode):
    prepared = prepare("y ~ x + (x | g/k)", frame, Reading())
    assert (prepared.encoder.predictors, prepared.encoder.optional) == (("x",), ("g", "k"))
    new = encode(prepared, {"x": 1.0, "g": ["b", "b", "z", "a"], "k": [10.0, 7, 10, None]})
    assert new.groups[0].index.tolist() == [1, 1, NEW_GROUP, 0]
    assert new.groups[1].index.tolist() == [new.groups[1].levels.index("b:10"), NEW_GROUP, NEW_GROUP, NO_GROUP]
    assert [group.index.tolist() for group in encode(prepared, {"x": [1]}).groups] == [[NO_GROUP]] * 2


def test_tens_of_thousands_of_groups_take_no_columns(encode):
    table = pd.DataFrame({"y": np.arange(40_000.0), "id": [f"p{row // 2}" for row in range(40_000)]})
    prepared = prepare("y ~ (1 | id)", table, Reading())
    (group,) = prepared.design[0].groups
    assert (len(group.levels), group.x.shape, prepared.design[0].x.shape) == (20_000, (40_000, 1), (40_000, 1))
    assert encode(prepared, table).groups[0].index.equal(group.index)


def test_a_model_may_group_the_rows_by_itself(frame, encode):
    prepared = prepare("y ~ x + g", frame, Reading("columns", per=("g",)))
    for equation in (prepared.design[0], encode(prepared, frame)):
        assert equation.names == ("Intercept", "x")
        assert [(group.name, group.names, group.x.shape) for group in equation.groups] == [("g", (), (40, 0))]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | same)", "only one group"),
        ("(1 | g) + (x | g)", "'Intercept' of 'g' is in the formula twice"),
        ("x + 1 | g", "in brackets"),
        ("x * (1 | g)", "interaction"),
        ("(1 | g | h)", "Cannot read the random effect"),
        ("( | g)", "Cannot read the random effect"),
        ("(1 | 1)", "Cannot read the random effect"),
        ("(1 | gg)", "no column 'gg'. Did you mean 'g'"),
        ("(y | g)", "also on the right"),
    ],
)
def test_refusals(frame, right, message):
    with pytest.raises(InputError, match=message):
        prepare(f"y ~ {right}", frame.assign(same=1), Reading())
