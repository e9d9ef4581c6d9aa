from datetime import date, datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from efi_lightning.core.errors import InputError
from efi_lightning.tables.table import read_table
from tests.references.tables import values


def column(cells, **options):
    return read_table(pd.DataFrame({"a": cells}), **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,234.50", "-$3", "($3.00)", "$-4", "$ (5.00)", "$ -", "7", None], [1234.5, -3, -3, -4, -5, 0, 7, None]),
        (["(3.00)", "4.25", "1,200.00-"], [-3, 4.25, -1200]),
        (["12,5 €", "1.234,50\u00a0€", "−3 €", "-"], [12.5, 1234.5, -3, None]),
        (["45%", "3.5 %", "-0.5%", "0"], [45, 3.5, -0.5, 0]),
        (["$1,234", "$12"], [1234, 12]),
        (["CHF 1'234.50", "CHF 3"], [1234.5, 3]),
        (["R$ 1.234,56", "R$ 2,00"], [1234.56, 2]),
    ],
)
def test_amounts_are_numbers_with_a_notice(read, cells, expected):
    files = [read(pd.DataFrame({"a": cells, "b": "word"}).to_csv(index=False, sep=mark)) for mark in ",;\t"]
    for table in (column(cells), *files):
        assert values(table)["a"] == expected
        assert "Read 'a' as numbers" in table.notices[-1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$3", "4 €"], "mixes numbers"),
        (["45%", "0.3"], "'%' and no unit"),
        (["1.234 €", "12 €"], "two ways.*read.decimal"),
        (["01/02/2024", "03/04/2024"], "2024-02-01 with read.dates=day-first, and 2024-01-02 with read.dates=month"),
        (["24/01/05", "24/01/16", "24/01/27"], "read.dates=year-first"),
        (["13/02/2024", "02/14/2024"], "does not keep to one order"),
        (["2024-01-30", "2024-02-30", "2024-03-30"], "'2024-02-30' is not one"),
        (["2024-01-30", "unknown", "2024-03-30"], "'unknown' is not one"),
        (["2024-01-02", "13/02/2024"], "may have swapped"),
    ],
)
def test_a_column_in_doubt_is_refused_only_when_it_is_used(cells, message):
    table = read_table(pd.DataFrame({"a": cells, "b": 1}))
    table.require(["b"])
    with pytest.raises(InputError, match=message):
        table.require(["a"])
    table.keep_as_written(["a"])
    assert values(table)["a"] == cells and not table.notices


@pytest.mark.parametrize(
    "cells",
    [["<0.5", "1.5", ">200"], ["(3", "4"], ["1-2", "3-4"], ["1.2.3", "1.4.0"], ["12-345-6", "13-346-7"], ["Q1-a-24"]],
)
def test_other_text_stays_text(cells):
    assert values(column(cells))["a"] == cells


FORMS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%m-%d-%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%a, %d %b %Y",
]


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(st.lists(st.dates(date(1970, 1, 1), date(2060, 1, 1)), min_size=1, max_size=4), st.sampled_from(FORMS))
def test_dates_are_read_as_written_or_refused(days, form):
    table = column([day.strftime(form) for day in days])
    numeric = form[:2] in ("%d", "%m") and "%b" not in form
    ambiguous = numeric and all(day.day <= 12 for day in days) and any(day.day != day.month for day in days)
    assert ("a" in table.doubts) == ambiguous
    if ambiguous:
        table = column([day.strftime(form) for day in days], dates="day-first" if form[1] == "d" else "month-first")
    assert [stamp.date() for stamp in values(table)["a"]] == days


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-03-05T14:30:15.5Z", datetime(2024, 3, 5, 14, 30, 15, 500_000)),
        ("2024-03-05 01:00:00+05:30", datetime(2024, 3, 4, 19, 30)),
        ("3/25/24 12:05 AM", datetime(2024, 3, 25, 0, 5)),
        ("25/03/24 2:05 pm", datetime(2024, 3, 25, 14, 5)),
        ("5. März 2024", datetime(2024, 3, 5)),
        ("5 de enero de 2024", datetime(2024, 1, 5)),
        ("March 1st, 2024", datetime(2024, 3, 1)),
        ("2024年3月5日", datetime(2024, 3, 5)),
        (pd.Timestamp("2024-03-05 01:00", tz="Europe/Paris"), datetime(2024, 3, 5)),
    ],
)
def test_times_zones_and_languages(cell, expected):
    assert values(column([cell, None]))["a"] == [expected, None]


def test_the_order_of_a_fit_holds_for_new_rows():
    fitted = column(["01/02/2024", "13/02/2024"])
    assert "day-first dates: '01/02/2024' is 2024-02-01" in fitted.notices[0]
    order = fitted.date_order(["a"])
    assert values(column(["03/04/2024", "2024-05-06"], dates=order))["a"] == [
        datetime(2024, 4, 3),
        datetime(2024, 5, 6),
    ]
    with pytest.raises(InputError, match="'04/13/2024', which is not day-first"):
        values(column(["04/13/2024"], dates=order))
