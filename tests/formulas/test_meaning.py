"""Names in another letter case, dates beside numbers, frequencies, and what a refusal says of dropped rows."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

TERMS, CURVE, COUNTS = Reading(), Reading(right="expression"), Reading(right="either", left="counts")


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("log(y) ~ x*C(g, Sum) + (w | k)", {}),
        ("y ~ . - g - h", {"weights": "class", "subset": "g != 'a' and x > 1.5"}),
        ("y ~ Q('masse é (g)') + `class`; sigma ~ x", {"frequencies": "k"}),
        ("y ~ k", {"read_options": {"text": ["k"]}}),
    ],
)
def test_a_header_in_capitals_gives_the_same_design(frame, encode, formula, settings):
    frame = frame[[name for name in frame if name in f"{formula} {settings}".replace("weights", "")]]
    plain, loud = (prepare(formula, table, TERMS, **settings) for table in (frame, frame.rename(columns=str.upper)))
    assert loud.design[0].names == plain.design[0].names and loud.data_hash == plain.data_hash
    assert any("'Y' as 'y'" in notice for notice in loud.notices)
    rows = plain.frame.rename(columns=str.upper)
    assert torch.equal(encode(loud, rows).x, plain.design[0].x)


def test_a_name_that_may_be_a_parameter_stays_one(frame):
    assert prepare("Y ~ W*x/(K + x)", frame, CURVE).design[0].unknowns == ("W", "K")
    counts = frame.rename(columns={"w": "dose"})
    assert prepare("k ~ DOSE*g", counts, COUNTS).design[0].mean is None
    with pytest.raises(InputError, match="no column 'X'"):
        prepare("k ~ X*dose", counts, COUNTS)


def test_a_name_that_two_columns_could_mean_is_refused(frame):
    with pytest.raises(InputError, match="no column 'dose'"):
        prepare("y ~ dose", frame.assign(Dose=frame.x, DOSE=frame.w), TERMS)
    with pytest.raises(InputError, match="no column 'X'"):
        prepare("y ~ x + X", frame, TERMS)


@pytest.fixture
def dated(frame):
    days = pd.date_range("2009-01-01", periods=40, freq="MS")
    return frame.assign(date=days, end=days + pd.to_timedelta(np.arange(40), "D"))


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ("date >= 2010", 28),
        ("date > 2010", 16),
        ("2010 >= date", 24),
        ("date == 2010", 12),
        ("date != 2010", 28),
        ("date >= 2010-03-01", 26),
        ("date < 2010/03/01", 14),
        ("date < 20100301", 14),
    ],
)
def test_a_date_beside_a_number_is_refused_with_the_condition_that_was_meant(dated, subset, rows):
    with pytest.raises(InputError, match="holds dates") as refusal:
        prepare("y ~ x", dated, TERMS, subset=subset)
    assert prepare("y ~ x", dated, TERMS, subset=re.search(r"Write (.*)\.", str(refusal.value))[1]).rows_used == rows


@pytest.mark.parametrize(
    ("formula", "reading"),
    [
        ("y ~ I(date > 2010)", TERMS),
        ("y ~ x:I(date + 7 in [2010, 2011])", TERMS),
        ("y ~ x; sigma ~ I(date < k)", TERMS),
        ("y ~ where(date > 2010, a, b)", CURVE),
    ],
)
def test_no_part_of_a_formula_compares_a_date_with_a_number(dated, formula, reading):
    with pytest.raises(InputError, match="holds dates, and"):
        prepare(formula, dated, reading)


def test_a_survival_time_is_no_date(dated):
    with pytest.raises(InputError, match=r"censored\(end - start, event\)"):
        prepare("Surv(end, flag) ~ date", dated, Reading(left="times"), subset="end > date")
    assert prepare("Surv(end - date, flag) ~ x", dated, Reading(left="times"), subset="end > date").rows_used == 39


def test_durations_and_parameters_may_be_compared(dated):
    assert prepare("y ~ x", dated, TERMS, subset="end - date >= 30 and end > date + 3").rows_used == 10
    assert prepare("y ~ a + b*(date > change)", dated, CURVE).design[0].steps == ("change",)


@pytest.mark.parametrize("right", ["center(x) + scale(w)", "standardize(x)", "poly(x, 3)", "bs(x, df=6)", "g*x"])
def test_frequencies_give_the_design_of_the_repeated_rows(frame, encode, right):
    table = frame.assign(n=np.random.default_rng(1).poisson(2, 40) ** 2)
    tally = prepare(f"y ~ {right}", table, TERMS, frequencies="n")
    repeated = prepare(f"y ~ {right}", table.loc[table.index.repeat(table.n)], TERMS, {"footer": "keep"})
    (data,), (expected,) = tally.design, repeated.design
    np.testing.assert_allclose(data.x.repeat_interleave(data.frequencies.long(), 0), expected.x, atol=1e-12)
    np.testing.assert_allclose(encode(tally, repeated.frame).x, expected.x, atol=1e-12)
    assert f"The {(table.n > 0).sum()} rows stand for {table.n.sum()}." in tally.notices


def test_frequencies_are_part_of_the_data_and_no_predictor(frame):
    table = frame[["y", "x", "k"]]
    one, other = (prepare("y ~ .", each, TERMS, frequencies="k") for each in (table, table.assign(k=table.k + 1)))
    assert one.design[0].names == ("Intercept", "x") and one.data_hash != other.data_hash


@pytest.mark.parametrize("value", [-1, 0.5, 1e300])
def test_a_frequency_is_a_whole_number(frame, value):
    with pytest.raises(InputError, match="whole numbers from 0 up, but row 100"):
        prepare("y ~ x", frame.assign(n=[value] + [1] * 39), TERMS, frequencies="n")


@pytest.mark.parametrize(
    ("settings", "first"),
    [
        ({"weights": "gappy"}, "Dropped 20 rows of 40 with a gap: 20 in 'gappy'."),
        ({"subset": "h == 'some'"}, "Kept 20 rows of 40, where h == 'some'."),
        ({"weights": "some"}, "Dropped 20 rows whose weight 'some' is 0."),
        ({"frequencies": "some"}, "Dropped 20 rows whose frequency 'some' is 0."),
    ],
)
def test_a_refusal_says_first_that_rows_were_dropped(frame, settings, first):
    table = frame.assign(gappy=frame.x.where(frame.h == "some"), some=(frame.h == "some") * 1)
    with pytest.raises(InputError, match=f"^{re.escape(first)} In the rows that are left: 'h' is constant"):
        prepare("y ~ h", table, TERMS, **settings)
    with pytest.raises(InputError, match=r"^'log\(w\)' is not finite"):
        prepare("y ~ log(w)", table, TERMS, **settings)
