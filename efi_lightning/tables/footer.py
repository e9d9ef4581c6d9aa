"""Finds the summary rows under a table, such as a total or a mean, from their arithmetic.

Each of the last rows is tried as the first of a footer, and scored in powers of ten against a coincidence. The
layout adds to the score: an empty row above, a label unlike the other rows', cells left empty.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import dropwhile

import numpy as np
import pandas as pd

from efi_lightning.tables.cells import is_quantity
from efi_lightning.tables.labels import named_statistic
from efi_lightning.tables.summaries import COMMON, Match, Summaries

MOST_ROWS = 16
CERTAIN, DOUBTFUL = 3.5, 2.2
_LEAST_DATA = 3
_MOST_COLUMNS = 40
_MISMATCH = 2.0
_PLAINLY_ODD = 1.4
_DIGITS = re.compile(r"\d+")


@dataclass(frozen=True)
class Cells:
    """A table as the search sees it.

    Attributes:
        numbers: The columns that hold numbers, but for words in their last rows. Words and gaps are NaN.
        words: The words of those columns, by row.
        texts: The other columns.
        rows: The positions of the rows that are not empty.
        apart: For each of those, whether an empty row or line lies above it.
    """

    numbers: list[np.ndarray]
    words: list[dict[int, str]]
    texts: list[pd.Series]
    rows: np.ndarray
    apart: np.ndarray


@dataclass(frozen=True)
class Row:
    """A row, judged as a summary of those above the footer.

    Attributes:
        position: Its place in the table.
        statistic: What it holds, or None if that was not recognised.
        label: Its label, if it has one that no row of data has.
        surprise: The evidence of its arithmetic.
        layout: The evidence of its label and its empty cells.
        flawed: Whether too many of its cells are not that statistic for the row to be left out on its own evidence.
    """

    position: int
    statistic: str | None
    label: str | None
    surprise: float
    layout: float
    flawed: bool = False


@dataclass(frozen=True)
class Footer:
    """The rows that are not data, or if it is not `certain`, that may not be.

    Attributes:
        strays: Rows among them that were not recognised and look like data.
    """

    rows: list[Row]
    strays: list[int]
    score: float
    certain: bool


def find_footer(cells: Cells) -> Footer | None:
    """The likeliest footer, if there is reason to suspect one."""
    firsts = range(max(_LEAST_DATA, len(cells.rows) - MOST_ROWS), len(cells.rows))
    trials = dropwhile(_Trial.opens_like_data, (_Trial(cells, first) for first in reversed(firsts)))
    with np.errstate(all="ignore"):
        found = [footer for trial in trials if (footer := trial.footer())]
    return max(found, key=lambda footer: (footer.certain, footer.score), default=None)


class _Trial:
    """The supposition that the footer starts at one row."""

    def __init__(self, cells: Cells, first: int) -> None:
        self.cells, self.first = cells, first
        self._summaries: dict[int, Summaries | None] = {}
        # A heading, or the header over again, may stand between the data and their summaries.
        self.end = first
        while self.end > max(_LEAST_DATA, first - 2) and self._is_heading(self.end - 1):
            self.end -= 1
        self.above = cells.rows[: self.end]

    def _is_heading(self, index: int) -> bool:
        position = self.cells.rows[index]
        worded = any(position in words for words in self.cells.words)
        return not self._filled(position) and (worded or bool(self.cells.apart[index]))

    def _filled(self, position: int) -> list[int]:
        return [index for index, values in enumerate(self.cells.numbers) if math.isfinite(values[position])]

    def _is_common(self, index: int, position: int) -> bool:
        values = self.cells.numbers[index]
        return bool(np.sum(values[self.above[-500:]] == values[position]) > 1)

    def opens_like_data(self) -> bool:
        """Whether the first row has only values that others have, and nothing sets it apart. It is quick to see."""
        position = self.cells.rows[self.first]
        common = all(self._is_common(index, position) for index in self._filled(position))
        return common and not self.cells.apart[self.end : self.first + 1].any() and self._layout(position)[1] < 1

    def footer(self) -> Footer | None:
        cells = self.cells
        if not (opening := self._judge(cells.rows[self.first])).statistic:
            return None
        score = opening.surprise + opening.layout - _choice(opening)
        if cells.apart[self.end : self.first + 1].any():
            score += 0.3 if cells.apart[1 : self.end].any() else 1.5
        if score <= 0:
            return None
        headings = [self._judge(position) for position in cells.rows[self.end : self.first]]
        rows, strays, surprise = [*headings, opening], [], opening.surprise
        for position in cells.rows[self.first + 1 :]:
            row = self._judge(position, known=[row.statistic for row in rows])
            if row.statistic:
                score += max(row.surprise + row.layout - _choice(row) - 0.3, 0 if row.label else -0.5)
                surprise += row.surprise
            elif self._filled(position) and not _belongs(row, rows):
                strays.append(int(position))
                score -= _MISMATCH
                continue
            rows.append(row)
        alone = sum(row.statistic is not None for row in rows) == 1
        certain = score >= CERTAIN and surprise >= 0.5 and not (alone and opening.flawed)
        return Footer(rows, strays, score, certain) if score >= DOUBTFUL else None

    def _column(self, index: int) -> Summaries | None:
        if index not in self._summaries:
            values = self.cells.numbers[index][self.above]
            self._summaries[index] = Summaries(values) if np.isfinite(values).sum() >= _LEAST_DATA else None
        return self._summaries[index]

    def _judge(self, position: int, known: Sequence[str | None] = ()) -> Row:
        named = next(filter(None, map(named_statistic, self._words(position))), None)
        matches: dict[int, dict[str, Match]] = {}
        common = {index: self._is_common(index, position) for index in self._filled(position)[:_MOST_COLUMNS]}
        for index in sorted(common, key=common.__getitem__):
            # Most rows are data, and their first few cells that could tell show it.
            if matches and (common[index] or len(matches) == 4) and not any(matches.values()):
                break
            if column := self._column(index):
                matches[index] = column.matches(self.cells.numbers[index][position], named)
        names = list(dict.fromkeys(name for found in matches.values() for name in found))
        if not names and not known and self._filled(position):
            return Row(int(position), None, None, 0, 0)
        label, layout = self._layout(position)
        rows = [Row(int(position), None, label, 0, layout)]
        for name in names:
            surprise, misses = self._arithmetic(position, name, matches)
            support = layout + (2.5 if label and name == named else 0)
            if (not misses or surprise + support > 1) and (label or name not in known):
                flawed = name != "sum" and 4 * misses > len(matches)
                surprise, support = (min(surprise, 0), 0) if name in known else (surprise, support)
                rows.append(Row(int(position), name, label, surprise, support, flawed))
        return max(rows, key=_preference)

    def _arithmetic(self, position: int, name: str, matches: dict[int, dict[str, Match]]) -> tuple[float, int]:
        """The surprise that a row holds a statistic, and the number of its cells that do not."""
        unusual = usual = 0.0
        counted: list[int] = []
        misses = 0
        for index in sorted(matches, key=lambda index: -matches[index].get(name, Match(-1)).surprise):
            match = matches[index].get(name)
            if match is None:
                # One row often has the totals of some columns and the means of others.
                mixed = name in ("sum", "mean", "count") and matches[index].keys() & {"sum", "mean", "count"}
                column = self._column(index)
                numbered = name == "sum" and column and column.goes_on_with(self.cells.numbers[index][position])
                misses += not (mixed or numbered)
            elif match.usual:
                usual += match.surprise
            else:
                unusual += max(match.surprise - self._foreseen(index, counted), 0)
                counted.append(index)
        surprise = unusual + min(usual, 1)
        if self._repeats_a_row(position, list(matches)):
            surprise = min(surprise, 2.7)
        return surprise - _MISMATCH * misses, misses

    def _foreseen(self, index: int, others: list[int]) -> float:
        """How much of a column's surprise follows from a column that has been counted, such as its other unit."""
        if not others:
            return 0
        closest = np.nan_to_num(self._correlations[index, others] ** 2).max()
        return -0.5 * math.log10(max(1 - closest, 1e-16))

    @cached_property
    def _correlations(self) -> np.ndarray:
        rows = self.above[:: 1 + len(self.above) // 500]
        values = np.array([column[rows] for column in self.cells.numbers])
        known = np.isfinite(values)
        means = np.where(known, values, 0).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
        centred = np.where(known, values - means, 0)
        squares = centred**2 @ known.T
        return centred @ centred.T / np.sqrt(squares * squares.T)

    def _repeats_a_row(self, position: int, columns: list[int]) -> bool:
        same = self.above
        for values in (self.cells.numbers[index] for index in columns):
            same = same[values[same] == values[position]]
        return len(same) > 0

    def _words(self, position: int) -> list[str]:
        cells = [words.get(position) for words in self.cells.words] + [text.iat[position] for text in self.cells.texts]
        return [cell for cell in cells if isinstance(cell, str)]

    def _layout(self, position: int) -> tuple[str | None, float]:
        """A row's own label, and the evidence of that and of its empty cells."""
        labels: list[tuple[float, str]] = []
        empty = level = 0.0
        for values, words in zip(self.cells.numbers, self.cells.words, strict=True):
            if position in words:
                ordinary = min(words) <= self.above[-1] or re.fullmatch(r"\W*[\d.,]+\D?", words[position])  # <0.5
                labels.append((0 if ordinary else 2, words[position]))
            elif math.isnan(values[position]) and not np.isnan(values[self.above]).any():
                empty = 0.5
        for text in self.cells.texts:
            cell, above = text.iat[position], text.iloc[self.above[-2_000:]]
            if pd.isna(cell):
                empty = max(empty, float(above.notna().all()))
            elif isinstance(cell, str) and not is_quantity(cell):
                counts = above.astype(object).value_counts()
                if cell in counts.index or np.sum(text.iloc[self.cells.rows[self.first :]].isin([cell])) > 1:
                    level = -1.0 if len(counts) > 1 else level
                elif (oddness := _oddness(cell, counts)) is not None:
                    labels.append((oddness, cell))
        if not labels:
            return None, level or empty
        oddness, label = max(labels, key=lambda entry: (named_statistic(entry[1]) is not None, entry[0]))
        return label, min(oddness + empty, 2)


def _oddness(label: str, counts: pd.Series) -> float | None:
    """The evidence of a label that is not among those above it. None if it is numbered as they are."""
    if counts.empty:
        return 1.5
    patterns = {_DIGITS.sub("0", str(word)) for word in counts.index[-100:]}
    if _DIGITS.sub("0", label) in patterns:
        return None
    numbered = all("0" in pattern for pattern in patterns)
    return _PLAINLY_ODD if numbered and not _DIGITS.search(label) else float(counts.min() > 1)


def _belongs(row: Row, above: list[Row]) -> bool:
    """Whether a row of numbers that were not recognised, such as a confidence interval, is part of a footer."""
    if row.label is None:
        return False
    established = sum(bool(other.statistic and other.label) for other in above) > 1
    return established or row.layout >= _PLAINLY_ODD or named_statistic(row.label) is not None


def _choice(row: Row) -> float:
    """What it costs that several statistics were tried."""
    return 0.5 if row.statistic in COMMON else 2


def _preference(row: Row) -> tuple[bool, float]:
    return row.statistic is not None, row.surprise + row.layout - _choice(row)
