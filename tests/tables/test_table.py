import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from efi_lightning.core.errors import InputError
from efi_lightning.tables import textfile
from efi_lightning.tables.table import read_table
from tests.references.tables import values

CLEAN = {"site": ["Zürich", "New York", "Zürich"], "body mass": [3750.5, 1200.0, -2.25], "n": [1, 2, 3]}
TEXT = "site,body mass,n\nZürich,3750.5,1\nNew York,1200,2\nZürich,-2.25,3\n"


def each_line(template):
    return "".join(template.format(line) + "\n" for line in TEXT.splitlines())


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.strip(),
    "decomposed accents": TEXT.replace("ü", "u\u0308"),
    "tabs": TEXT.replace(",", "\t"),
    "pipes": TEXT.replace(",", "|"),
    "spaces": 'site  "body mass" n\n Zürich 3750.5 1\n"New York"   1200 2\nZürich -2.25 3 \n',
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "comma thousands": TEXT.replace("3750.5", '"3,750.5"').replace("1200", '"1,200"'),
    "point thousands": "site;body mass;n\nZürich;3.750,5;1\nNew York;1.200;2\nZürich;-2,25;3\n",
    "space thousands": "site;body mass;n\nZürich;3\u202f750,5;1\nNew York;1 200;2\nZürich;−2,25;3\n",
    "apostrophe thousands": TEXT.replace("3750", "3'750"),
    "title": "Field study\n\n" + TEXT,
    "title with commas": "Field study, spring, 2 sites\n" + TEXT,
    "padded title": "Field study,,\nExported:,2024,\n,,\n" + TEXT,
    "comments": "# one, two, three\n# four\n" + TEXT.replace("\nNew", "\n# checked\nNew") + "# end\n",
    "commented header": "# " + TEXT,
    "units": TEXT.replace("n\n", "n\n,(g),-\n", 1),
    "currency as a unit": TEXT.replace("n\n", "n\n,$,%\n", 1),
    "empty rows": "\n\n" + TEXT.replace("\n", "\n\n,,\n"),
    "margins": each_line(",,{},,"),
    "trailing separators": TEXT.replace("1\n", "1,\n").replace("3\n", "3,,\n"),
    "stray spaces": each_line(" {}\u00a0").replace(",", " , ").replace("New York", '"New York"'),
    "footnote": TEXT + "\nSource: field notes\n",
    "total": TEXT + "Total,4948.25,6\n",
    "mean": TEXT + "Mean,1649.42,2\n",
}


@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_table(read, monkeypatch, way, large):
    if large:
        monkeypatch.setattr(textfile, "LARGE_FILE_BYTES", 0)
    assert values(read(SAVED[way])) == CLEAN


def test_one_line_says_what_was_detected(read):
    (notice,) = read(("Study\n" + SAVED["point thousands"]).encode("cp1252")).notices
    for phrase in ("3 rows", "Windows-1252", "semicolon", "header on line 2", "decimal commas", "thousands"):
        assert phrase in notice


@pytest.mark.parametrize("gap", ["", " ", "NA", "?", "#N/A", "n/a", "NaN", "null", ".", "-", "None", "#DIV/0!"])
def test_spellings_of_a_missing_number(read, gap):
    assert values(read(f"x,y\n{gap},1\n2.5,2\n"))["x"] == [None, 2.5]


def test_none_and_minus_are_levels_and_options_change_what_is_missing(read):
    text = "g,x\nNone,1\n-,-999.0\nNA,lost\n+,4\n"
    assert values(read(text, missing=[-999, "lost"])) == {"g": ["None", "-", None, "+"], "x": [1, None, None, 4]}
    assert values(read(text, text="g"))["g"] == ["None", "-", "NA", "+"]


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ('x,n\n"1,234",1\n"5,678",2\n', [1.234, 5.678], [1234, 5678]),
        ("x\n1,234\n5,678\n", [1.234, 5.678], [1234, 5678]),
        ("x;n\n1.234;1\n12;2\n", [1234, 12], [1.234, 12]),
        ('x,n\n1.234,"1,2"\n12,"2,3"\n', [1234, 12], [1.234, 12]),
    ],
)
def test_a_column_that_reads_two_ways_is_refused_until_an_option_settles_it(read, text, comma, point):
    with pytest.raises(InputError, match=r"'x' can be read two ways.*read\.decimal"):
        read(text).require(["x"])
    assert read(text, decimal="comma").frame["x"].tolist() == comma
    assert read(text, thousands=",").frame["x"].tolist() == point


def test_other_columns_settle_the_decimal_mark(read):
    assert values(read("x;y\n1,234;0,5\n2,000;1\n"))["x"] == [1.234, 2]
    assert values(read("x;y\n1,234;0.5\n2,000;1\n"))["x"] == [1234, 2000]


def test_files_without_a_header(read):
    text = "a,1.5\nb,2\na,3\n"
    assert values(read(text)) == {"V1": ["a", "b", "a"], "V2": [1.5, 2, 3]}
    assert values(read(text, names=["g", "y"]))["y"] == [1.5, 2, 3]
    assert values(read("old,older\n" + text, names="g,y"))["y"] == [1.5, 2, 3]
    assert values(read("a,oops\n" + text, names="g,y"))["y"] == ["oops", "1.5", "2", "3"]
    assert values(read("a,b\nc,d\n", names="g,h")) == {"g": ["a", "c"], "h": ["b", "d"]}
    assert values(read("2019,2020\n1,2\n", header=1)) == {"2019": [1], "2020": [2]}
    assert values(read("x,y\nnote,note\n1,2\n", header=1, skip=2)) == {"x": [1], "y": [2]}
    with pytest.raises(InputError, match=r"no column 'y'.*read\.names"):
        read(text).require(["y"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1\n\n3\n", {"x": [1, None, 3]}),
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("x y\n1,5 2,5\n3,5 4\n", {"x": [1.5, 3.5], "y": [2.5, 4]}),
        ("A study of many things\nx y\n1 2\n3 4\n5 6\n", {"x": [1, 3, 5], "y": [2, 4, 6]}),
        ("x\ty\tz\n1\t\t3\n4\t5\t6\n", {"x": [1, 4], "y": [None, 5], "z": [3, 6]}),
        ('"x" "y"\n"a" 1 2\n"b" 3 4\n', {"rownames": ["a", "b"], "x": [1, 3], "y": [2, 4]}),
        (",x\n0,1.5\n1,2\n", {"rownames": [0, 1], "x": [1.5, 2]}),
        ("year,2024\nn,2\n\ng,x\na,1\nb,2\nc,3\n", {"g": ["a", "b", "c"], "x": [1, 2, 3]}),
        ("g,x\na,\nb,\nc,1\n", {"g": ["a", "b", "c"], "x": [None, None, 1]}),
        ('g,x\n"a\nb",1\n"say ""hi""",2\n', {"g": ["a\nb", 'say "hi"'], "x": [1, 2]}),
        ("g,x\n#1,1\n#2,2\n", {"g": ["#1", "#2"], "x": [1, 2]}),
        ("g,x\nGood,1\nPoor,2\nAverage,7\n", {"g": ["Good", "Poor", "Average"], "x": [1, 2, 7]}),
        ("t,x\nTRUE,1\nfalse,9007199254740993\n", {"t": [True, False], "x": [1, 9007199254740993]}),
        ("g;y\na;<0,5\nb;0,7\nc;< 2\nd;3,5\n", {"g": list("abcd"), "y": ["<0,5", "0,7", "< 2", "3,5"]}),
        ("g,y\na,ND\nb,1\nc,2\n\n,>9\n", {"g": ["a", "b", "c", None], "y": ["ND", "1", "2", ">9"]}),
        ("x,y\n1,2\n", {"x": [1], "y": [2]}),
    ],
)
def test_awkward_layouts(read, text, expected):
    assert values(read(text)) == expected


@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("x,y\n", {}, "no rows"),
        ("x,y\n1,2\n3,4\n1,5,2\n5,6\n", {}, "Line 4 has 3 cells, but the header has 2"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n", {}, "Line 3 has 2 cells"),
        ('x,g\n1,a\n2,"b\n3,c\n4,d\n', {}, "Line 3 has a quotation mark"),
        ("x,x\n1,2\n", {}, "2 columns named 'x'"),
        (b"g,x\n\xc3\xbc,1\n\xe9,2\n", {}, "read.encoding"),
        ("город,x\nМосква,1\n".encode("cp1251"), {}, "read.encoding"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + b"x" * 50, {}, "not a text table"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as .xlsx"),
        (b"PK\x03\x04 broken", {}, "not a readable .xlsx"),
        (b"PAR1\x15 broken", {}, "not a readable Parquet"),
        (TEXT, {"seperator": ";"}, "Did you mean 'separator'"),
        (TEXT, {"encoding": "rot13"}, "read.encoding"),
        (TEXT, {"decimal": ";"}, "read.decimal"),
        (TEXT, {"header": 9}, "read.header"),
        (TEXT, {"names": ["a"]}, "1 name, but the table has 3 columns"),
        (TEXT, {"text": ["sight"]}, "read.text"),
        (TEXT, {"sheet": "a"}, "not an .xlsx"),
    ],
)
def test_refusals_name_the_cause(read, monkeypatch, content, options, message, large):
    if large:
        monkeypatch.setattr(textfile, "LARGE_FILE_BYTES", 0)
    with pytest.raises(InputError, match=message):
        values(read(content, **options))


def test_a_wrong_path_gets_the_nearest_file(tmp_path):
    (tmp_path / "trial.csv").write_text(TEXT, encoding="utf-8")
    with pytest.raises(InputError, match="Did you mean 'trial.csv'"):
        read_table(tmp_path / "trail.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in [["Field study"], [], [None, *CLEAN], *([None, *row] for row in zip(*CLEAN.values(), strict=True))]:
        sheet.append(row)
    other = book.create_sheet("Other")
    for row in [["x", "y"], [1.234, "#N/A"], [2.345, " 2 "]]:
        other.append(row)
    path = tmp_path / "book.xlsx"
    book.save(path)
    table = read_table(path)
    assert values(table) == CLEAN
    assert "read.sheet" in table.notices[0]
    for choice in ("Other", 3):
        assert values(read_table(path, sheet=choice)) == {"x": [1.234, 2.345], "y": [None, 2]}
    with pytest.raises(InputError, match="Did you mean 'Other'"):
        read_table(path, sheet="other")


def test_a_decimal_mark_for_text_leaves_stored_numbers_alone(tmp_path):
    frame = pd.DataFrame({"stored": [1.234, 2.345], "mixed": [1.234, "2,345"]})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    for source in (frame, tmp_path / "book.xlsx"):
        with pytest.raises(InputError, match="'mixed' can be read two ways"):
            values(read_table(source))
        assert values(read_table(source, decimal="comma")) == {"stored": [1.234, 2.345], "mixed": [1.234, 2.345]}


@pytest.mark.parametrize("large_file_bytes", [0, 10**6])
def test_short_rows_keep_their_place_and_their_line(read, monkeypatch, large_file_bytes):
    monkeypatch.setattr(textfile, "LARGE_FILE_BYTES", large_file_bytes)
    table = read("Title\nx,y,z\n1,2,3\n\n4,5\n# note\n6,7,8\n9,1\n2,3,4\n5,6,7\n")
    assert values(table)["z"] == [3, None, 8, None, 4, 7]
    assert table.lines.tolist() == [3, 5, 7, 8, 9, 10]
    assert "2 short rows filled with gaps (first on line 5)" in table.notices[0]


def test_parquet_and_frames(tmp_path):
    pd.DataFrame(CLEAN).to_parquet(tmp_path / "table.parquet")
    assert values(read_table(tmp_path / "table.parquet")) == CLEAN
    frame = pd.DataFrame({" a ": ["1.5", "?"], 2: pd.array([1, None], "Int64"), "c": [True, None], "d": [" u", None]})
    before = frame.copy()
    assert values(read_table(frame)) == {"a": [1.5, None], "2": [1, None], "c": [True, None], "d": ["u", None]}
    pd.testing.assert_frame_equal(frame, before)


def written(rows, separator, decimal):
    text = io.StringIO()
    cells = [[repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row] for row in rows]
    csv.writer(text, delimiter=separator).writerows(cells)
    return text.getvalue()


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.text('aé,;" ', max_size=5).map("w{}z".format)),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "A title\r\n\r\n", "# a, b; c\n"]),
)
def test_what_is_written_is_read_back_exactly(tmp_path_factory, rows, separator, decimal, encoding, title):
    path = tmp_path_factory.getbasetemp() / "law.csv"
    rows = [(*row, 0.5) for row in rows]
    path.write_bytes((title + written([("x", "g", "half"), *rows], separator, decimal)).encode(encoding))
    table = read_table(path, footer="keep")
    if "x" not in table.doubts:
        assert list(table.frame.itertuples(index=False, name=None)) == rows


@settings(derandomize=True, max_examples=250, deadline=None, database=None)
@given(st.text('ab1.,;\t "#\n\r', max_size=40).map(str.encode) | st.binary(max_size=30))
def test_any_bytes_give_a_table_or_a_refusal(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(content)
    try:
        assert len(read_table(path).frame) > 0
    except InputError as error:
        assert "noise.csv" in str(error)
        assert error.__context__ is None or isinstance(error.__context__, InputError)


PUBLIC = ["classic/Puromycin.csv", "classic/hills.csv", "classic/jobs.csv", "classic/penguins.csv"]
PUBLIC += ["uci/Raisin_Dataset.csv", "uci/diabetes_data_upload.csv", "uci/divorce.csv"]
PUBLIC += ["uci/breast-cancer-wisconsin.data"]


@pytest.mark.filterwarnings("ignore:The 'float_precision' argument")
@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_as_they_are_and_saved_again(shared_data, tmp_path, read, name):
    headerless = {"names": [f"V{i}" for i in range(1, 12)]} if name.endswith(".data") else {}
    separator = ";" if "divorce" in name else ","
    frame = pd.read_csv(shared_data / name, sep=separator, na_values="?", float_precision="round_trip", **headerless)
    expected = {key: [None if pd.isna(cell) else cell for cell in column] for key, column in frame.items()}
    assert values(read_table(shared_data / name)) == expected
    grouped = frame.map(lambda cell: f"{cell:,}" if isinstance(cell, float) and cell == cell else cell)
    for content in (
        frame.to_csv(index=False, sep=";", decimal=",", lineterminator=";\r\n").encode("cp1252"),
        ("Title\n\n" + frame.to_csv(index=False, sep="\t", na_rep="#N/A")).encode("utf-16"),
        frame.to_csv(index=False, sep=" ", na_rep="NA", lineterminator="\r"),
        grouped.to_csv(index=False),
    ):
        assert values(read(content)) == expected
    frame.to_parquet(tmp_path / "again.parquet")
    assert values(read_table(tmp_path / "again.parquet")) == expected
    frame.head(40).to_excel(tmp_path / "again.xlsx", index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "again.xlsx").frame, read_table(frame.head(40)).frame, check_dtype=False, rtol=1e-14
    )


def test_the_raisin_workbook_equals_its_csv(shared_data):
    book, text = (read_table(shared_data / f"uci/Raisin_Dataset.{kind}").frame for kind in ("xlsx", "csv"))
    pd.testing.assert_frame_equal(book, text, rtol=1e-8)


def test_nist_files(shared_data):
    paths = sorted((shared_data / "nist").rglob("*.dat"))
    assert len(paths) == 38
    for path in paths:
        expected = np.loadtxt(path, skiprows=60)
        frame = read_table(path).frame
        assert frame.columns[0] == "y"
        np.testing.assert_array_equal(frame, expected)
        np.testing.assert_array_equal(read_table(path, skip=60, names=list(frame)).frame, expected)
