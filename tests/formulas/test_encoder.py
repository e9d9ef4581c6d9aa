import json

import numpy as np
import pandas as pd
import pytest

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.encoder import Encoder
from efi_lightning.formulas.prepare import prepare


def reloaded(prepared):
    return Encoder.from_json(json.loads(json.dumps(prepared.encoder.to_json(), allow_nan=False)))


@pytest.mark.parametrize("rows", [[7, 3], [5], []], ids=["two", "one", "only gaps"])
@pytest.mark.parametrize(
    ("formula", "reading"),
    [
        ("y ~ center(x) * g + scale(log(class)) + flag", Reading()),
        ("y ~ poly(x, 3) + bs(center(w), df=5) + C(k, Sum) + C(g, Treatment('c'))", Reading()),
        ("h ~ . - y", Reading(left="classes")),
        ("y ~ log(x) + C(x > 3)", Reading("columns")),
        ("y ~ a * center(x) + b * (g != 'a')", Reading("expression")),
        ("y ~ k", Reading("groups")),
        ("y ~ x + w; w ~ x + g", Reading(equations=2)),
    ],
)
def test_new_rows_are_encoded_as_the_training_rows_were(frame, formula, reading, rows):
    prepared = prepare(formula, frame, reading)
    encoder, trained = reloaded(prepared), prepared.design[0]
    new = frame[list(encoder.predictors)].reindex([-1, *frame.index[rows]])
    (equation,), complete, index = encoder.encode(new)
    assert complete.tolist() == [False] + [True] * len(rows)
    assert index.equals(new.index)
    assert (equation.names, equation.levels, equation.terms) == (trained.names, trained.levels, trained.terms)
    assert equation.y.shape == (len(rows), 1)
    assert equation.y.isnan().all()
    np.testing.assert_allclose(equation.x, trained.x[rows], rtol=1e-13)


def test_an_intercept_alone_needs_no_column(frame):
    encoder = reloaded(prepare("y ~ 1", frame, Reading()))
    assert encoder.predictors == ()
    assert encoder.encode(frame.head(2))[0][0].x.tolist() == [[1], [1]]


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ g", {"g": ["a", "d"]}, "level 'd' in row 1.*never saw"),
        ("y ~ C(k)", {"k": [3.0]}, "level '3'"),
        ("y ~ I(g == 'a')", {"g": ["d"]}, "level 'd'"),
        ("y ~ x", {"x1": [1]}, "no column 'x'. Its columns are 'x1'"),
        ("y ~ x", {"x": ["high"]}, "must hold numbers.*'high'"),
        ("y ~ log(x)", {"x": [1, 0]}, "not finite in row 1"),
        ("y ~ bs(x, df=4)", {"x": [99]}, "row 0.* has 99"),
    ],
)
def test_refusals(frame, formula, new, message):
    with pytest.raises(InputError, match=message):
        reloaded(prepare(formula, frame, Reading())).encode(pd.DataFrame(new))


def test_the_fits_reading_of_values_holds_for_new_rows(frame, tmp_path):
    frame["z"] = np.resize(["01", "2", "3+"], 40)
    options = {"text": ["z"], "case": "merge", "missing": [-999]}
    encoder = reloaded(prepare("y ~ z + h + x", frame, Reading(), options))
    (tmp_path / "new.csv").write_text("z,h,x\n01,SOME,1\n2,none,-999\n2,none,3\n")
    (equation,), complete, _ = encoder.encode(tmp_path / "new.csv")
    assert complete.tolist() == [True, False, True]
    assert equation.x.tolist() == [[1, 0, 0, 1, 1], [1, 1, 0, 0, 3]]


def test_a_changed_encoder_is_refused_and_runs_nothing(frame, tmp_path):
    saved = prepare("y ~ center(x) + g", frame, Reading()).encoder.to_json()
    code = f"open('{tmp_path / 'made'}', 'w')"
    for change in (
        {"formula": f"y ~ I({code})"},
        {"formula": "y ~ w"},
        {"formula": None},
        {"names": [code]},
        {"extras": [code]},
        {"reading": code},
        {"surplus": 1},
        {"learned": {}},
        {"learned": saved["learned"] | {"transforms": {"center(x)": {"center": code}}}},
    ):
        with pytest.raises(InputError):
            Encoder.from_json(saved | change).encode(frame)
    assert not list(tmp_path.iterdir())
