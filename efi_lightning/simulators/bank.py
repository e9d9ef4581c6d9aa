"""The simulated tables: made in seeded chunks, counted against the budget, and kept on disk until they are used."""

import zipfile
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from efi_lightning.callbacks.progress import duration
from efi_lightning.core.progress import note
from efi_lightning.simulators.budget import SPARE
from efi_lightning.simulators.features import Features, Seen
from efi_lightning.simulators.journal import Journal
from efi_lightning.simulators.source import Source, layout_of
from efi_lightning.simulators.workers import Workers

Chunk = dict[str, np.ndarray]

_CHUNK_VALUES = 2_000_000
_SEEN_AT_ONCE = 500  # tables


class Bank:
    """Args:
        most: The budget, in tables.
        expected: The tables that the whole fit will probably need, for the time left.

    Attributes:
        ledger: For each step, the tables that were simulated and those among them that were not finite.
    """

    def __init__(self, source: Source, seed: int, most: int | None, expected: int, journal: Journal) -> None:
        self.source, self.layout, self.workers = source, layout_of(source.design[0]), Workers(source)
        self.features = Features(self.layout)
        self.observed = self.features(self.layout.y[None], source.summaries(self.layout.y[None]))
        self.ledger: dict[str, list[int]] = {}
        self._seed, self._most, self._expected, self._journal = seed, most, expected, journal
        self._folder = journal.tables
        self._chunk = max(1, min(source.chunk, _CHUNK_VALUES // self.layout.y.size))
        self._seconds, self._timed = 0.0, 0

    @property
    def spent(self) -> int:
        return sum(tables for tables, _ in self.ledger.values())

    def affords(self, tables: int) -> bool:
        return self._most is None or self.spent + tables + SPARE <= self._most

    def see(self, step: str, theta: np.ndarray) -> tuple[Seen, np.ndarray]:
        """The features of the tables that are finite, and which those are."""
        whole = Seen(*(part.new_empty(len(theta), *part.shape[1:]) for part in self.observed))
        finite, filled = [], 0
        for seen, usable in self._seen(step, theta):
            for target, part in zip(whole, seen, strict=True):
                target[filled : filled + len(part)] = part
            finite.append(usable)
            filled += len(seen.statistics)
        return Seen(*(part[:filled] for part in whole)), np.concatenate(finite)

    def map(self, step: str, theta: np.ndarray, function: Callable[[Seen], Tensor]) -> tuple[Tensor, np.ndarray]:
        """As `see`, keeping only a function of the features."""
        values, finite = [function(self.observed)[:0]], []
        for seen, usable in self._seen(step, theta):
            values += [function(seen)] if usable.any() else []
            finite.append(usable)
        return torch.cat(values), np.concatenate(finite)

    def once(self, step: str, work: Callable[[], Chunk]) -> Chunk:
        """The result of the work that simulates this step's tables, from the journal if it is there."""
        arrays = self._journal.once(step, lambda: work() | {"ledger": np.array(self.ledger[step])})
        self.ledger[step] = arrays.pop("ledger").tolist()
        return arrays

    def _seen(self, step: str, theta: np.ndarray) -> Iterator[tuple[Seen, np.ndarray]]:
        """Small chunks are joined, since each pass over them has a fixed cost."""
        held: list[Chunk] = []
        done, failed, enough = 0, 0, min(_SEEN_AT_ONCE, _CHUNK_VALUES // self.layout.y.size)
        for chunk in self.chunks(step, theta):
            held.append(chunk)
            done, failed = done + len(chunk["finite"]), failed + int((~chunk["finite"]).sum())
            if sum(len(one["finite"]) for one in held) >= enough or done == len(theta):
                yield self._joined(held)
                held = []
        self.ledger[step] = [done, failed]

    def _joined(self, chunks: list[Chunk]) -> tuple[Seen, np.ndarray]:
        finite, filled = np.concatenate([chunk["finite"] for chunk in chunks]), [c for c in chunks if len(c["y"])]
        if not filled:
            return Seen(*(part[:0] for part in self.observed)), finite
        seen = self.features(*(np.concatenate([chunk[key] for chunk in filled]) for key in ("y", "own")))
        return seen, finite

    def chunks(self, step: str, theta: np.ndarray) -> Iterator[Chunk]:
        """In order, though they are saved as they come."""
        parts = np.split(theta, range(self._chunk, len(theta), self._chunk))
        stream = zlib.crc32(step.encode())
        # The name tells a chunk from one that a resumed run, rounding otherwise, would make at other values.
        paths = [f"{stream:x}-{number}-{zlib.crc32(part.tobytes()):x}.npz" for number, part in enumerate(parts)]
        missing = [number for number, path in enumerate(paths) if self._read(path) is None]
        made = self.workers.run([(number, (parts[number], [self._seed, stream, number])) for number in missing])
        early: dict[int, Chunk] = {}
        waiting, left = set(missing), sum(len(parts[number]) for number in missing)
        for number, path in enumerate(paths):
            while number in waiting:
                done, early[done] = next(made)
                self._write(paths[done], early[done])
                waiting.remove(done)
                left -= len(parts[done])
                self._account(step, early[done], len(theta) - left, len(theta))
            if (chunk := early.pop(number) if number in early else self._read(path)) is None:
                raise OSError(f"The simulated tables in {self._folder} were changed while they were in use.")
            yield chunk

    def _account(self, step: str, chunk: Chunk, done: int, wanted: int) -> None:
        self._seconds, self._timed = self._seconds + float(chunk["seconds"]), self._timed + len(chunk["finite"])
        seconds = self._seconds / self._timed * (max(self._expected - self.spent, wanted) - done)
        self.workers.consider(seconds)
        cores = f" on {self.workers.count} cores" * (self.workers.count > 1)
        left = f", about {duration(seconds / self.workers.count)} of simulation left" * (seconds >= 1)
        note(f"{step}, {done:,} of {wanted:,} tables{cores}{left}")

    def _write(self, name: str, chunk: Chunk) -> None:
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(self._folder / name, **chunk)  # type: ignore[arg-type]

    def _read(self, name: str) -> Chunk | None:
        """None for a chunk that is missing, or that a kill has cut short. The archive has checksums."""
        if self._folder is None:
            return None
        try:
            with (self._folder / name).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return {key: saved[key] for key in ("y", "own", "finite")}
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None
