import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from efi_lightning.cli.main import execute
from efi_lightning.module import EFIModule


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Each test works in its own folder, which holds `table.csv` with a column for every kind of model."""
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0.5, 3, 41), rng.normal(size=(4, 41))
    frame = pd.DataFrame(
        {
            "x": x,
            "m": x + z[0],
            "y": 1 + 2 * x + z[1],
            "rate": 5 * x / (1 + x) + 0.1 * z[2],
            "time": np.exp(x) * rng.exponential(size=41) ** 0.5,
            "cured": np.where(x - 1.7 + 2 * z[3] > 0, "yes", "no"),
            "kind": rng.choice(["a", "b", "c"], 41),
        }
    ).round(4)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("table.csv", index=False)
    return frame


@pytest.fixture(autouse=True)
def quick_report(monkeypatch):
    """Drawing the report takes longer than these fits, and has tests of its own."""
    monkeypatch.setattr("efi_lightning.results.report.report_html", lambda fit: "")


@pytest.fixture
def my_parts(table):
    """A file of the user's own in the working folder. Calling this forgets it, and says whether it was imported."""
    shutil.copy(Path(__file__).parents[1] / "references" / "own_parts.py", "my_parts.py")
    yield lambda: sys.modules.pop("my_parts", None) is not None
    sys.modules.pop("my_parts", None)


@pytest.fixture
def command(capsys):
    """Runs `efi` in this process, and gives its exit status and its standard error."""

    def run(*words):
        status = execute(list(words))
        return status, capsys.readouterr().err

    return run


@pytest.fixture
def interrupt(monkeypatch):
    """Arranges one real signal for the middle of the first block in which a condition on the module holds."""
    update = EFIModule.update

    def arrange(condition, number=signal.SIGTERM):
        def update_and_signal(module, last):
            if module.iteration % 25 == 7 and condition(module):
                monkeypatch.setattr(EFIModule, "update", update)
                signal.raise_signal(number)
            return update(module, last)

        monkeypatch.setattr(EFIModule, "update", update_and_signal)

    return arrange
