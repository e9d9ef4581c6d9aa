import shlex
from pathlib import Path

import pandas as pd
import pytest

import efi_lightning as efi
from efi_lightning.cli.example import EXAMPLES
from efi_lightning.cli.main import execute

# One value in each table's generating equation.
TRUE = {
    "growth": ("light", 1.5),
    "dose_response": ("ec50", 1.5),
    "trial": ("arm[T.treated]", 1.1),
    "counts": ("temperature", 0.1),
    "survival": ("load", -0.4),
    "repeated": ("week", 0.8),
    "outbreak": ("reported", 0.4),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("efi_lightning.results.report.report_html", lambda fit: "")


def test_the_list_names_each_table_and_writes_nothing(capsys):
    assert execute(["example"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(TRUE)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_printed_command_fits_the_table(name, capsys, brief_learning):
    assert execute(["example", name]) == 0
    program, *words = shlex.split(capsys.readouterr().out)
    assert program == "efi" and execute(words) == 0
    (folder,) = Path("outputs").iterdir()
    parameter, true = TRUE[name]
    row = efi.load(folder).summary(level=0.99).loc[parameter]
    assert row["lower"] < true < row["upper"] and row["upper"] * row["lower"] > 0


def test_a_file_is_never_overwritten(capsys):
    Path("growth.csv").write_text("mine")
    assert execute(["example", "growth"]) == 2
    assert Path("growth.csv").read_text() == "mine" and "output=FILE" in capsys.readouterr().err
    for _ in range(2):
        assert execute(["example", "growth", "output=new/my table.csv"]) == 0
        assert shlex.split(capsys.readouterr().out)[2] == "data=new/my table.csv"
    assert len(pd.read_csv("new/my table.csv")) == 60


def test_a_wrong_name_gets_the_nearest(capsys):
    assert execute(["example", "grwth"]) == 2
    assert "Did you mean 'growth'" in capsys.readouterr().err
