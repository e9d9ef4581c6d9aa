import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from efi_lightning.cli.arguments import parse
from efi_lightning.config.files import options
from efi_lightning.studies.request import configure

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return runpy.run_path(str(SCRIPTS / "reproduce"))


def test_the_plan_names_every_published_recipe(script):
    named = {command.split()[0].removeprefix("experiment=") for command in script["STUDIES"].values()}
    assert named <= set(options("experiment"))
    assert {name for name in options("experiment") if name.startswith("paper/")} <= named


def test_a_choice_of_network_overrules_the_published_one(script):
    arguments = parse(shlex.split(script["STUDIES"]["recipe/outliers_clean_bias"]), "study")
    config = configure(arguments.compose(), arguments.keys)
    assert config["inverse"]["widths"] == [] and config["simulate"]["outliers"] is None


def test_a_subset_runs_once_and_the_rest_reads_not_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(script["STUDIES"], "default/behrens_fisher", "experiment=behrens_fisher replicates=2 ess=400")
    page = tmp_path / "page.md"
    page.write_text("Before\n\n<!-- table: two_samples -->\n| stale |\n\nAfter\n")
    words = ["default/behrens_fisher", "default/gauss2", "--output", str(tmp_path), "--page", str(page)]
    monkeypatch.setattr(sys, "argv", ["reproduce", *words])
    for runs in (1, 0):
        assert script["main"]() == 1
        printed = capsys.readouterr()
        assert printed.out.count("default/behrens_fisher: efi study") == runs and "itl.nist.gov" in printed.err
    rows = [line for line in (tmp_path / "tables.md").read_text().splitlines() if line.startswith("| 50 |")]
    assert rows[0].endswith("| 2 |") and rows[1].endswith("| not run |")
    text = page.read_text()
    assert text.startswith("Before") and text.endswith("|\n\nAfter\n") and rows[0] in text and "stale" not in text


def test_every_table_of_the_page_is_one_that_the_script_makes(script, tmp_path):
    marked = re.findall(r"<!-- table: (\w+) -->", (SCRIPTS.parent / "docs/paper.md").read_text(encoding="utf-8"))
    assert set(marked) == set(script["tables"](tmp_path)) - {"full_recipes"}
