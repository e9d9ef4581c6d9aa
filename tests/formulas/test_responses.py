import numpy as np
import pandas as pd
import pytest

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

NUMBER, COUNTS, TIMES = Reading(), Reading(left="counts"), Reading(left="times")
BINARY, ORDERED = Reading(left="classes", binary=True), Reading(left="ordered")
INF = np.inf


def read(left, reading=NUMBER, subset=None, **columns):
    return prepare(f"{left} ~ 1", pd.DataFrame(columns), reading, subset=subset)


def ends(prepared):
    limits = prepared.design[0].limits
    return np.array([limits.low.tolist(), limits.high.tolist()])


@pytest.mark.parametrize("left", ["trials(y, n)", "cbind(y, n - y)", "cbind(y, rest)", "trials(n=n, y=y)"])
def test_trials(left, encode):
    prepared = read(left, BINARY, y=[0, 2, 5], n=[4, 4, 5], rest=[4, 2, 0])
    (equation,) = prepared.design
    assert (equation.responses, equation.levels) == (("y",), ())
    assert (equation.y[:, 0].tolist(), equation.trials.tolist()) == ([0, 2, 5], [4, 4, 5])
    assert encode(prepared, {"other": [1]}).trials.tolist() == [1]
    assert encode(prepared, {"n": [7, None], "y": 3, "rest": [4, None]}).trials.tolist() == [7, 1]


def test_a_table_of_counts_may_be_saturated():
    table = pd.DataFrame({"y": [7, 1, 0], "n": [100, 100, 0], "arm": ["a", "b", "c"]})
    prepared = prepare("trials(y, n) ~ arm", table, BINARY)
    assert (prepared.design[0].x.shape, prepared.notices) == ((2, 2), ["Dropped 1 row with no trials."])
    assert prepare("y ~ arm", table, COUNTS).design[0].x.shape == (3, 3)
    assert prepare("trials(y, n) ~ 1", table[:1], BINARY).design[0].x.tolist() == [[1]]


@pytest.mark.parametrize("call", ["censored", "Surv"])
@pytest.mark.parametrize(
    ("no", "yes"),
    [(0, 1), (1, 2), (False, True), ("FALSE", "TRUE"), ("alive", "Dead"), ("no", "yes"), ("censored", "tumour")],
)
def test_every_coding_of_events_gives_the_same_limits(call, no, yes):
    prepared = read(f"{call}(t, status)", TIMES, t=[3, 4, 5], status=[yes, no, yes])
    np.testing.assert_array_equal(ends(prepared), [[3, 4, 5], [3, INF, 5]])
    expected = f"2 events, in the rows where 'status' is '{yes}', and 1 censored time."
    assert prepared.notices[-1].casefold() == expected.casefold()


def test_an_event_may_be_a_condition():
    prepared = read("censored(t, status == 'x')", t=[3, 4, 5], status=["x", "o", "z"])
    np.testing.assert_array_equal(ends(prepared), [[3, 4, 5], [3, INF, INF]])


def test_a_subset_does_not_change_what_a_code_means():
    prepared = read("Surv(t, status)", subset="t > 3", t=[3, 4, 5], status=[2, 1, 1])
    np.testing.assert_array_equal(ends(prepared), [[4, 5], [INF, INF]])
    with pytest.raises(InputError, match="not clear"):
        read("Surv(t, status)", subset="t > 3", t=[3, 4, 5], status=[0, 1, 2])
    assert ends(read("Surv(t, status)", subset="t < 5", t=[3, 4, 5], status=[0, 1, 2]))[1].tolist() == [INF, 4]


@pytest.mark.parametrize("left", ["between(a, b)", "Surv(a, b, type='interval2')"])
def test_an_empty_cell_is_an_open_end(left):
    prepared = read(left, a=[1, None, 3, None, 5, 6], b=[2, 2, None, None, 5, INF])
    np.testing.assert_array_equal(ends(prepared), [[1, -INF, 3, 5, 6], [2, 2, INF, 5, INF]])
    assert prepared.design[0].y[:, 0].tolist() == [1.5, 2, 3, 5, 6]
    assert prepared.rows_dropped == 1


def test_given_limits(encode):
    prepared = read("limited(y, lower=0, upper=10)", y=[-1, 0, 4, 10])
    np.testing.assert_array_equal(ends(prepared), [[-INF, -INF, 4, 10], [0, 0, 4, INF]])
    new = encode(prepared, {"other": [1, 2]}).limits
    assert (new.kind, new.floor.tolist(), new.ceiling.tolist()) == ("limited", [0, 0], [10, 10])
    by_row = read("limited(y, lod, upper=Inf)", y=[1, 2, 5], lod=[1, 3, 3])
    np.testing.assert_array_equal(ends(by_row), [[-INF, -INF, 5], [1, 3, 5]])


@pytest.mark.parametrize(
    ("left", "transform"),
    [("limited(y)", np.array), ("log(limited(y))", np.log), ("limited(log(y))", np.log), ("limited(sqrt(y))", np.sqrt)],
)
def test_limits_in_cells(tmp_path, left, transform):
    path = tmp_path / "assay.csv"
    path.write_text("id;y\na;<0,5\nb;0,7\nc;-\nd;< 2\ne;3,5\nf;>200\n")
    prepared = prepare(f"{left} ~ 1", path, NUMBER)
    limits = prepared.design[0].limits
    np.testing.assert_allclose(limits.low, np.where([1, 0, 1, 0, 0], -INF, transform([1, 0.7, 1, 3.5, 200])))
    np.testing.assert_allclose(limits.high, transform([0.5, 0.7, 2, 3.5, INF]))
    np.testing.assert_allclose(limits.floor, transform([0.5, 0.5, 2, 2, 2]))
    assert prepared.gaps == {"y": 1}
    assert prepare(f"{left} ~ 1", prepared.frame, NUMBER).data_hash == prepared.data_hash


def test_transforms_of_ranges():
    falling = read("-log10(limited(y))", y=["<0.1", "1", "10"])
    np.testing.assert_allclose(ends(falling), [[1, 0, -1], [INF, 0, -1]])
    for left in ("log(limited(y, lower=1))", "limited(log(y), lower=0)"):
        np.testing.assert_allclose(ends(read(left, y=[0, 1, np.e])), [[-INF, -INF, 1], [0, 0, 1]])
    np.testing.assert_allclose(ends(read("limited(y, lower=1)", y=["ND", "2", "3"])), [[-INF, 2, 3], [1, 2, 3]])
    coarse = read("log(rounded(y, 2))", y=[0, 2])
    np.testing.assert_allclose(ends(coarse), [[-INF, 0], [0, np.log(3)]])
    assert coarse.design[0].limits.kind == "between"


def test_rounded_and_measured(encode):
    prepared = read("rounded(y, 0.5)", y=[1, 2.5])
    np.testing.assert_array_equal(ends(prepared), [[0.75, 2.25], [1.25, 2.75]])
    assert encode(prepared, {"y": [1]}).limits.step == 0.5
    prepared = read("measured(y, sqrt(v))", y=[1, 2, 3], v=[4, None, 9], rownames=["A", "B", "C"])
    assert (prepared.design[0].error.tolist(), prepared.design[0].labels) == ([2, 3], ("A", "C"))
    assert prepared.design[0].take(slice(1, None)).labels == ("C",)
    assert encode(prepared, {"other": [1]}).error.tolist() == [0]


@pytest.mark.parametrize(
    ("left", "values", "order"),
    [
        ("y", pd.Categorical(["high", "low", "mid"], ["none", "low", "mid", "high"], ordered=True), None),
        ("y", [10, -1, 2], None),
        ("y", pd.Categorical(["10", "-1", "2"]), None),
        ("C(y, levels=['low', 'mid', 'high'])", ["high", "low", "mid"], None),
        ("ordered(y, levels=c('low', 'mid', 'high'))", ["high", "low", "mid"], None),
        ("y", ["high", "low", "mid"], ("none", "low", "mid", "high")),
    ],
)
def test_the_order_of_classes(left, values, order, encode):
    prepared = read(left, Reading(left="ordered", order=order), y=values)
    assert prepared.design[0].y[:, 0].tolist() == [2, 0, 1]
    assert encode(prepared, {"other": [1]}).levels == prepared.design[0].levels


@pytest.mark.parametrize(
    ("left", "reading", "y", "message"),
    [
        ("y", COUNTS, [1, 2.5, 3], "count.*row 1 .*2.5.*model=linear"),
        ("y", COUNTS, [1, 2, -3], "count.*row 2 .*-3"),
        ("y", TIMES, [1, 0, 3], "above 0, but row 1"),
        ("censored(y, n > 4)", TIMES, [1, -2, 3], "above 0, but row 1"),
        ("y", BINARY, [0.1, 0.5, 1], r"proportions.*trials\(y, n\)"),
        ("y/n", BINARY, [1, 2, 3], r"proportions.*trials\(y, n\)"),
        ("y", BINARY, ["a", "b", "c"], "model=multinomial"),
        ("y", ORDERED, ["low", "mid", "high"], r"order is not known.*model.levels"),
        ("y", Reading(left="ordered", order=("low", "high")), ["low", "mid", "high"], "lacks 'mid'"),
        ("trials(y, n)", BINARY, [1, 6, 3], "more successes than trials in row 1.*model=poisson"),
        ("trials(y, n)", BINARY, [0.1, 0.5, 1], r"row 0 .*trials\(round\(y \* n\), n\)"),
        ("trials(0, y)", BINARY, [1, 2.5, 3], "number of trials.*row 1"),
        ("censored(n, y)", NUMBER, [0, 1, 2], r"not clear.*y == VALUE.*0 or 1 or 2"),
        ("censored(n, y)", NUMBER, ["a", "b", "a"], "not clear.*y == VALUE"),
        ("censored(n, y)", NUMBER, ["dead", "relapse", "alive"], "not clear"),
        ("censored(n, y)", Reading(right="columns"), [0, 0, 0], "needs an event"),
        ("censored(n, y)", BINARY, [0, 1, 1], "model=survival"),
        ("censored(y)", NUMBER, [1, 2, 3], r"Write censored\(time, event\)"),
        ("Surv(y, n, y > 1)", NUMBER, [1, 7, 3], r"leave after it enters, but in row 1 .*between\(y, n\)"),
        ("between(n, y)", NUMBER, [9, 2, 9], "row 1 .*from 5 to 2"),
        ("y", NUMBER, ["<0.5", "2", "3"], r"row 0 .*'<0.5'.*limited\(y\)"),
        ("log(y)", NUMBER, ["<0.5", "<0.5", "3"], r"limited\(y\)"),
        ("limited(y)", NUMBER, [1, 2, 3], "give its limits"),
        ("limited(y)", NUMBER, ["ND", "2", "3"], "lower=0.5"),
        ("limited(y)", NUMBER, ["<1", "lost", "3"], "row 1 .*'lost'"),
        ("limited(y, lower=5)", Reading(right="columns"), [1, 2, 3], "on the same side"),
        ("limited(y, 3, 1)", NUMBER, [1, 2, 3], "below its upper limit"),
        ("abs(limited(y, 1))", NUMBER, [1, 2, 3], "only rises"),
        ("log(limited(y, lower=0))", NUMBER, [0, 2, 3], "not finite in row 0"),
        ("rounded(y, 1)", NUMBER, [1.2, 2.5, 3], "not rounded to steps of 1"),
        ("rounded(y, 0)", NUMBER, [1, 2, 3], "above 0"),
        ("measured(n, y)", NUMBER, [1, -2, 3], "cannot be negative, but row 1"),
        ("log(trials(y, n))", BINARY, [1, 2, 3], "whole left side"),
        ("censord(y, n)", NUMBER, [1, 2, 3], "Did you mean 'censored'"),
    ],
)
def test_refusals_name_the_cause(left, reading, y, message):
    with pytest.raises(InputError, match=message):
        read(left, reading, y=y, n=[4, 5, 6])
