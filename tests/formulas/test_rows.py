import numpy as np
import pandas as pd
import pytest

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

FORMULA = "y ~ center(x) + g"


@pytest.mark.parametrize(
    ("subset", "query"),
    [
        ("g != 'c' and x > 2", None),
        ("g != 'c' & x > 2 | flag", "(g != 'c' and x > 2) or flag"),
        ("(g != 'c') & ~(x > 4)", None),
        ("!flag && k %in% c(1, 2)", "not flag and k in [1, 2]"),
        ("g in ['a', 'c']", None),
        ("not g in ('a',)", "g != 'a'"),
        ("g not in ['a'] or 2 < x <= 3", None),
        ('h = "some"', "h == 'some'"),
        ("flag == TRUE", "flag"),
        ("log(`masse é (g)`) < 0.5", "`masse é (g)` < 1.6487"),
    ],
)
def test_a_subset_is_the_filtered_table(frame, subset, query):
    chosen = prepare(FORMULA, frame, Reading(), subset=subset)
    filtered = prepare(FORMULA, frame.rename(columns={"class": "c"}).query(query or subset), Reading())
    assert chosen.design[0].names == filtered.design[0].names
    assert chosen.design[0].x.equal(filtered.design[0].x)
    assert chosen.data_hash == filtered.data_hash
    assert chosen.frame.index.equals(filtered.frame.index)
    assert chosen.notices[0] == f"Kept {filtered.rows_used} rows of 40, where {subset}."


def test_a_condition_on_a_missing_value_is_open():
    table = pd.DataFrame({"y": [1.0, 2, 3, 4, 5], "a": [1, None, None, 1, 0], "b": [0, 1, 0, 0, 0]})
    for subset, rows in [("a > 0 or b > 0", [0, 1, 3]), ("not (a > 0 and b > 0)", [0, 2, 3, 4]), ("is.na(a)", [1, 2])]:
        assert prepare("y ~ 1", table, Reading(), subset=subset).positions.tolist() == rows
    assert "Left out 2 rows" in prepare("y ~ 1", table, Reading(), subset="a != 7").notices[1]


def test_rows_keep_the_numbers_of_the_file_and_the_others_are_not_judged(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("day,x,y\n2024-01-01,broken,1\n2024-01-02,1,2\n2024-01-03,2,5\n2024-01-04,0,3\n")
    prepared = prepare("y ~ x", path, Reading(), subset="day > '2024-01-01'")
    assert prepared.design[0].x[:, 1].tolist() == [1, 2, 0]
    assert (prepared.where(0), len(prepared.labels)) == ("row 2 (line 3 of the file)", 4)
    with pytest.raises(InputError, match=r"row 4 \(line 5 of the file\)"):
        prepare("y ~ log(x)", path, Reading(), subset="y > 1")


def test_weights(frame, encode):
    table = frame[["y", "x"]].assign(n=np.r_[0, np.nan, 1:39])
    prepared = prepare("y ~ .", table, Reading(), weights="n")
    assert prepared.design[0].names == ("Intercept", "x")
    assert prepared.design[0].weights.tolist() == list(range(1, 39))
    assert prepared.notices == ["Dropped 1 row of 40 with a gap: 1 in 'n'.", "Dropped 1 row whose weight 'n' is 0."]
    assert prepared.data_hash != prepare("y ~ .", table.assign(n=table["n"] * 2), Reading(), weights="n").data_hash
    assert encode(prepared, {"x": [1, 2], "n": [5, None]}).weights.tolist() == [5, 1]
    assert encode(prepared, {"x": [1]}).weights.tolist() == [1]
    np.testing.assert_allclose(prepare("y ~ 1", frame, Reading(), weights="1/x^2").design[0].weights, frame["x"] ** -2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weights": "w"}, "'w' cannot be negative, but row 10"),
        ({"weights": "clas"}, "Did you mean 'class'"),
        ({"weights": "g"}, "must hold numbers"),
        ({"weights": "2"}, "must name a column"),
        ({"subset": "x > 9"}, "none of the 40 rows"),
        ({"subset": "h != 'soem'"}, "subset: .*no level 'soem'. Did you mean 'some'"),
        ({"subset": "h == some"}, "put it in quotes"),
        ({"subset": "h == 'some' and flg"}, "Did you mean 'flag'"),
        ({"subset": "x"}, "not true or false"),
        ({"subset": "g > 1"}, "must hold numbers"),
        ({"subset": "__import__('os')"}, "not an allowed function"),
    ],
)
def test_refusals(frame, settings, message):
    with pytest.raises(InputError, match=message):
        prepare(FORMULA, frame, Reading(), **settings)
