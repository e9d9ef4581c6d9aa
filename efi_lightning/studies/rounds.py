"""Getting a study's batches done: each is read back if it was saved, and otherwise run, one on each rank at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from lightning import Callback

from efi_lightning.core.files import scratch_folder
from efi_lightning.core.signals import SignalWatch
from efi_lightning.studies.tasks import Task

if TYPE_CHECKING:
    from efi_lightning.runs.ranks.group import Group, Seat


@dataclass
class Rounds:
    """Gives each batch in order, with its records and whether they are new. The ranks change nothing in them."""

    task: Task
    folder: Path | None
    group: "Group | None"
    progress: Callback
    watch: SignalWatch

    def __iter__(self) -> Iterator[tuple[range, pd.DataFrame, bool]]:
        count, size = self.task.count, self.task.size
        batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
        ranks = self.group.size if self.group else 1
        for first in range(0, len(batches), ranks):
            saved = {batch: self._saved(batch) for batch in batches[first : first + ranks]}
            missing = [batch for batch, records in saved.items() if records is None]
            fresh = dict(zip(missing, self._run(missing), strict=False)) if missing else {}
            for batch, records in fresh.items():
                self._keep(batch, records)
            for batch, old in saved.items():
                yield batch, fresh[batch] if old is None else old, old is None

    def _run(self, batches: list[range]) -> list[pd.DataFrame]:
        own = partial(self.task.run, batches[0], 0, [self.progress])
        if self.group is None or len(batches) == 1:
            return [own()]
        shares = [*batches[1:], *[None] * (self.group.size - len(batches))]
        others = (partial(_on_another_rank, self.task, batch) for batch in shares)
        first, rest = self.group.each(lambda _: own(), others, self.watch)
        return [first, *rest]

    def _path(self, batch: range) -> Path | None:
        return self.folder and self.folder / f"checkpoints/batch-{batch.start}-{batch.stop}.parquet"

    def _saved(self, batch: range) -> pd.DataFrame | None:
        try:
            return pd.read_parquet(path, page_checksum_verification=True) if (path := self._path(batch)) else None
        except (OSError, ValueError):  # A missing or damaged batch is run again, and comes out the same.
            return None

    def _keep(self, batch: range, records: pd.DataFrame) -> None:
        if path := self._path(batch):
            with scratch_folder(path.parent) as scratch:
                records.to_parquet(scratch / path.name, write_page_checksum=True)
                (scratch / path.name).replace(path)


def _on_another_rank(task: Task, batch: range | None, seat: "Seat") -> pd.DataFrame | None:
    with seat.watch.immediate():
        return None if batch is None else task.run(batch, seat.environment.local_rank(), [])
