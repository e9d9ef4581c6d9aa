import numpy as np
import pandas as pd
import pytest

from efi_lightning.core import memory
from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas import matrix, rank
from efi_lightning.formulas.prepare import prepare

UNITS = pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1e150, 0), (1, 1e9)])


@pytest.fixture(autouse=True, params=["direct", "screened"])
def _way(request, monkeypatch):
    if request.param == "screened":
        monkeypatch.setattr(rank, "SCREEN_FROM_WORK", 0)


def powers(degree):
    return "y ~ x + " + " + ".join(f"I(x**{power})" for power in range(2, degree + 1))


@UNITS
@pytest.mark.parametrize(("formula", "width"), [("y ~ x + w", 3), ("y ~ 0 + g + x + w", 5)])
def test_independent_columns_pass_in_any_units(frame, scale, shift, formula, width):
    frame[["x", "w"]] = frame[["x", "w"]] * scale + shift
    assert prepare(formula, frame, Reading()).design[0].x.shape == (40, width)


@UNITS
def test_collinear_columns_are_named_in_any_units(frame, scale, shift):
    frame["total"] = 0.3 * frame["x"] + frame["w"]
    frame[["x", "w", "total"]] = frame[["x", "w", "total"]] * scale + shift
    with pytest.raises(InputError, match="columns 'x', 'w', 'total' are collinear"):
        prepare("y ~ x + k + w + total + class", frame, Reading())


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ x + tenth", 40, "'tenth' is constant"),
        ("y ~ 0 + g + tenth", 40, "'tenth' is constant"),
        ("y ~ 0 + x + I(0 * x)", 40, r"'I\(0 \* x\)' is constant"),
        ("y ~ g + again", 40, r"'g\[T.b\]', 'again\[T.b\]' are collinear"),
        ("y ~ C(k) + x + I(k == 10)", 40, r"'C\(k\)\[T.10\]', 'I\(k == 10\)' are collinear"),
        ("y ~ 0 + x + I(2 * x)", 40, r"'x', 'I\(2 \* x\)' are collinear"),
        ("y ~ x + I(x + 1e-9 * w)", 40, "nearly collinear"),
        ("y ~ x + w", 3, "3 coefficients but only 3 rows"),
        ("y ~ C(x)", 40, r"'C\(x\)' alone takes 39"),
    ],
)
def test_refusals(frame, formula, rows, message):
    with pytest.raises(InputError, match=message):
        prepare(formula, frame.assign(tenth=0.1, again=frame["g"]).head(rows), Reading())


@pytest.mark.parametrize(
    ("name", "formula", "width"),
    [("Longley", "y ~ .", 7), ("Pontius", powers(2), 3), ("Wampler4", powers(5), 6), ("Filip", "y ~ poly(x, 10)", 11)],
)
def test_ill_conditioned_nist_problems_pass(shared_data, name, formula, width):
    assert len(prepare(formula, shared_data / f"nist/linear/{name}.dat", Reading()).design[0].names) == width


def test_filip_in_raw_powers_is_refused_with_a_remedy(shared_data):
    with pytest.raises(InputError, match=r"'x', 'I\(x \*\* 2\)'.*nearly collinear.*poly"):
        prepare(powers(10), shared_data / "nist/linear/Filip.dat", Reading())


def test_a_wide_factor_gives_the_same_design_by_the_sparse_way(frame, monkeypatch):
    frame["many"] = np.resize(list("abcdefghijklmnopqrstuvwxyz"), 40)
    formula = "y ~ many * h + x:many + poly(w, 2) + C(g, Sum)"
    dense = prepare(formula, frame, Reading("columns")).design[0]
    monkeypatch.setattr(matrix, "SPARSE_FROM_CELLS", 0)
    thin = prepare(formula, frame, Reading("columns")).design[0]
    assert (thin.names, thin.terms) == (dense.names, dense.terms)
    np.testing.assert_array_equal(thin.x, dense.x)


def test_a_design_too_large_for_the_memory_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 3e8)
    table = pd.DataFrame({"y": np.arange(60_000.0), "g": np.arange(60_000) % 1_000})
    with pytest.raises(InputError, match=r"60,000 rows and 1,001 columns needs about 0.5 GB.*\(1 \| group\)"):
        prepare("y ~ C(g)", table, Reading())


def test_a_term_that_the_others_determine_is_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(20, 3)), columns=["y", "a", "b"]).eval("c = a + b")
    with pytest.raises(InputError, match="adding '- c' to the formula"):
        prepare("y ~ a + b + c", table, Reading())
    assert prepare("y ~ a + b + c - c", table, Reading()).design[0].names == ("Intercept", "a", "b")
