import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from efi_lightning.results.spreadsheet import csv_text, write_csv


def test_ordinary_names_and_numbers_are_untouched(tmp_path):
    names = ["species[T.Gentoo]", "a:b", "I(x ** 2)", "é, ü", "-1", "+2.5e3"]
    frame = pd.DataFrame({"name": names, "value": [-1 / 3, 1e-300, np.nan, 0.1, -7.0, 1e22], "trusted": True})
    write_csv(frame, tmp_path / "table.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), frame, rtol=1e-15, atol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_formulas_are_defused_in_cells_headers_and_index():
    frame = pd.DataFrame({"@a": pd.Categorical(["-x"]), "b": [" +y"], "c": [None]}, index=pd.Index(["=1+1"], name="=i"))
    assert csv_text(frame, index=True) == "'=i,'@a,b,c\n'=1+1,'-x,' +y,\n"
    csv_text(frame)
    assert frame.iloc[0, 0] == "-x"


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text("=+-@\t\r\n ,\"'aé", max_size=6))
def test_any_text_is_one_cell_that_is_not_a_formula(text):
    _, (cell, number) = csv.reader(io.StringIO(csv_text(pd.DataFrame({"a": [text], "b": [-1]})), newline=""))
    assert cell in (text, "'" + text)
    assert not cell.lstrip().startswith(tuple("=+-@"))
    assert number == "-1"
