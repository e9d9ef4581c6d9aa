"""The result of a study, and its files."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from efi_lightning.config.files import Config
from efi_lightning.core.errors import InputError
from efi_lightning.core.files import write_text
from efi_lightning.results.spreadsheet import write_csv
from efi_lightning.studies import display
from efi_lightning.studies.tally import CoverageTables
from efi_lightning.tracking.tracker import Tracker

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from efi_lightning.studies.accuracy import AccuracyTables


@dataclass(eq=False, repr=False)
class Study:
    """What `efi.study` returns.

    Attributes:
        replicates: One row for each replicate, method and quantity, with its interval and its verdict.
        config: The resolved config.
    """

    tables: "CoverageTables | AccuracyTables"
    replicates: pd.DataFrame
    config: Config
    rows: int
    unit: str
    notices: list[str]
    command: str | None

    def summary(self) -> pd.DataFrame:
        """The table of `study.csv`."""
        return self.tables.summary()

    def tests(self) -> pd.DataFrame:
        """The table of `tests.csv`: how often each method rejects that a quantity is zero."""
        return self._coverage().tests()

    def plot(self) -> "Figure":
        """Coverage against level."""
        from efi_lightning.studies.page import coverage_plot

        return coverage_plot(self._coverage())

    def write(self, folder: Path) -> None:
        """`study.csv` comes last, so a folder that has it has the rest."""
        from efi_lightning.studies.page import study_html

        write_csv(self.replicates, folder / "replicates.csv")
        if isinstance(self.tables, CoverageTables):
            write_csv(self.tests(), folder / "tests.csv")
        write_text(study_html(self), folder / "report.html")
        write_csv(self.summary(), folder / "study.csv")

    def log(self, tracker: Tracker) -> None:
        if tracker.active:
            _, heading, sentence, lines = display.verdict(self)
            tracker.summary({"verdict": " ".join([f"{heading}.", sentence, *lines])})
            tracker.table("study", self.summary())
            if isinstance(self.tables, CoverageTables):
                tracker.figure("plots/coverage", self.plot)

    def _coverage(self) -> CoverageTables:
        if not isinstance(self.tables, CoverageTables):
            raise InputError("This study measured accuracy on real labels, so it has no intervals and no tests.")
        return self.tables

    def __repr__(self) -> str:
        buffer = io.StringIO()
        display.print_study(self, buffer)
        return buffer.getvalue().rstrip()
