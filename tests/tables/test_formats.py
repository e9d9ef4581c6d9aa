import bz2
import gzip
import io
import json
import lzma
import pickle
import sqlite3
import subprocess
import sys
import zipfile
from datetime import date

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

from efi_lightning.core.errors import InputError
from efi_lightning.tables import archive
from efi_lightning.tables.table import read_table
from tests.references.tables import values

CLEAN = {"site": ["Zürich", "New York", None, "Bern"], "mass": [3750.5, 1.234, -2.25, None], "n": [1, 2, 7, 4]}
FRAME = pd.DataFrame(CLEAN)
CSV = FRAME.to_csv(index=False).encode()
ORDER = ["low", "mid", "high"]
GRADES = ["mid", "high", "low", "mid"]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        for name, member in members.items():
            file.writestr(name, member)
    return content.getvalue()


def write_xls(frame, path):
    book = xlwt.Workbook()
    book.add_sheet("Cover").write(0, 0, "Read me")
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([frame.columns, *frame.itertuples(index=False)], 2):
        for column, cell in enumerate(cells, 1):
            if isinstance(cell, date):
                sheet.write(row, column, cell, xlwt.easyxf(num_format_str="DD/MM/YY"))
            elif not pd.isna(cell):
                sheet.write(row, column, cell)
    book.save(str(path))


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table)


def packed(compress):
    return lambda frame, path: path.write_bytes(compress(frame.to_csv(index=False).encode()))


def as_json(**options):
    return lambda frame, path: frame.to_json(path, date_format="iso", **options)


WRITERS = {
    "csv.gz": packed(gzip.compress),
    "csv.bz2": packed(bz2.compress),
    "csv.xz": packed(lzma.compress),
    "zip": packed(lambda text: zipped({"d/t.csv": text, "__MACOSX/d/._t.csv": "x", "README.txt": "Read me"})),
    "xls": write_xls,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "ods": lambda frame, path: frame.to_excel(path, index=False, engine="odf"),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "feather": pd.DataFrame.to_feather,
    "arrows": write_stream,
    "parquet": pd.DataFrame.to_parquet,
    "json": as_json(orient="records", indent=2),
    "jsonl": as_json(orient="records", lines=True),
    "jsonl.gz": as_json(orient="records", lines=True),
    **{f"{orient}.json": as_json(orient=orient) for orient in ("columns", "index", "split")},
    "table.json": as_json(orient="table", index=False),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_table_whatever_its_name(tmp_path, ending):
    days = pd.to_datetime(["2024-02-01", "2024-03-01", "1999-12-31", "2024-02-01"])
    path = tmp_path / f"table.{ending}"
    WRITERS[ending](FRAME.assign(day=days), path)
    expected = CLEAN | {"day": list(days)}
    assert values(read_table(path)) == expected
    assert values(read_table(path.rename(tmp_path / "download"))) == expected


@pytest.mark.parametrize("ending", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, ending):
    path = tmp_path / f"table.{ending}"
    WRITERS[ending](FRAME, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match=f"Cannot read .*table.{ending}"):
        read_table(path)


@pytest.mark.parametrize("ending", ["dta", "old.dta", "feather", "arrows", "parquet", "table.json"])
def test_ordered_categories_keep_their_order(tmp_path, ending):
    WRITERS[ending](FRAME.assign(grade=pd.Categorical(GRADES, ORDER, ordered=True)), tmp_path / "t")
    grade = read_table(tmp_path / "t").frame["grade"]
    assert (grade.tolist(), list(grade.cat.categories), grade.cat.ordered) == (GRADES, ORDER, True)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels(tmp_path, write):
    codes = pd.DataFrame({"grade": [2, 3, 1, 9], "age": [31, 99, 45, 50], "twice": [1, 2, 3, 1]})
    labels = {"grade": {1: "low", 2: "mid", 3: "high", 9: "refused"}, "age": {99: "unknown"}}
    write(codes, str(tmp_path / "t"), variable_value_labels=labels | {"twice": {1: "a", 2: "b", 3: "b"}})
    table = read_table(tmp_path / "t")
    assert list(table.frame["grade"].cat.categories) == [*ORDER, "refused"] and table.frame["grade"].cat.ordered
    assert values(table)["age"] == [31, 99, 45, 50] and "99 is 'unknown'" in table.notices[1]
    assert values(table)["twice"] == ["a", "b (2)", "b (3)", "a"]
    found = values(read_table(tmp_path / "t", missing=["refused", 99]))
    assert (found["grade"], found["age"]) == (["mid", "high", "low", None], [31, None, 45, 50])


def test_missing_values_that_spss_declares_are_gaps(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"x": [1.5, -9, 3]}), str(tmp_path / "t"), missing_ranges={"x": [-9]})
    assert values(read_table(tmp_path / "t")) == {"x": [1.5, None, 3]}


def test_a_reader_that_is_not_installed_gets_the_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r'pip install "efi-lightning\[stats-files\]"'):
        read(b"$FL2@(#) SPSS DATA FILE")


def test_frames_with_the_arrow_stream_interface(tmp_path):
    frame = pl.DataFrame(CLEAN).with_columns(
        grade=pl.Series(GRADES, dtype=pl.Enum(ORDER)),
        kind=pl.Series(["z", "a", "z", None], dtype=pl.Categorical),
        day=pl.Series([date(2024, 2, 1)] * 4),
        price=pl.Series(["1.125", "2.000", "3.500", "4.750"]).cast(pl.Decimal(6, 3)),
    )
    frame.write_ipc(tmp_path / "ipc")
    frame.write_parquet(tmp_path / "parquet")
    more = {"grade": GRADES, "kind": ["z", "a", "z", None], "day": [pd.Timestamp("2024-02-01")] * 4}
    for source in (frame, pa.table(frame), tmp_path / "ipc", tmp_path / "parquet"):
        table = read_table(source)
        assert values(table) == CLEAN | more | {"price": [1.125, 2, 3.5, 4.75]}
        assert list(table.frame["grade"].cat.categories) == ORDER and table.frame["grade"].cat.ordered
        assert table.frame["kind"].dtype == object
    for wrong, message in ((frame.lazy(), "collect"), (frame["n"], "named columns"), (CLEAN, "pandas.DataFrame")):
        with pytest.raises(InputError, match=message):
            read_table(wrong)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"x": [1, 2], "y": [0.5, None]}, {"x": [1, 2], "y": [0.5, None]}),
        ([["x", "y"], [1, "2.5"], [2, "NA"]], {"x": [1, 2], "y": [2.5, None]}),
        ({"n": 2, "rows": [{"x": 1, "at": {"y": True}}, {"x": 2}]}, {"x": [1, 2], "at.y": [True, None]}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_other_json_layouts(read, content, expected, encoding):
    assert values(read(json.dumps(content).encode(encoding))) == expected


def test_json_pasted_with_a_fence_and_a_comment(tmp_path):
    (tmp_path / "t.json").write_text(f"```json\n// rows\n{json.dumps(CLEAN)}\n```\n")
    assert values(read_table(tmp_path / "t.json")) == CLEAN


def test_a_zip_of_several_tables_needs_a_choice(read):
    content = zipped({"a.csv": "x\n1\n", "data/b.csv": CSV})
    with pytest.raises(InputError, match=r"'a.csv', 'data/b.csv'.*read\.sheet"):
        read(content)
    assert values(read(content, sheet="b.csv")) == CLEAN


def test_an_archive_is_not_unpacked_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 20)
    for content in (gzip.compress(CSV), zipped({"a.csv": CSV})):
        with pytest.raises(InputError, match="unpacks to more"):
            read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7\n1 0 obj\n", "a PDF document.*Formats: CSV"),
        (gzip.compress(b"X\n\x00\x00\x00\x03\x00\x04"), r"an R data file.*write\.csv"),
        (pickle.dumps(CLEAN), "a Python pickle"),
        (zipped({"word/document.xml": "<w/>", "x.xml": ""}), "a Word document"),
        (b"<!DOCTYPE html>\n<html><body>Not found</body></html>", "an HTML or XML page"),
        (b"\x01\x02\x81\x90\xff" * 40, "not a text table or another format that is read"),
        (gzip.compress(gzip.compress(CSV)), "within an archive"),
        ('[{"x": 1},\n {"x": 2,}]', "not valid JSON at line 2"),
        ('{"x": [1, 2], "y": [1]}', "differ in length"),
        ('[{"x": 1, "x": 2}]', "'x' twice"),
        ('{"a": [{"x": 1}], "b": [{"x": 1}]}', "several tables"),
        ("[" * 5_000, "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_what_is_not_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_database_is_named(tmp_path):
    database = sqlite3.connect(tmp_path / "t.db")
    FRAME.to_sql("t", database)
    database.close()
    with pytest.raises(InputError, match="an SQLite database"):
        read_table(tmp_path / "t.db")


@pytest.mark.parametrize("content", [CSV, gzip.compress(CSV), FRAME.to_parquet()], ids=["text", "gzip", "parquet"])
def test_standard_input_can_be_read_twice(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert values(read_table("-")) == CLEAN
    assert "from standard input" in read_table("-").notices[0]


def test_empty_standard_input_is_named(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    with pytest.raises(InputError, match="standard input, which is empty"):
        read_table("-")


def test_reading_needs_no_torch():
    code = "import sys; from efi_lightning.tables.table import read_table as r; r('-'); print('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], input=CSV, capture_output=True).stdout.strip() == b"False"


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("names", [['"1"', '"2"', '"3"'], ["a", "b", "c"], ["1", "2", "3"]])
def test_a_header_with_no_cell_for_the_row_names(read, separator, names):
    rows = [["x", "y"], *([name, x, y] for name, x, y in zip(names, "457", ["1.5", "NA", "2"], strict=True))]
    found = values(read("\n".join(map(separator.join, rows))))
    assert list(found) == ["rownames", "x", "y"] and (found["x"], found["y"]) == ([4, 5, 7], [1.5, None, 2])


def test_a_cell_too_many_is_not_always_a_row_name(read):
    assert values(read("x,y\n1,2,\n3,5,\n4,9,\n")) == {"x": [1, 3, 4], "y": [2, 5, 9]}
    for text in ("x,y\n1,2,5\n2,3,75\n3,9,1\n", "x,y\na,1.5,1\na,2,2\nd,3,4\n"):
        with pytest.raises(InputError, match="Line 2 has 3 cells, but the header has 2"):
            read(text)
