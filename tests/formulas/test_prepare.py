import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

TERMS, COLUMNS, MEAN = Reading(), Reading("columns"), Reading("expression")
CLASSES = Reading(left="classes")
LAW = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))


def equation(formula, frame, reading=TERMS, **options):
    return prepare(formula, frame, reading, options).design[0]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ .",
        "y ~ . - w - g",
        "y ~ 0 + g + x",
        "y ~ x*g + h:w - 1",
        "y ~ (x + w + h)**2",
        "y ~ g/x",
        "log(y) ~ I(x**2) + np.sqrt(x) + {x*w} + flag",
        "y ~ center(x) + scale(w) + poly(`masse é (g)`, 3)",
        "y ~ bs(x, df=5) + poly(w, 2, raw=True)",
        "y ~ C(k) + C(g, Treatment('b')) + C(h, contr.sum)",
        "y ~ C(g, Helmert) + C(k, levels=[2, 10, 1]) + `masse é (g)`",
    ],
)
def test_names_and_values_are_formulaics(frame, formula):
    y, x = formulaic.model_matrix(formula, frame)
    result = equation(formula, frame)
    assert result.names == tuple(x.columns)
    assert result.x.dtype == result.y.dtype == torch.float64
    np.testing.assert_allclose(result.x, x.to_numpy(float), rtol=1e-13)
    np.testing.assert_allclose(result.y, y, rtol=1e-13)


@settings(LAW, max_examples=60)
@given(
    st.recursive(
        st.sampled_from(["x", "w", "g", "h", "log(x)", "`masse é (g)`", "C(k)"]),
        lambda terms: st.tuples(terms, st.sampled_from("+*:"), terms).map(lambda parts: "({} {} {})".format(*parts)),
        max_leaves=4,
    )
)
def test_rewriting_keeps_the_meaning_of_a_formula(frame, right):
    expected = formulaic.model_matrix(right, frame)
    try:
        result = equation(f"y ~ {right}", frame, COLUMNS)
    except InputError as error:
        assert "crossed with itself" in str(error)
    else:
        assert result.names[: expected.shape[1]] == tuple(expected.columns)
        np.testing.assert_allclose(result.x[:, : expected.shape[1]], expected.to_numpy(float), rtol=1e-13)


PIECES = ["x", "g", "y", "1", "0", "2", ".", "+", "-", "*", ":", "/", "^", "(", ")", "[", "]", "{", "}", ",", "=", "=="]
PIECES += ["log(", "C(", "I(", "poly(", "bs(", "scale(", "'a'", "`", " ", "~", "%in%", "Sum", "df"]


@settings(LAW, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join), st.sampled_from([TERMS, MEAN]), st.booleans())
def test_any_formula_gives_a_finite_design_or_a_refusal(frame, text, reading, close):
    try:
        result = equation("y ~ " + text + ")" * close * (text.count("(") - text.count(")")), frame, reading)
    except InputError as error:
        assert str(error)
    else:
        assert result.x.shape == (40, len(result.names))
        assert result.x.isfinite().all()


def test_only_gaps_in_used_columns_drop_rows(frame):
    frame = frame.astype({"x": object})
    frame.loc[[100, 101], "x"] = ["?", "#N/A"]
    frame.loc[[101, 102], "y"] = np.nan
    frame.loc[105, "w"] = np.nan
    prepared = prepare("y ~ center(x) + h", frame, TERMS)
    assert (prepared.rows_used, prepared.rows_dropped, prepared.gaps) == (37, 3, {"y": 2, "x": 2})
    assert "Dropped 3 rows of 40 with a gap: 2 in 'y', 2 in 'x'." in prepared.notices
    assert list(prepared.frame.index) == list(range(103, 140))
    assert list(prepared.frame) == ["y", "x", "h"]
    x = frame["x"].iloc[3:].to_numpy(float)
    np.testing.assert_allclose(prepared.design[0].x[:, 1], x - x.mean())
    assert prepared.design[0].names[2] == "h[T.some]"  # so "None" is the reference level


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "x ~ y"])
def test_a_stray_word_is_named_with_its_column_and_row(tmp_path, formula):
    path = tmp_path / "stray.csv"
    path.write_text("Title\nx,y\n1,2\n2,3\n\nabout 3,5\n4,4\n5,9\n")
    with pytest.raises(InputError, match=r"'x' holds numbers, but row 3 \(line 6 of the file\) has 'about 3'"):
        prepare(formula, path, TERMS)
    assert prepare(formula, path, TERMS, {"missing": ["about 3"]}).rows_used == 4


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2,5", "3.5"], "one way of writing numbers.*'2,5'"),
        (["<0.5", "1", "2"], r"'<0.5'.*limited\(z\)"),
        (["9:30", "10:15", "11:00"], "dates"),
        (["1", "2", "3+"], r"'3\+'.*read.text=\[z\]"),
    ],
)
def test_numbers_in_disguise_do_not_become_categories(frame, cells, message):
    frame["z"] = np.resize(cells, 40)
    with pytest.raises(InputError, match=message):
        equation("y ~ z", frame)
    assert len(equation("y ~ z", frame, text=["z"]).names) == len(equation("y ~ C(z)", frame).names) == 3


def test_levels_that_differ_in_case(frame):
    frame.loc[100, "g"] = "B"
    with pytest.raises(InputError, match="'b' and 'B'.*read.case=merge"):
        equation("y ~ g", frame)
    assert equation("y ~ g", frame, case="merge").names[1:] == ("g[T.b]", "g[T.c]")
    assert len(equation("y ~ g", frame, case="keep").names) == 4


@pytest.mark.parametrize(
    ("formula", "reading", "message"),
    [
        ("y ~ center(log(k - 1))", TERMS, r"'log\(k - 1\)' is not finite in row 102.*'k' is 1"),
        ("log(k - 1) ~ a * x", MEAN, r"'log\(k - 1\)' is not finite in row 102"),
        ("y ~ a * log(k - 1)", MEAN, r"'log\(k - 1\)' is not finite in row 102"),
        ("y ~ endless", TERMS, "'endless' has an infinite value in row 103"),
        ("endless ~ x", TERMS, "'endless' has an infinite value in row 103"),
        ("y ~ I(x * 1e200):I(k * 1e200)", TERMS, "not finite in row 100"),
        ("y ~ x^2", TERMS, r"I\(x\*\*2\)"),
        ("y ~ w + x**3", COLUMNS, r"I\(x\*\*3\)"),
        ("y ~ (log(x))^2", TERMS, r"I\(log\(x\)\*\*2\)"),
        ("y ~ x*x", TERMS, r"I\(x\*\*2\)"),
        ("y ~ x - w", TERMS, r"I\(a - b\)"),
        ("y ~ . - flg", TERMS, "Did you mean 'flag'"),
        ("y ~ 2*x", TERMS, r"I\(\.\.\.\)"),
        ("y ~ masse é (g)", TERMS, r"backticks: `masse é \(g\)`"),
        ("y ~ `masse e (g)`", TERMS, r"Did you mean 'masse é \(g\)'"),
        ("y ~ log(flags)", TERMS, "no column 'flags'. Did you mean 'flag'"),
        ("y ~ lgo(x)", TERMS, "'lgo' is not an allowed function"),
        ("y ~ a * x + (x || g)", MEAN, "Random effects"),
        ("y = x", TERMS, "response ~ predictors"),
        ("y ~ log(x", TERMS, "brackets"),
        ("y ~ 0", TERMS, "no terms"),
        ("y ~ y + x", TERMS, "also on the right"),
        ("y + w ~ x", TERMS, "one response"),
        ("y ~ x; w ~ x", TERMS, "1 equation"),
        ("g ~ x", TERMS, "model=logistic"),
        ("y ~ log(g)", TERMS, "'g' must hold numbers"),
        ("y ~ C(g, Treatment('z'))", TERMS, "no level 'z'"),
        ("y ~ poly(k, 3)", TERMS, "distinct values"),
        ("y ~ x + same", TERMS, "'same' is constant"),
        ("same ~ x", CLASSES, "only the class 'u'"),
        ("y ~ empty", TERMS, "No rows are left.*40 in 'empty'"),
        ("y ~ x + w", MEAN, "no parameters"),
        ("y ~ g + h", Reading("groups"), "one column of groups"),
        ("y ~ poly(x, 1000000000)", TERMS, "from 1 to 100"),
        ("y ~ " + "*".join(f"I(x + {i})" for i in range(40)), TERMS, "limit of 2,000 terms"),
        ("y ~ (" + "+".join(f"I(x + {i})" for i in range(40)) + ")^30", TERMS, "limit of 2,000 terms"),
        ("y ~ C(x):C(w):C(class)", TERMS, "2,000 columns"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, TERMS, "limit of 100"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(frame, formula, reading, message):
    frame = frame.assign(endless=frame["x"].mask(frame.index == 103, np.inf), same="u", empty=np.nan)
    with pytest.raises(InputError, match=message):
        prepare(formula, frame, reading)


def test_too_many_levels():
    with pytest.raises(InputError, match="'id' has 3,000 levels"):
        equation("y ~ id", pd.DataFrame({"y": range(3000), "id": [f"p{i}" for i in range(3000)]}))


@pytest.mark.parametrize("reading", [TERMS, MEAN])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(open('{path}', 'w'))",
        "y ~ x + {{open('{path}', 'w')}}",
        "open('{path}', 'w') ~ x",
        "y ~ np.save('{path}', x)",
        "y ~ x.to_csv('{path}')",
        "y ~ I((x).to_csv('{path}'))",
        "y ~ C(g, open('{path}', 'w'))",
        "y ~ poly(x, degree=open('{path}', 'w'))",
        "y ~ I([open('{path}', 'w') for a in x])",
        "y ~ __import__('pathlib').Path('{path}').touch()",
    ],
)
def test_code_in_a_formula_is_refused_and_not_run(frame, tmp_path, formula, reading):
    with pytest.raises(InputError):
        prepare(formula.format(path=tmp_path / "made"), frame, reading)
    assert not list(tmp_path.iterdir())


def test_awkward_column_names(frame):
    frame = frame.rename(columns={"x": "Sepal.Length", "w": "µg; a~b|c", "k": "log", "flag": "C"})
    result = equation("class ~ log(Sepal.Length) + `µg; a~b|c` + log + C + C(h) + Q('masse é (g)')", frame)
    assert result.names[1:] == ("log(Sepal.Length)", "µg; a~b|c", "log", "C", "C(h)[T.some]", "masse é (g)")


def test_the_dot_takes_hundreds_of_columns_but_not_row_names():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 600))).add_prefix("v").assign(rownames=range(700))
    assert equation("v0 ~ .", wide).names == ("Intercept", *(f"v{i}" for i in range(1, 600)))


def test_integers_do_not_overflow(frame):
    frame["n"] = np.arange(40, dtype=np.int32) * 100_000
    assert equation("y ~ I(n**5)", frame).x[-1, 1].item() == pytest.approx(3_900_000**5, rel=1e-15)


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["yes", "no"], ("no", "yes")),
        ([10.0, 2.0, 0.5], ("0.5", "2", "10")),
        (["10", "9"], ("9", "10")),
        ([True, False], ("False", "True")),
        (pd.Categorical(["high", "low"], ["unused", "low", "high"]), ("low", "high")),
    ],
)
def test_classes_sort_naturally(frame, cells, levels):
    frame["z"] = pd.Series(cells).iloc[np.arange(40) % len(cells)].array
    result = equation("z ~ x", frame, CLASSES)
    assert result.levels == levels
    assert result.y[0, 0] == len(levels) - 1


def test_choosing_the_last_class_and_keeping_unlabelled_rows(frame):
    frame["z"] = np.resize(np.array(["no", "yes", None], dtype=object), 40)
    for choice in ("no", False):  # YAML reads no as false
        result = equation("z ~ x", frame, Reading(left="classes", unlabelled=True, last_level=choice))
        assert result.levels == ("yes", "no")
        assert result.y[:3, 0].tolist() == [1, 0, -1]
    assert len(equation("z ~ x", frame, CLASSES).y) == 27
    assert equation("I(x > 3) ~ w", frame, CLASSES).levels == ("False", "True")
    with pytest.raises(InputError, match="no level 'yess'. Did you mean 'yes'"):
        equation("z ~ x", frame, Reading(left="classes", last_level="yess"))


def test_the_other_readings(frame):
    groups = equation("log(y) ~ k", frame, Reading("groups"))
    assert groups.names == ("1", "2", "10")
    assert groups.x[:2].tolist() == [[0, 0, 1], [0, 1, 0]]
    assert equation("log(y) + w ~ 1", frame, Reading(left="numbers")).responses == ("log(y)", "w")
    assert equation("y ~ log(x) + w + I(2*w)", frame, COLUMNS).names == ("Intercept", "log(x)", "w", "I(2 * w)", "x")
    frame.loc[100, "y"] = np.nan
    outcome, mediator = prepare("y ~ x + w; w ~ x", frame, Reading(equations=2)).design
    assert torch.equal(mediator.y[:, 0], outcome.x[:, 2])
    assert len(mediator.y) == 39


def test_a_nonlinear_mean(frame):
    prepared = prepare("log(y) ~ top * x^2 / (lambda + x) + flagg * (g == 'b') * pi", frame, MEAN)
    (result,) = prepared.design
    assert result.unknowns == ("top", "lambda", "flagg")
    assert "Did you mean the column 'flag'" in prepared.notices[-1]
    values = dict(zip(result.names, result.x.T, strict=True))
    values |= dict(zip(result.unknowns, torch.tensor([2.0, 3.0, 4.0], dtype=torch.float64), strict=True))
    expected = 2 * frame["x"] ** 2 / (3 + frame["x"]) + 4 * np.pi * (frame["g"] == "b")
    np.testing.assert_allclose(result.mean(values), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).mean(values), expected)  # as process launchers do


def test_the_hash_follows_the_used_values_only(frame, tmp_path):
    def digest(source):
        return prepare("y ~ x + g + k + flag", source, TERMS).data_hash

    frame.to_csv(tmp_path / "frame.csv", sep=";", decimal=",", index=False)
    assert digest(tmp_path / "frame.csv") == digest(frame) == digest(frame.assign(w=0, k=frame["k"] * 1.0))
    assert digest(frame) != digest(frame.assign(x=np.nextafter(frame["x"], 9)))
    assert digest(frame) != digest(frame.replace({"g": {"c": "d"}}))
