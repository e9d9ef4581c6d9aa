import numpy as np
import pandas as pd
import pytest
from scipy import stats

from efi_lightning.core.errors import InputError
from tests.references.slips import BINARY, COUNTS, SLIPS, SOUND, TIMES, outcomes, warnings_of

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"y": RNG.normal(size=40), "t": RNG.exponential(size=40), "u": RNG.uniform(0.1, 0.9, 40)})
FLAG = np.arange(40) % 3 == 0


def test_few_sound_tables_are_suspected():
    rng = np.random.default_rng(0)
    found = [warning for make in SOUND.values() for warning in outcomes(make, rng, 50)]
    assert sum(map(bool, found)) <= stats.binom.ppf(0.95, len(found), 0.01)


@pytest.mark.parametrize("name", SLIPS)
def test_most_slips_get_their_own_warning(name):
    make, words = SLIPS[name]
    assert sum(words in warning for warning in outcomes(make, np.random.default_rng(0), 12)) >= 6


@pytest.mark.parametrize(
    ("name", "values", "event", "cure"),
    [
        ("CNSR", (0, 1), "CNSR", "CNSR == 0"),
        ("CNSR", (0, 1), "CNSR == 1", "CNSR == 0"),
        ("CNSR", (0, 1), "1 - CNSR", None),
        ("isCensored", (False, True), "isCensored", "isCensored == 0"),
        ("still alive", ("F", "T"), "`still alive`", '`still alive` == "F"'),
        ("event_free", (0, 1), "event_free", "event_free == 0"),
        ("alive", (1, 2), "alive", "alive == 1"),
        ("censored", ("no", "yes"), "censored == 'yes'", 'censored == "no"'),
        ("not_censored", (0, 1), "not_censored", None),
        ("cens", (0, 1), "cens", "cens == 0"),
        ("cens", (0, 1), "cens == 1", None),
        ("census", (0, 1), "census", None),
        ("status", ("dead", "alive"), "status == 'alive'", 'status == "dead"'),
    ],
)
def test_a_flag_is_judged_by_its_name_and_its_words(name, values, event, cure):
    table = TABLE.assign(**{name: np.where(FLAG, values[1], values[0])})
    found = warnings_of(f"censored(t, {event}) ~ 1", table, TIMES)
    assert [warning.rpartition("write ")[2] for warning in found] == [f"censored(t, {cure})."] * bool(cure)
    assert not cure or not warnings_of(f"censored(t, {cure}) ~ 1", table, TIMES)


def test_the_data_can_show_that_cens_marks_events():
    table = TABLE.assign(t=TABLE.t.clip(upper=1), cens=(TABLE.t < 1) * 1)
    assert not warnings_of("Surv(t, cens) ~ 1", table, TIMES)


@pytest.mark.parametrize(
    ("name", "values", "event"),
    [
        ("alive", ["yes", "no"], '"no"'),
        ("outcome", ["event", "no event"], '"event"'),
        ("outcome", ["died", "lost", "well"], '"died"'),
        ("outcome", ["broke", "withdrawn"], '"broke"'),
        ("CNSR", [0, 1, 2], "0"),
        ("state", ["F", "S"], "VALUE"),
        ("outcome", ["died", "relapse", "well"], "VALUE"),
    ],
)
def test_a_hint_names_the_event_only_where_the_words_show_it(name, values, event):
    with pytest.raises(InputError, match=rf"censored\(t, {name} == {event}\)"):
        warnings_of(f"Surv(t, {name}) ~ 1", TABLE.assign(**{name: np.resize(values, 40)}), TIMES)


@pytest.mark.parametrize(
    ("formula", "weights", "cure"),
    [
        ("measured(y, var_y) ~ 1", None, "measured(y, sqrt(var_y))"),
        ("y ~ measured(t, var_y)", None, "measured(t, sqrt(var_y))"),
        ("measured(y, q) ~ 1", None, "measured(y, sqrt(q))"),
        ("measured(y, sqrt(se)) ~ 1", None, "measured(y, se)"),
        ("measured(y, sd) ~ 1", None, "measured(y, sd/sqrt(n))"),
        ("measured(y, u) ~ 1", None, None),
        ("y ~ t", "se", '"1/se^2"'),
        ("y ~ t", "1/se", '"1/se^2"'),
        ("y ~ t", "var_y", '"1/var_y"'),
        ("y ~ t", "1/var_y^2", '"1/var_y"'),
        ("y ~ t", "1/se^2", None),
        ("y ~ t", "1/var_y", None),
        ("y ~ t", "inv_var", None),
    ],
)
def test_variances_and_errors_are_not_taken_for_each_other(formula, weights, cure):
    table = TABLE.assign(var_y=TABLE.t, q=TABLE.u**2, se=TABLE.t, sd=TABLE.t, inv_var=TABLE.t, n=12)
    assert [cure in warning for warning in warnings_of(formula, table, weights=weights)] == [True] * bool(cure)


@pytest.mark.parametrize(
    ("values", "codes", "cure"),
    [
        (range(20, 60), [-999, -999], 'read.missing="[-999]"'),
        (range(20, 60), [998, 999, 999], 'read.missing="[998, 999]"'),
        (range(20, 60), [-9, 999999999], 'read.missing="[-9, 999999999]"'),
        (range(20, 60), [-1, -1], 'read.missing="[-1]"'),
        ([0.5, 1.25, 7.5], [-999.9], 'read.missing="[-999.9]"'),
        ([1, 2, 3, 4, 5], [9, 9], 'read.missing="[9]"'),
        ([1, 2, 3, 4, 5], [99], 'subset="x != 99"'),
        (range(40, 80), [99], None),
        (range(-1200, 0, 30), [-999], None),
        ([0, 1, 3], [9, 9, 9], None),
    ],
)
def test_a_code_is_one_that_stands_apart(values, codes, cure):
    table = TABLE.assign(x=[*np.resize(values, 40 - len(codes)), *codes], y=np.arange(70, 110))
    assert [cure in warning for warning in warnings_of("y ~ x", table)] == [True] * bool(cure)


def test_only_a_negative_label_is_a_code():
    labels = np.arange(40) // 4 + 1
    assert not warnings_of("y ~ t + (1 | g)", TABLE.assign(g=np.where(labels == 3, 999, labels)))
    assert warnings_of("y ~ t + (1 | g)", TABLE.assign(g=np.where(labels == 3, -999, labels)))


def test_a_code_that_causes_a_refusal_is_named_in_it():
    with pytest.raises(InputError, match=r'must be a count.*set read\.missing="\[-99\]"'):
        warnings_of("k ~ t", TABLE.assign(k=[-99, *range(39)]), COUNTS)


def test_losing_most_rows_is_a_warning():
    table = TABLE.assign(u=TABLE.u.where(np.random.default_rng(0).permutation(40) < 19))
    (warning,) = warnings_of("y ~ t + u", table)
    assert warning.startswith("Dropped 21 rows of 40") and "most of the table" in warning and "'u'" in warning


def test_totals_and_exposures():
    table = TABLE.assign(k=np.arange(40) % 5, total=9, years=TABLE.u)
    assert "trials(k, total)" in warnings_of("cbind(k, total) ~ t", table, BINARY)[0]
    assert "offset(log(years))" in warnings_of("k ~ t + offset(years)", table, COUNTS)[0]


@pytest.mark.parametrize("first", [45356, 20240305])
def test_dates_that_are_held_as_numbers(first):
    table = TABLE.assign(visit_date=first + np.arange(40) // 2, income=first + np.arange(40))
    assert f"{first} for 2024-03-05" in warnings_of("y ~ visit_date", table)[0]
    assert warnings_of("y ~ t", table, subset="visit_date >= 2010")
    assert not warnings_of("y ~ income + (1 | visit_date)", table)
