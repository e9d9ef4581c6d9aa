import pytest

from efi_lightning.cli.arguments import parse
from efi_lightning.cli.sweep import Kind, sweep
from efi_lightning.config.check import check
from tests.runs.conftest import command, interrupt, my_parts, quick_report, table  # noqa: F401


@pytest.fixture
def sweep_of():
    """Sweeps over table.csv into the folder `sweep`, with a function of the test's own for a job."""

    def run(work, *words):
        arguments = parse(["-m", "data=table.csv", "formula=y ~ x", "output=sweep", *words], "config")
        return sweep(arguments, Kind("efi fit", lambda config, _: check(config), work))

    return run
