import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

TERMS, MEAN, EITHER = Reading(), Reading("expression"), Reading("either")


def mean(equation, **theta):
    values = {name: torch.as_tensor(value, dtype=torch.float64) for name, value in theta.items()}
    return equation.mean(dict(zip(equation.names, equation.x.T, strict=True)) | values)


def test_offsets(frame, encode):
    prepared = prepare("y ~ offset(log(x)) + g + offset(w)", frame, TERMS)
    assert prepared.design[0].names == ("Intercept", "g[T.b]", "g[T.c]")
    assert prepared.encoder.offsets == ("x", "w")
    np.testing.assert_allclose(prepared.design[0].offset, np.log(frame["x"]) + frame["w"])
    assert encode(prepared, {"g": ["a"], "x": 1, "w": 3}).offset.tolist() == [3]
    np.testing.assert_allclose(prepare("y ~ a*exp(b*x) + offset(w)", frame, EITHER).design[0].offset, frame["w"])
    (folded,) = prepare("y ~ offset(w) + a*x", frame, MEAN).design
    assert folded.offset is None
    np.testing.assert_allclose(mean(folded, a=2), frame["w"] + 2 * frame["x"])


def test_a_measured_predictor(frame, encode):
    prepared = prepare("y ~ measured(w, x / 10) + k", frame, TERMS)
    assert prepared.design[0].names == ("Intercept", "w", "k")
    np.testing.assert_allclose(prepared.design[0].errors["w"], frame["x"] / 10)
    assert encode(prepared, {"w": [1], "k": 2}).errors["w"].tolist() == [0]


def test_the_formulas_of_an_expressions_parameters_are_folded_in(frame, encode):
    prepared = prepare("y ~ top * x / (e + x); e ~ 0 + g; top ~ w + (1 | k); sigma ~ h", frame, MEAN)
    theta = {"top:Intercept": 2, "top:w": 3, "e:g[a]": 4, "e:g[b]": 5, "e:g[c]": 6}
    noise, e = np.linspace(-1, 1, 40), frame["g"].map({"a": 4, "b": 5, "c": 6})
    for equation in (prepared.design[0], encode(prepared, frame), pickle.loads(pickle.dumps(prepared.design[0]))):
        assert equation.unknowns == tuple(theta)
        assert equation.terms["e:g"] == ("e:g[a]", "e:g[b]", "e:g[c]")
        assert [(group.parameter, group.names) for group in equation.groups] == [("top", ("top:Intercept",))]
        assert {name: own.names for name, own in equation.submodels.items()} == {"sigma": ("Intercept", "h[T.some]")}
        expected = (2 + 3 * frame["w"] + noise) * frame["x"] / (e + frame["x"])
        np.testing.assert_allclose(mean(equation, **theta, top=noise), expected)


def test_e_as_the_base_of_a_power_is_pointed_out(frame):
    assert "not Euler's number" in prepare("y ~ a * e^(b * x)", frame, MEAN).notices[0]
    assert not prepare("y ~ x^b / (e^b + x^b)", frame, MEAN).notices


def test_several_mediators(frame):
    design = prepare("y ~ k + x + w; x ~ k; w ~ k", frame, Reading(equations=2, more_equations=True)).design
    assert [equation.responses for equation in design] == [("y",), ("x",), ("w",)]


@pytest.mark.parametrize(
    ("right", "unknowns"),
    [
        ("top / (1 + (x/ec50)^hill)", ("top", "ec50", "hill")),
        ("vmax * x / (km + x)", ("vmax", "km")),
        ("a * exp(b * x)", ("a", "b")),
        ("1 - exp(-rate * x)", ("rate",)),
        ("y0 + b1 * x", ("y0", "b1")),
        ("slope * x; slope ~ g", ("slope:Intercept", "slope:g[T.b]", "slope:g[T.c]")),
        ("low + slope * x; low + slope ~ 1", ("low:Intercept", "slope:Intercept")),
        ("x * g + log(x)", ()),
        ("x + (1 | g)", ()),
    ],
)
def test_a_right_side_is_an_expression_only_where_that_is_plain(frame, right, unknowns):
    prepared = prepare(f"y ~ {right}", frame, EITHER)
    assert prepared.design[0].unknowns == unknowns
    assert any(f"parameters are {', '.join(unknowns)}" in line for line in prepared.notices) == bool(unknowns)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + flg", "Did you mean 'flag'"),
        ("x * flg", "Did you mean 'flag'"),
        ("log(clas)", "Did you mean 'class'"),
        ("log(x / clas)", "Did you mean 'class'"),
        ("top / (1 + (clas/e)^b)", "Did you mean 'class'"),
        ("x * z", "no column 'z'"),
        ("treatment + age * x", "no column 'treatment'"),
        ("x + log(x / area)", "no column 'area'"),
        ("I(x / area)", "no column 'area'"),
        ("a + b", "no column 'a'"),
        ("a + (1 | g)", "no column 'a'"),
    ],
)
def test_a_mistyped_column_is_not_a_parameter(frame, right, message):
    with pytest.raises(InputError, match=message):
        prepare(f"y ~ {right}", frame, EITHER)


@pytest.mark.parametrize(
    ("right", "steps"),
    [
        ("a + b*(x > change)", ("change",)),
        ("where(x < c, a, b) + d * floor(x / p)", ("c", "p")),
        ("a + b * max(x - c, 0) + d * (x > 3)", ()),
        ("a * sign(x - c); c ~ 0 + h", ("c:h[None]", "c:h[some]")),
    ],
)
def test_the_unknowns_at_which_the_mean_jumps(frame, right, steps):
    assert prepare(f"y ~ {right}", frame, MEAN).design[0].steps == steps


@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ("factor(k)", "C(k)"),
        ("as.factor(k)", "C(k)"),
        ("relevel(factor(k), ref=2)", "C(k, Treatment(2))"),
        ("relevel(g, 'c')", "C(g, Treatment('c'))"),
        ("factor(g, levels=c('c', 'a', 'b'))", "C(g, Treatment('c'))"),
        ("as.numeric(flag)", "flag"),
        ("ifelse(x > 2 & w < 0 | g == 'a', 1, 0)", "I(max((x > 2) * (w < 0), g == 'a'))"),
        ("np.where(~(w <= 0), np.log(w), 0)", "I((w > 0) * log(abs(w)))"),
        ("I(g %in% c('a', 'b'))", "I(g != 'c')"),
        ("I(k not in [1, 2])", "I(k == 10)"),
        ("pmin(pmax(x, 2), 4)", "numpy.clip(x, 2, 4)"),
        ("np.square(x)", "I(x^2)"),
        ("np.heaviside(w, 0)", "I(w > 0)"),
        ("qlogis(plogis(w))", "w"),
        ("log(x, base=10)", "math.log10(x)"),
        ("I(k %% 2 * np.pi)", "I((k == 1) * pi)"),
    ],
)
def test_the_spellings_of_r_and_numpy(frame, encode, spelling, plain):
    prepared, expected = prepare(f"y ~ {spelling}", frame, TERMS), prepare(f"y ~ {plain}", frame, TERMS).design[0].x
    np.testing.assert_allclose(prepared.design[0].x, expected)
    np.testing.assert_allclose(encode(prepared, frame).x, expected)


def test_dates_count_days_from_one_origin(tmp_path, encode):
    path = tmp_path / "visits.csv"
    path.write_text(
        "y,start,end\n1,30/01/2024,02/02/2024\n2,01/02/2024,01/03/2024\n4,03/02/2024,13/02/2024\n3,03/02/2024,\n"
    )
    prepared = prepare("y ~ 0 + start + I(end - start)", path, TERMS)
    assert prepared.design[0].x.tolist() == [[0, 3], [2, 29], [4, 10]]
    assert "The dates in 'start', 'end' count days since 2024-01-30." in prepared.notices
    assert encode(prepared, {"start": ["01/03/2024"], "end": ["02/03/2024"]}).x.tolist() == [[31, 1]]
    assert encode(prepared, prepared.frame).x.equal(prepared.design[0].x)
    with pytest.raises(InputError, match="'start' must hold dates"):
        encode(prepared, {"start": [3], "end": [4]})
    assert prepare("y ~ I(start >= '2024-02-01')", path, TERMS).design[0].x[:, 1].tolist() == [0, 1, 1, 1]
    assert prepare("y ~ C(start)", path, TERMS).design[0].names[-1] == "C(start)[T.30/01/2024]"


def test_the_inputs_of_a_net(frame, encode):
    prepared = prepare("y ~ w + net(., width=8); sigma ~ net(log(x))", frame[["y", "x", "w", "h"]], TERMS)
    for equation in (prepared.design[0], encode(prepared, frame)):
        assert (equation.names, equation.net.options) == (("Intercept", "w"), {"width": 8})
        assert equation.net.terms == {"x": ("x",), "h": ("h[None]", "h[some]")}
        assert equation.net.x[0].tolist() == [frame["x"].iloc[0], 1, 0]
        assert equation.submodels["sigma"].net.names == ("log(x)",)


@pytest.mark.parametrize(("name", "value"), [("h", "some"), ("flag", True), ("k", 1)])
def test_rows_to_predict_may_lack_the_treatment_and_have_the_response(frame, encode, name, value):
    prepared = prepare(f"y ~ {name} + x", frame, Reading(treatment=True))
    new = encode(prepared, {name: [value, None], "x": [2, 3], "y": [5, None]})
    np.testing.assert_array_equal(torch.cat([new.x, new.y], 1), [[1, 1, 2, 5], [1, np.nan, 3, np.nan]])
    np.testing.assert_array_equal(encode(prepared, pd.DataFrame({"x": [2]})).x, [[1, np.nan, 2]])


@pytest.mark.parametrize(
    ("right", "reading", "message"),
    [
        ("g * offset(x)", TERMS, "interaction"),
        ("log(offset(x))", TERMS, "a term of its own"),
        ("limited(x)", TERMS, "whole left side"),
        ("measured(x, w) + I(x^2)", TERMS, "only once"),
        ("measured(g, x)", TERMS, "one column of numbers"),
        ("net(x) + net(w)", TERMS, "only one net"),
        ("net(x, depth=3)", TERMS, "options are width"),
        ("a * x + b * g", MEAN, r"holds categories.*a ~ 0 \+ g"),
        ("a * exp(b * x)", TERMS, "'a', 'b'.*model=nonlinear"),
        ("a(1 - exp(-b * x))", MEAN, r"write a \* \("),
        ("s(x):g", TERMS, r"s\(x, by=g\)"),
        ("a * net(x)", MEAN, "a term of its own"),
        ("top * x; topp ~ g", MEAN, "not a parameter. Did you mean 'top'"),
        ("a * x; a ~ g; a ~ h", MEAN, "two formulas"),
        ("a * w; w ~ x", MEAN, "model=mediation"),
        ("a * x + (1 | g)", MEAN, r"a ~ 1 \+ \(1 \| group\)"),
        ("x; log(sigma) ~ x", TERMS, "log scale already"),
        ("x; sigma ~ y", TERMS, "also on the right"),
        ("x; sigma ~ x + I(2 * x)", TERMS, "collinear"),
        ("I(g > 'a')", TERMS, "no order"),
        ("wibble(x)", TERMS, r"not an allowed function\. The functions"),
    ],
)
def test_refusals(frame, right, reading, message):
    with pytest.raises(InputError, match=message):
        prepare(f"y ~ {right}", frame, reading)
