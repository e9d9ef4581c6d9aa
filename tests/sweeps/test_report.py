import math

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from efi_lightning.sweeps.findings import Finding
from efi_lightning.sweeps.heat_map import heat_map
from efi_lightning.sweeps.job import FINISHED, Job, folder_name
from efi_lightning.sweeps.report import report
from efi_lightning.sweeps.sweeper import Point


def test_each_number_stands_at_its_own_eta_and_lam():
    table = pd.DataFrame(
        {
            "eta": ["10", "10", "2", "2"],
            "lam": ["50", "300", "50", "300"],
            "verdict": ["trusted", "fell back", "failed", "not trusted"],
            "relative_width": [1.0, 0.9, math.nan, 0.5],
            "ess_per_second": [1200.0, 40.0, math.nan, 3.0],
        }
    )
    panels = {}
    every = heat_map(table, ["eta", "lam"]).axes
    assert [key.get_xlim() for key in every if not key.get_title()] == [(0.85, 1.15), (0, 1200)]
    for axes in (panel for panel in every if panel.get_title()):
        lams, etas = ([label.get_text() for label in axis.get_ticklabels()] for axis in (axes.xaxis, axes.yaxis))
        assert (etas, lams) == (["2", "10"], ["50", "300"])
        cells = {(etas[y], lams[x]): text.get_text() for text in axes.texts for x, y in [text.get_position()]}
        panels[axes.get_title()] = [cells[place] for place in zip(table["eta"], table["lam"], strict=True)]
    assert panels == {
        "relative width": ["1.000", "(0.900)", "-", "(0.500)"],
        "ESS per second": ["1,200", "(40)", "-", "(3)"],
        "verdict": ["trusted", "fell\nback", "failed", "not\ntrusted"],
    }


def test_widths_are_compared_with_trusted_jobs_on_the_same_question(tmp_path):
    cases = {("a", "0"): [1, 1000], ("a", "1"): [0.5, 700], ("b", "0"): [30, 30]}
    jobs = [Job(data + seed, Point((), (), {"data": data, "seed": seed}), {}, None, FINISHED) for data, seed in cases]

    def read(folder):
        doubted = folder.name == "a1"
        widths = pd.Series(cases[tuple(folder.name)])
        return Finding(widths.to_frame("width"), "not trusted" if doubted else "trusted", widths, note="Why." * doubted)

    report(tmp_path, jobs, read)
    assert list(pd.read_csv(tmp_path / "jobs.csv")["relative_width"]) == pytest.approx([1, 0.6, 1])


@settings(derandomize=True, database=None, deadline=None)
@given(st.sets(st.text("ab/. ,=é", max_size=150), min_size=2, max_size=2))
def test_different_values_get_different_folders_inside_the_sweep(values):
    names = {folder_name({"formula": value}) for value in values}
    assert len(names) == 2
    assert all("/" not in name and name[0] != "." and len(name.encode()) < 255 for name in names)
