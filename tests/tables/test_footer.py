"""Summary rows under the data. The expected fits are least squares on the rows above them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import efi_lightning as efi
from efi_lightning.core.errors import InputError
from efi_lightning.tables.table import read_table
from tests.references.footers import KINDS, ordinary, with_footer

CASES = Path(__file__).parents[1] / "cases"
ALL = ["count", "mean", "sd", "min", "median", "max", "sum"]


def clean(size, seed, named=False):
    rng = np.random.default_rng(seed)
    x = np.round(rng.uniform(1, 40, size), 1)
    frame = pd.DataFrame({"x": x, "y": np.round(30 + 4 * x + rng.normal(0, 12, size), 2)})
    return pd.concat([pd.DataFrame({"name": [f"P{row}" for row in range(size)]}), frame], axis=1) if named else frame


def saved(frame, folder, ending):
    path = folder / f"table.{ending}"
    if ending == "frame":
        return frame
    if ending in ("xlsx", "ods"):
        frame.to_excel(path, index=False, startrow=2)
    elif ending == "json":
        frame.to_json(path, orient="records")
    elif ending == "parquet":
        frame.to_parquet(path)
    elif ending == "de.csv":
        commas = frame.map(lambda cell: str(cell).replace(".", ",") if isinstance(cell, float) else cell, "ignore")
        commas.to_csv(path, index=False, sep=";", encoding="cp1252")
    else:
        frame.to_csv(path, index=False, sep="\t" if ending == "tsv" else ",")
    return path


def assert_least_squares(fit, formula, rows):
    exact = smf.ols(formula, rows).fit()
    found = fit.summary().loc[exact.params.index]
    assert fit.trusted and len(fit.frame) == len(rows)
    # With 20,000 independent draws an end's Monte Carlo error is at most 0.04 standard errors.
    errors = (found[["lower", "upper"]].to_numpy() - exact.conf_int().to_numpy()).T / exact.bse.to_numpy()
    assert np.abs(errors).max() < 0.15


@pytest.mark.parametrize(("name", "lines"), [("sum_row", [13]), ("average_rows", [12, 13, 14, 15]), ("row_names", [])])
def test_the_reported_files(name, lines):
    fit = efi.fit("signal ~ dose", CASES / f"{name}.csv", method="exact", ess=20_000)
    assert_least_squares(fit, "signal ~ dose", pd.read_csv(CASES / "sum_row.csv", nrows=10))
    assert all(f"line {line} of the file" in " ".join(fit.notices) for line in lines)


# size, format, statistics, decimals, labels, whether the labels have a column of their own, an empty row above
TABLES = [
    (8, "csv", ["sum"], 2, None, False, False),
    (300, "csv", ["mean"], 2, None, False, False),
    (12, "de.csv", ["mean", "sd"], 2, ["Mittelwert", "Streuung"], True, False),
    (25, "de.csv", ["sum"], 1, ["Jumlah"], False, True),
    (15, "xlsx", ["sd", "mean", "count"], 3, ["Écart", "Moyenne", "Nb"], True, True),
    (40, "ods", ["min", "max"], 2, ["Pienin", "Suurin"], True, False),
    (9, "tsv", ["sum", "mean"], 1, ["合计", "平均"], True, False),
    (60, "csv.gz", ALL, 4, None, False, True),
    (20, "frame", ["sum"], 0, None, False, False),
    (14, "frame", ALL[::-1], 1, None, False, True),
    (30, "frame", ["mean", "sd"], 2, ["المتوسط", "الانحراف"], False, False),
    (10, "json", ["median"], 3, ["Διάμεσος"], True, False),
    (2000, "parquet", ["sum", "count"], 2, None, False, False),
    (11, "xlsx", ["max"], 2, ["Legnagyobb"], True, True),
    (18, "csv", ["count"], 0, None, False, False),
    (7, "csv", ["sd"], 2, ["Разброс"], True, False),
    (50, "tsv", ["median", "mean"], 2, ["मध्यिका", "औसत"], False, False),
    (5, "xlsx", ["mean"], 12, None, False, True),
]


@pytest.mark.parametrize("number", range(len(TABLES)))
def test_a_table_with_a_footer_gets_the_fit_of_its_data(tmp_path, number):
    size, ending, statistics, decimals, labels, named, blank = TABLES[number]
    rows = clean(size, number, named)
    source = saved(with_footer(rows, statistics, decimals, labels, blank), tmp_path, ending)
    fit = efi.fit("y ~ x", source, method="exact", ess=20_000)
    assert_least_squares(fit, "y ~ x", rows)
    assert any(f"Dropped {len(statistics)} summary row" in notice for notice in fit.notices)


DATA = "1,170.9\n2,254.0\n3,300.6\n4,307.2\n5,362.6\n6,406.8\n7,484.2\n8,518.6\n9,588.7\n10,573.8\n"
NAMED = "id,x,y\n" + "".join(f"S{row},{line}\n" for row, line in enumerate(DATA.split()))


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n" + DATA + ",3967.4\n",
        "x,y\n" + DATA + "11,3967.4\n",
        "x,y\n" + DATA + "5.5,3967.4\n",
        "x,y\n" + DATA + "55,3967.6\n",  # the sum of digits that are not displayed
        "x,y\n" + DATA + "\nSummary\nx,y\n5.5,397\n3,142\n",
        "x,y\n" + DATA + "Mean,396.7\nCV %,35.7\n95% CI,101.3\n\nSource: notebook 4\n",
        ",x,y\n" + "".join(f",{line}\n" for line in DATA.split()) + "Snitt,5.5,396.74\n",
        NAMED + "Total,66,4590.1\n",  # a row has been deleted since
        NAMED + "Mean,5.5,396.74\nSlope,,46.27\n",
        "x,y\n" + "".join(line.replace(",", ",$") + "\n" for line in DATA.split()) + 'Total,"$3,967.40"\n',
    ],
)
def test_other_footers(read, text):
    frame = read(text).frame.drop(columns="id", errors="ignore")
    assert frame.to_numpy().tolist() == [list(map(float, line.split(","))) for line in DATA.split()]


def test_a_mean_that_passes_over_values_below_a_limit(read):
    table = read("x,y\n1,<0.5\n2,0.83\n3,ND\n4,2.61\n5,3.97\n6,4.4\n3.5,2.9525\n")
    assert table.frame.y.tolist() == ["<0.5", "0.83", "ND", "2.61", "3.97", "4.4"]


def test_the_summaries_that_pandas_appends():
    rows = clean(20, 0)
    table = read_table(pd.concat([rows, rows.describe()]))
    assert table.frame.to_numpy().tolist() == rows.to_numpy().tolist() and "row 'std'" in table.notices[0]


def test_a_label_does_not_spoil_dates_or_truth_values(read):
    table = read("day,ok,y\n2024-01-05,TRUE,1.25\n2024-01-06,FALSE,7.5\n2024-01-09,TRUE,3.1\nTotal,2,11.85\n")
    assert [dtype.kind for dtype in table.frame.dtypes] == ["M", "b", "f"]


@pytest.mark.parametrize(
    "text",
    [
        NAMED + "mean,11,655.1\n",
        NAMED + "Total,11,655.1\n",
        NAMED + "mean,5.5,431.0\n",
        NAMED + "S10,10,573.8\n",
        "x,y\n1,1\n2,1\n3,2\n6,4\n",
        "x,y\n0,1\n1,0\n0,0\n0,0\n1,1\n",
        "x,y\n" + DATA + "0,0\n",
        "a,b,c,y\n-1,-1,1,3.1\n1,-1,-1,4.6\n-1,1,-1,5.2\n1,1,1,8.3\n0,0,0,5.9\n",
    ],
)
def test_rows_of_data_stay(read, text):
    assert len(read(text).frame) == text.count("\n") - 1


def test_ordinary_tables_keep_all_their_rows():
    rng = np.random.default_rng(0)
    for frame in (ordinary(kind, rng) for kind in KINDS for _ in range(10)):
        assert len(read_table(frame).frame) == len(frame)


def test_a_doubtful_row_stays_with_a_warning_and_an_option_settles_it(read):
    text = "x,y\n" + DATA + "10,588.7\n"
    assert "Warning" in (notice := read(text).notices[1]) and "line 12" in notice and "read.footer=1" in notice
    assert len(read(text, footer=1).frame) == 10
    assert len(read(text, footer="keep").notices) == 1
    assert len(read_table(CASES / "sum_row.csv", footer="keep").frame) == 11
    with pytest.raises(InputError, match="only 11 rows"):
        read(text, footer=11)


def test_data_below_a_total_and_subtotals_stay_with_a_warning(read):
    table = read("x,y\n" + DATA + "55,3967.4\n11,655.1\n")
    assert table.frame.x.tolist() == list(range(1, 12)) and "Warning: row 12 (line 13" in table.notices[2]
    assert len(read(NAMED + "Mean,5.5,396.74\nSD,3.03,141.66\nS10,11,655.1\n").frame) == 11
    table = read("g,y\na,1.5\na,2.1\na,3.3\nTotal,6.9\nb,2.2\nb,4.7\nb,1.9\nb,2.6\n")
    assert (table.frame.g == "b").sum() == 4 and "Warning" in table.notices[-1]


def test_new_rows_are_never_dropped(read):
    frame = with_footer(clean(10, 0), ["mean", "sum"], 2)
    assert len(read_table(frame, True).frame) == len(read_table(frame, True, footer=2).frame) == 12
    assert read(NAMED + "Average,5.5,396.74\n", True).frame.iloc[-1].tolist() == ["Average", 5.5, 396.74]
    labelled = read("x,y\n" + DATA + "Total,3967.4\n", True).frame
    assert len(labelled) == 11 and np.isnan(labelled.x[10])
