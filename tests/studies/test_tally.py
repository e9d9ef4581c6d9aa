import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from efi_lightning.studies.answers import RECORD_COLUMNS, Answer, score
from efi_lightning.studies.baselines.laws import location
from efi_lightning.studies.tally import CoverageTables

TRUTH = {"a": 0.0}


def records(answers, first=0):
    rows = [
        {"replicate": replicate, "method": "efi", **record}
        for replicate, answer in enumerate(answers, first)
        for record in score(answer, TRUTH, None, 0.95)
    ]
    return pd.DataFrame(rows, columns=RECORD_COLUMNS)


def tallied(*batches):
    tables = CoverageTables(["efi"], TRUTH)
    for batch in batches:
        tables.add(batch)
    return tables


def normal(centre, reasons=()):
    return Answer({"a": location(centre, 1.0)}, reasons=list(reasons))


def test_untrusted_replicates_count_and_failed_ones_are_shown():
    answers = [normal(0), normal(1), normal(-1.9), normal(3, ["Biased."]), Answer(reasons=["Refused."])]
    answers.append(Answer({"a": np.array([0.0, np.nan])}))
    tables = tallied(records(answers))
    (row,) = tables.summary().to_dict("records")
    expected = {"coverage": 0.75, "coverage_se": (0.75 * 0.25 / 4) ** 0.5, "width": 3.919928, "replicates": 4}
    expected |= {"bias": 2.1 / 4, "rejection": 0.25, "untrusted": 1, "failed": 2, "trusted_coverage": 1}
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert tables.curves()["efi"]["a"][[0.5, 0.7, 0.9, 0.95]].tolist() == [0.25, 0.5, 0.5, 0.75]


def test_a_method_that_always_fails_keeps_its_rows():
    (row,) = tallied(records([Answer(reasons=["No."])] * 3)).summary().to_dict("records")
    assert (row["parameter"], row["replicates"], row["failed"]) == ("a", 0, 3) and np.isnan(row["coverage"])


def test_a_function_of_several_marginal_laws_gets_no_interval():
    truth, derive = {"a": 0, "b": 0, "sum": 0, "cube": 0}, {"sum": "a + b", "cube": "a**3"}
    found = {row["parameter"]: row for row in score(Answer(dict.fromkeys("ab", location(0, 1))), truth, derive, 0.95)}
    assert "sum" not in found and found["cube"]["upper"] == pytest.approx(1.959964**3)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(st.floats(-4, 4), min_size=2, max_size=8), st.integers(1, 7))
def test_the_summary_does_not_depend_on_the_batches(centres, cut):
    answers, cut = [normal(centre) for centre in centres], min(cut, len(centres) - 1)
    split = tallied(records(answers[:cut]), records(answers[cut:], cut))
    pd.testing.assert_frame_equal(split.summary(), tallied(records(answers)).summary())


def test_an_open_end_counts_for_coverage_and_not_for_width():
    closed, runs_off = location(0, 1), np.where(location(3, 1) > 4, np.inf, location(3, 1))
    records = [
        {"replicate": replicate, "method": "efi", **record}
        for replicate, draws in enumerate([closed, runs_off])
        for record in score(Answer({"a": draws}), {"a": 50.0}, None, 0.95)
    ]
    tables = CoverageTables(["efi"], {"a": 50.0})
    tables.add(pd.DataFrame(records, columns=RECORD_COLUMNS))
    row = tables.summary().iloc[0]
    assert (row["coverage"], row["open"], row["replicates"]) == (0.5, 1, 2)
    assert row["width"] == pytest.approx(2 * 1.96, abs=0.01)
