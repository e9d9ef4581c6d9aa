"""`metrics.csv`: one row for each call of `log`, and one column for each metric."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from efi_lightning.core.files import write_text
from efi_lightning.tracking.backend import Backend


class CsvLog(Backend):
    """Appends rows, and rewrites the file only when a new metric appears.

    Lightning's CSVLogger would delete a resumed run's earlier rows, and takes seconds to import.
    """

    name = "metrics.csv"

    def __init__(self, path: Path, axis: str) -> None:
        self._path, self._axis = path, axis
        self._columns: list[str] = []
        self._position, self._ending = -float("inf"), "\n"

    def log(self, metrics: Mapping[str, float]) -> None:
        position = metrics[self._axis]
        if self._columns and position > self._position and set(metrics) <= set(self._columns):
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(self._line(metrics))
        else:
            import pandas as pd

            from efi_lightning.results.spreadsheet import csv_text

            rows = self._rows_until(position)
            # What is logged twice at one position is one row.
            same = rows.pop() if rows and float(rows[-1][self._axis]) == position else {}
            rows.append({**same, **metrics})
            self._columns = list(dict.fromkeys([self._axis, *(key for row in rows for key in row)]))
            header = csv_text(pd.DataFrame(columns=self._columns))
            self._ending = "\r\n" if header.endswith("\r\n") else "\n"
            write_text("".join([header, *map(self._line, rows)]), self._path)
        self._position = position

    def _rows_until(self, position: float) -> list[dict[str, Any]]:
        """A killed run may have logged past its checkpoint, and may have left half a line."""
        if not self._path.exists():
            return []
        whole_lines = self._path.read_bytes().decode("utf-8", "replace").rpartition("\n")[0]
        rows = csv.DictReader(io.StringIO(whole_lines, newline=""))
        return [
            {str(name).removeprefix("'"): _number(cell) for name, cell in row.items()}
            for row in rows
            if float(row[self._axis]) <= position
        ]

    def _line(self, row: Mapping[str, Any]) -> str:
        """Only the header holds text."""
        return ",".join(str(row.get(name, "")) for name in self._columns) + self._ending


def _number(cell: Any) -> str:
    """The cell if it is a number, since the folder of a resumed run may come from anywhere."""
    try:
        float(cell)
    except (TypeError, ValueError):
        return ""
    return cell.strip()
