import re

import pytest
import torch

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare


def answer(formula, frame, reading=None):
    with pytest.raises(InputError, match="another package's spelling") as refusal:
        prepare(formula, frame, reading or Reading())
    assert len(str(refusal.value)) < 300 and "\n" not in str(refusal.value)
    return str(refusal.value).partition("spelling. ")[2]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("y | se(x, sigma = TRUE) ~ w", "measured(y, x) ~ w"),
        ("k | resp_trials(k + 2) ~ w", "trials(k, k + 2) ~ w"),
        ("y | cens(flag) ~ w", "censored(y, flag == 0) ~ w"),
        ("y ~ rcs(x, 3)", "y ~ ns(x, df=4)"),
        ("y ~ pspline(`masse é (g)`, df = 5)", "y ~ s(`masse é (g)`)"),
        ("y ~ ar1(x + 0 | g)", "y ~ ar(x | g)"),
        ("y ~ corCAR1(form = ~ x | g)", "y ~ ar(x | g)"),
        ("y ~ ar(time = x, gr = g)", "y ~ ar(x | g)"),
        ("y ~ te(x, w)", "y ~ bs(x, df=4)*bs(w, df=4)"),
        ("y ~ s(g, bs = 're')", "y ~ (1 | g)"),
        ('y ~ s(x, g, bs="re")', "y ~ (0 + x | g)"),
        ("y ~ us(x | g)", "y ~ (x | g)"),
        ("y ~ diag(x | g)", "y ~ (x || g)"),
        ("y ~ (x | p | g)", "y ~ (x | g)"),
        ("y ~ 1 | g/h", "y ~ (1 | g/h)"),
        ("y ~ frailty(g)", "y ~ (1 | g)"),
        ("y ~ Error(g/h)", "y ~ (1 | g)"),
        ("y ~ me(w, x)", "y ~ measured(w, x)"),
        ("y ~ mo(k)", "y ~ C(k)"),
        ("y | trunc(lb = -9) ~ x", "truncated(y, lower=-9) ~ x"),
        ("y ~ interaction(g, h)", "y ~ g:h"),
        ("y ~ dummy (g, 'a')", "y ~ I(g == 'a')"),
        ("y ~ 0 + Intercept", "y ~ 1"),
        ("y ~ d$x", "y ~ x"),
    ],
)
def test_a_term_is_answered_with_ours_which_is_read(frame, theirs, ours):
    left, right = ours.split(" ~ ", 1)
    assert (right.removeprefix("1") if left == "y" else left) in answer(theirs, frame)
    assert prepare(ours, frame, Reading()).rows_used == len(frame)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ toep(k + 0 | g)",
        "y ~ exp(x + 0 | g)",
        "y ~ lead(x)",
        "y ~ (1 | mm(g, h))",
        "y ~ x; zoi ~ w",
        "y ~ tt(x)",
    ],
)
def test_what_has_no_spelling_here_is_said_to_be_unsupported(frame, formula):
    assert "not supported" in answer(formula, frame)


@pytest.mark.parametrize(
    ("curve", "value"),
    [  # From R 4: with x = 1.7, the call with 3, 1.2, 0.8 and 0.5 for a, b, c and d.
        ("SSlogis(x, a, b, c)", 1.954064594),
        ("SSfpl(x, a, b, c, d)", 1.45533191682),
        ("SSmicmen(x, a, b)", 1.75862068966),
        ("SSasymp(x, a, b, c)", 2.95905939469),
        ("SSasympOff(x, a, b, c)", 2.84885156954),
        ("SSasympOrig(2*x - x, a, b)", 2.98938605398),
        ("SSgompertz(x, a, b, c)", 1.31974708488),
        ("SSweibull(x, a, b, c, d)", 2.93408760703),
        ("SSbiexp(x, a, b, c, d)", 0.0591247030388),
        ("SSfol(x, x, a, b, c)", 0.0107495761895),
    ],
)
def test_a_self_starting_curve_is_answered_with_its_equation(frame, curve, value):
    ours = re.fullmatch(r"Write (.*), with model=nonlinear\.", answer(f"y ~ {curve}", frame))[1]
    (equation,) = prepare(f"y ~ {ours}", frame, Reading(right="expression")).design
    values = dict(zip("xabcd", torch.tensor([1.7, 3, 1.2, 0.8, 0.5], dtype=torch.float64), strict=True))
    assert float(equation.mean(values)) == pytest.approx(value, rel=1e-9)


def test_such_names_may_still_be_columns_and_parameters(frame):
    table = frame.assign(s=frame.x, **{"ns(x)": frame.w, "cost$": frame["class"]})
    assert len(prepare("y ~ s + `ns(x)` + `cost$`", table, Reading()).design[0].names) == 4
    assert prepare("y ~ zi*x; zi ~ g", frame, Reading(right="expression")).design[0].unknowns[0] == "zi:Intercept"
