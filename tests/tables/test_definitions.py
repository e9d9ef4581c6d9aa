"""Each file is read as its format defines it."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import xlwt
from odf.table import TableRow

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare
from efi_lightning.tables.single import shortest_decimals
from efi_lightning.tables.table import read_table
from tests.tables.test_formats import zipped

Y = [1.5, 0.5, 4.0, 2.5, 3.0, 7.0]
DOSES = pd.DataFrame({"dose": np.float32([0.1, 0.2, 0.3, 0.3, 0.4, 0.2]), "y": Y})


def prepared(formula, source, **settings):
    return prepare(formula, source, Reading(), **settings)


@pytest.mark.parametrize(
    ("form", "dates", "numbers", "unit"),
    [
        ("ty", ["1960", "2010", None, "2012"], [1960, 2010, np.nan, 2012], None),
        ("tm", ["1960-01", "2010-02", None, "1959-12"], [0, 601, np.nan, -1], "months"),
        ("tq", ["1960-04", "2010-04", None, "2012-10"], [1, 201, np.nan, 211], "quarters"),
        ("th", ["1959-07", "2010-07", None, "2012-01"], [-1, 101, np.nan, 104], "half-years"),
        ("tw", ["1998-06-04", "1960-01-08", None, "1961-01-01"], [1998, 1, np.nan, 52], "weeks"),
    ],
)
def test_statas_periods_keep_their_unit(tmp_path, form, dates, numbers, unit):
    when = pd.to_datetime(dates)
    frame = pd.DataFrame({"t": when, "day": when, "time": when})
    frame.to_stata(tmp_path / "t.dta", write_index=False, convert_dates={"t": form, "day": "td", "time": "tc"})
    table = read_table(tmp_path / "t.dta", True)
    np.testing.assert_array_equal(table.frame.t, numbers)
    assert table.frame.day.dropna().tolist() == table.frame.time.dropna().tolist() == when.dropna().tolist()
    assert [f"counts {unit} since" in notice for notice in table.notices[1:]] == [True] * bool(unit)


def test_the_shortest_decimal_is_numpys():
    rng = np.random.default_rng(0)
    patterns = rng.integers(2**32, size=40_000, dtype=np.uint32).view(np.float32)
    typed = rng.integers(10**6, size=20_000) / 10.0 ** rng.integers(12, size=20_000)
    edges = [0, np.inf, np.nan, *2.0 ** np.arange(-149, 128), *10.0 ** np.arange(-30, 30)]
    for values in (patterns, *map(np.float32, (typed, edges, rng.normal(size=40_000))), np.float16([0.1, 3.3])):
        np.testing.assert_array_equal(shortest_decimals(values), [float(str(value)) for value in values])


@pytest.mark.parametrize("kind", ["stata", "parquet", "feather", "pandas", "nullable", "arrow", "category", "polars"])
def test_single_precision_is_read_as_it_was_typed(tmp_path, kind):
    source = tmp_path / "table"
    if kind in ("stata", "parquet", "feather"):
        getattr(DOSES, f"to_{kind}")(source)
    elif kind == "polars":
        source = pl.from_pandas(DOSES)
    else:
        types = {"pandas": "float32", "nullable": "Float32", "arrow": "float[pyarrow]", "category": "category"}
        source = DOSES.astype({"dose": types[kind]})
    found = prepared("y ~ C(dose)", source, subset="dose <= 0.3")
    assert found.rows_used == 5 and found.design[0].names[1:] == ("C(dose)[T.0.2]", "C(dose)[T.0.3]")


def test_runs_of_earlier_releases_still_know_their_single_precision_table():
    widened = DOSES.astype(float)
    assert prepared("y ~ dose", DOSES).data_hash == prepared("y ~ dose", widened).data_hash
    (rows,), _, _ = prepared("y ~ C(dose)", widened).encoder.encode(DOSES)
    assert rows.x[:, 1].tolist() == [0, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("form", ["TIME8", "DTIME11", "MTIME5"])
def test_spss_durations_do_not_wrap(tmp_path, form):
    hours = np.array([0, 12, 24, 36, 48, np.nan])
    # Seconds from 14 October 1582 to 1 March 2024.
    frame = pd.DataFrame({"t": 3600 * hours, "month": 13_928_630_400.0, "y": Y})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_format={"t": form, "month": "MOYR8"})
    found = prepared("y ~ t", tmp_path / "t.sav", subset="t > '06:00:00' and month == '2024-03-01'")
    assert found.design[0].x[:, 1].tolist() == [0.5, 1, 1.5, 2]
    assert "The durations in 't' count days." in found.notices


def test_a_sheets_durations_are_not_taken_for_categories(tmp_path):
    book = openpyxl.Workbook()
    for row in [("t", "y"), *((pd.Timedelta(hours=12 * (at % 3 + 1)).to_pytimedelta(), y) for at, y in enumerate(Y))]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="dates or times"):
        prepared("y ~ t", tmp_path / "t.xlsx")
    assert prepared("y ~ C(t)", tmp_path / "t.xlsx").encoder.factors["t"] == ["12:00:00", "24:00:00", "36:00:00"]


@pytest.mark.parametrize("values", [["yes", "no"], [10, 2], ["10", "2"]])
def test_a_dictionary_has_no_order_of_its_own(tmp_path, values):
    table = pa.table({"g": pa.array(values * 3).dictionary_encode(), "y": Y})
    pyarrow.parquet.write_table(table, tmp_path / "t.parquet")
    for source in (table, tmp_path / "t.parquet"):
        assert prepared("y ~ C(g)", source).encoder.factors["g"] == [str(values[1]), str(values[0])]
    declared = pd.DataFrame({"g": pd.Categorical(values * 3, values), "y": Y})
    kept = prepared("y ~ C(g)", pa.Table.from_pandas(declared))
    assert kept.encoder.factors["g"] == list(map(str, values))
    assert kept.data_hash != prepared("y ~ C(g)", table).data_hash  # so chains of the other coding do not resume


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize(("orient", "unit"), [("columns", "ms"), ("records", "s"), ("split", "ns")])
def test_dates_that_pandas_wrote_as_numbers(tmp_path, orient, unit):
    days = pd.to_datetime(["2024-03-01", None, "1955-03-04"])
    times = pd.to_datetime(["2024-03-01 10:30", "2024-03-02 08:00", None])
    frame = pd.DataFrame({"visit": days, "created_at": times, "seen": times, "gdp": [2.1e13, 1.7e12 + 0.5, 3e12]})
    frame.to_json(tmp_path / "t.json", orient=orient, date_format="epoch", date_unit=unit)
    table = read_table(tmp_path / "t.json", True)
    for name in ("visit", "created_at"):
        assert table.frame[name].dropna().tolist() == frame[name].dropna().tolist()
    assert table.frame.gdp.tolist() == frame.gdp.tolist() and "gdp" not in " ".join(table.notices)
    assert "'seen' is read as numbers, but may be times" in table.notices[-1] or unit != "ms"


def write_hiding(path, rows, hidden):
    """A cover sheet, and then a sheet of a header and `rows` rows that hides those on the lines `hidden`."""
    frame = pd.DataFrame({"x": np.arange(rows) % 7, "y": np.sin(np.arange(rows))})
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        book.add_sheet("cover").row(5).hidden = True
        sheet = book.add_sheet("data")
        for line, row in enumerate([frame.columns, *frame.to_numpy().tolist()]):
            sheet.row(line).hidden = line + 1 in hidden
            for column, cell in enumerate(row):
                sheet.write(line, column, cell)
        book.save(path)
        return
    with pd.ExcelWriter(path, engine="odf" if path.suffix == ".ods" else "openpyxl") as writer:
        pd.DataFrame({"Results": []}).to_excel(writer, sheet_name="cover", index=False)
        frame.to_excel(writer, sheet_name="data", index=False)
        for line in (line for line in hidden if line <= rows + 1):
            if path.suffix == ".ods":
                writer.sheets["data"].getElementsByType(TableRow)[line - 1].setAttribute("visibility", "filter")
            else:
                writer.sheets["data"].row_dimensions[line].hidden = True


@pytest.mark.parametrize(("suffix", "rows"), [(".xlsx", 12), (".ods", 12), (".xls", 12), (".xls", 3000)])
def test_hidden_rows_are_counted(tmp_path, suffix, rows):
    path = (tmp_path / "table").with_suffix(suffix)
    write_hiding(path, rows, [4, 9, rows + 1, rows + 5])
    table = read_table(path)
    assert len(table.frame) == rows and "3 rows of the data, the first being row 3 (line 4" in table.notices[-1]
    write_hiding(path, rows, [])
    assert "hid" not in " ".join(read_table(path).notices)


def test_a_workbook_is_known_by_its_content_types(read):
    usual = io.BytesIO()
    pd.DataFrame({"x": range(6), "y": Y}).to_excel(usual, index=False)
    with zipfile.ZipFile(usual) as book:
        parts = {name.replace("xl/", "other/"): book.read(name).replace(b"xl/", b"other/") for name in book.namelist()}
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"other/styles", b"xl/styles")
    assert read(zipped(parts)).frame.y.tolist() == Y


@pytest.mark.parametrize("name", ["licensed_drivers.csv", "license_plates.csv", "d/readme_scores.tsv", "licensed.txt"])
def test_a_table_is_not_taken_for_a_licence(read, name):
    beside = {"README": "x", "LICENSE-MIT": "x", "d/readme_first.txt": "x"}
    assert read(zipped({name: "x,y\n1,2\n3,5\n"} | beside)).frame.y.tolist() == [2, 5]


@pytest.mark.parametrize("cell", ["#SPILL!", "#CALC!", "#FIELD!", "#WERT!", "#¡DIV/0!"])
def test_an_error_cell_is_a_gap(read, cell):
    np.testing.assert_array_equal(read(f"x,y\n{cell},2\n3,{cell}\n4,1\n").frame, [[np.nan, 2], [3, np.nan], [4, 1]])


def test_full_width_digits_are_numbers(read):
    table = read("x,y,area,day\n１２．５,7,10²,２０２４／０３／２５\n－３,４,10³,２０２４／０３／２６\n8,1,10²,NA\n")
    assert table.frame[["x", "y"]].to_numpy().tolist() == [[12.5, 7], [-3, 4], [8, 1]]
    assert table.frame.area[0] == "10²" and table.frame.day[1] == pd.Timestamp("2024-03-26")
    assert "Read 'x', 'y' as numbers: '１２．５' is 12.5." in table.notices


def test_fill_takes_only_empty_cells_and_no_footer(read):
    text = "site,price,y\na,$5,1.5\n,,2.25\nNA,$7,4.5\n,,0.75\nb,,3.5\n,,2.5\n,,\nTotal,,15\n"
    table = read(text, fill=["SITE", "price"])
    assert table.frame.site.tolist() == ["a", "a", None, None, "b", "b"]
    assert table.frame.price.tolist() == [5, 5, 7, 7, 7, 7]
    assert "Filled 4 empty cells of 'price' from above." in table.notices
    frame = pd.DataFrame({"id": [np.nan, 3, np.nan, 4], "g": ["a", "", None, "b"]}, index=[9, 8, 7, 6])
    filled = read_table(frame, fill=["id", "g"]).frame
    assert filled.id.tolist()[1:] == [3, 3, 4] and np.isnan(filled.id[9]) and filled.g.tolist() == list("aaab")
    with pytest.raises(InputError, match=r"read\.fill: The table has no column 'sites'"):
        read(text, fill="sites")
